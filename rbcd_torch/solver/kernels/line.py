"""Pricing sorted points on a line or a circle, where the best column moves along with the row."""

import math
from typing import NamedTuple

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, signed, step


class Stretches(NamedTuple):
    """A stretch runs from each point of either side to the next."""

    start: Floats
    flow: Ints  # The supply up to it, less the demand.
    rows: Ints  # The number of rows up to it.


@step
def _cost_change(x: float, old: float, new: float, p: float) -> float:
    """Give `|x - new|^p - |x - old|^p` without cancellation, lest a far row mislead the rest."""
    if abs(old - new) < 0.5 * abs(x - old):
        return abs(x - old) ** p * math.expm1(p * math.log1p((old - new) / (x - old)))
    return abs(x - new) ** p - abs(x - old) ** p


@kernel
def best_on_line(x: Floats, y: Floats, p: float, v: Floats, best: Ids, least: Floats) -> None:
    """Find each row's least `|x - y|^p - v`. Rows that are done bracket the rows between them."""
    n, stride = len(x), 1
    while 2 * stride <= n:
        stride *= 2
    while stride > 0:
        for i in range(stride - 1, n, 2 * stride):
            k = signed(best[i - stride]) if i >= stride else 0
            last = signed(best[i + stride]) if i + stride < n else len(y) - 1
            for j in range(k + 1, last + 1):
                if _cost_change(x[i], y[k], y[j], p) < v[j] - v[k]:
                    k = j
            best[i], least[i] = k, abs(x[i] - y[k]) ** p - v[k]
        stride //= 2


@step
def _apart(x: float, y: float, period: float) -> float:
    return min(abs(x - y), period - abs(x - y))


@kernel
def best_on_circle(
    x: Floats, y: Floats, period: float, v: Floats, best: Ids, least: Floats
) -> None:
    """Lower each row's `least` to that of `distance - v` over the columns on its left.

    Both sides ascend. Going round, a column matters only until another beats it at its own place.
    """
    k = j = 0
    for other in range(1, len(y)):  # The first lap only finds the column that leads at the seam.
        k = other if v[k] - v[other] < _apart(y[k], y[other], period) else k
    for i in range(len(x)):
        while j < len(y) and y[j] <= x[i]:
            k, j = j if v[k] - v[j] < _apart(y[k], y[j], period) else k, j + 1
        value = _apart(x[i], y[k], period) - v[k]
        if value < least[i]:
            best[i], least[i] = k, value


@kernel
def net_flows(x: Floats, y: Floats, supply: Ints, demand: Ints, out: Stretches) -> None:
    """Merge two ascending sides, and add up the mass that has to pass each point."""
    i = j = flow = 0
    for at in range(len(out.flow)):
        if j == len(y) or (i < len(x) and x[i] <= y[j]):
            out.start[at], flow, i = x[i], flow + supply[i], i + 1
        else:
            out.start[at], flow, j = y[j], flow - demand[j], j + 1
        out.flow[at], out.rows[at] = flow, i
