"""Pricing sorted points on a line or a circle, where the best column moves along with the row."""

import math
from typing import NamedTuple

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, signed, step


class Stretches(NamedTuple):
    """A stretch runs from each point of either side to the next."""

    start: Floats  # The coordinate of its first point.
    flow: Ints  # The supply up to it, less the demand.
    rows: Ints  # The number of rows up to it.


@step
def move_cost(move: float, p: float) -> float:
    if p == 2:
        return move * move
    return abs(move) if p == 1 else abs(move) ** p


@step
def cost_change(x: float, old: float, new: float, p: float) -> float:
    """Give `|x - new|^p - |x - old|^p`, without cancellation if both lie on one side of x.

    Otherwise a far row could get a wrong column, which would then limit the other rows' search.
    """
    if p == 2:
        return (new - old) * ((new - x) + (old - x))
    if p == 1:  # The move counts in full on one side of x, and against it on the other.
        return (max(new, x) - max(old, x)) - (min(new, x) - min(old, x))
    if abs(old - new) < 0.5 * abs(x - old):
        return abs(x - old) ** p * math.expm1(p * math.log1p((old - new) / (x - old)))
    return abs(x - new) ** p - abs(x - old) ** p


@step
def accumulate(total: float, residue: float, term: float) -> tuple[float, float]:
    """Add a term to a total, and the rounding of that to `residue`, which the caller adds last."""
    rough = total + term
    from_term = rough - total
    return rough, residue + ((total - (rough - from_term)) + (term - from_term))


@step
def changes_of_v(old_x: float, old_y: float, x: float, y: float, p: float) -> tuple[float, float]:
    """Give the least and the largest change of v from one arc to the next.

    Where the row and the column both end, v may change by anything between what the old row and
    the new one ask for.
    """
    new_change = cost_change(x, old_y, y, p)
    old_change = cost_change(old_x, old_y, y, p)
    return min(new_change, old_change), max(new_change, old_change)


@kernel
def best_on_line(x: Floats, y: Floats, p: float, v: Floats, best: Ids, least: Floats) -> None:
    """Find each row's `least` value of `|x - y|^p - v`, and its `best` column.

    The rows are taken by bisection. Each searches between the best columns of its two nearest
    rows that have already been taken.
    """
    n = len(x)
    stride = 1
    while 2 * stride <= n:
        stride *= 2
    while stride > 0:
        for i in range(stride - 1, n, 2 * stride):
            col = signed(best[i - stride]) if i >= stride else 0
            last = signed(best[i + stride]) if i + stride < n else len(y) - 1
            for j in range(col + 1, last + 1):
                if cost_change(x[i], y[col], y[j], p) < v[j] - v[col]:
                    col = j
            best[i] = col
            least[i] = move_cost(x[i] - y[col], p) - v[col]
        stride //= 2


@step
def _circle_distance(x: float, y: float, period: float) -> float:
    return min(abs(x - y), period - abs(x - y))


@kernel
def best_on_circle(
    x: Floats, y: Floats, period: float, v: Floats, best: Ids, least: Floats
) -> None:
    """Lower each row's `least` to that of `distance - v` over the columns on its left.

    Both sides ascend. Going round, one column leads, until the next that has a lower value at its
    own coordinate. That one then has the lower value for all later rows too.
    """
    leader = 0
    for col in range(1, len(y)):  # The first lap only finds the leader where the circle closes.
        takes_over = v[leader] - v[col] < _circle_distance(y[leader], y[col], period)
        leader = col if takes_over else leader
    j = 0
    for i in range(len(x)):
        while j < len(y) and y[j] <= x[i]:
            takes_over = v[leader] - v[j] < _circle_distance(y[leader], y[j], period)
            leader = j if takes_over else leader
            j += 1
        value = _circle_distance(x[i], y[leader], period) - v[leader]
        if value < least[i]:
            best[i] = leader
            least[i] = value


@kernel
def net_flows(x: Floats, y: Floats, supply: Ints, demand: Ints, out: Stretches) -> None:
    """Merge two ascending sides, and add up the mass that has to pass each point."""
    i = j = flow = 0
    for stretch in range(len(out.flow)):
        if j == len(y) or (i < len(x) and x[i] <= y[j]):
            out.start[stretch] = x[i]
            flow += supply[i]
            i += 1
        else:
            out.start[stretch] = y[j]
            flow -= demand[j]
            j += 1
        out.flow[stretch] = flow
        out.rows[stretch] = i
