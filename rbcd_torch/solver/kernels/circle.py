"""Cutting a circle and unrolling it, so that the monotone plan from the cut on is optimal.

Unroll the circle, and let the rows' mass up to t go to the columns' mass up to t + θ. The cost of
that plan is convex and piecewise linear in θ (Delon, Salomon and Sobolevski). It has a kink
wherever a row and a column begin at the same mass, and there the circle can be cut.

Let column j begin at the mass B[j], and row i at A[i]. At θ, the *border* B[j] lies in the last row
i with A[i] < B[j] - θ. The slope in θ is the sum over the borders of what their row's cost gains
from one column to the next. The search narrows down each border's row, as in a quickselect among
sorted lists. Its masses are whole units, so that light points keep their order.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ints
from .bucket_sort import Keyed
from .jit import allocating_routine, routine, step
from .line import accumulate, changes_of_v, cost_change
from .masses import share_units
from .plans import Plan
from .tolerances import BOUND_MARGIN


class Cut(NamedTuple):
    """The plan begins with this row and this column. The rows are moved by so many `turns`."""

    row: int
    col: int
    turns: int


class _Borders(NamedTuple):
    begins: Ints  # The mass B at each border.
    lowest: Ints  # The range of rows that it may lie in.
    highest: Ints
    row: Ints  # Its row at the last θ that was tried.
    gain: Floats  # Its term of the slope there.


@routine
def _slope(
    theta: int, begins: Ints, x: Floats, y: Floats, p: float, borders: _Borders, is_first: bool
) -> float:
    """Give the slope just above `theta`. Border j lies between `y[j]` and `y[j + 1]`."""
    slope = 0.0
    i = 0
    for j in range(len(borders.row)):
        i = max(i, borders.lowest[j])
        while i < borders.highest[j] and begins[i + 1] < borders.begins[j] - theta:
            i += 1
        if is_first or i != borders.row[j]:
            borders.row[j] = i
            borders.gain[j] = cost_change(x[i], y[j], y[j + 1], p)
        slope += borders.gain[j]
    return slope


@allocating_routine
def _running_units(mass: Floats, total: int, turns: int) -> Ints:
    """Give the mass at which each point begins, in so many turns round the circle."""
    n = len(mass)
    points = np.empty(n, np.uint32)
    for i in range(n):
        points[i] = i
    units = share_units(mass, points, total)
    begins = np.empty(turns * n + 1, np.int64)
    begins[0] = 0
    for turn in range(turns):
        for i in range(n):
            begins[turn * n + i + 1] = begins[turn * n + i] + units[i]
    return begins


@allocating_routine
def find_cut(x: Floats, a: Floats, y: Floats, b: Floats, p: float, period: float) -> Cut:
    """Find the kink of least cost. Both sides ascend, and lie within half a period of zero."""
    n = len(x)
    m = len(y)
    total = (1 << 60) // (n * m) * (n * m)  # Equal weights then get equal masses.
    begins = _running_units(a, total, 3)  # The rows go round three times, from one turn back.
    unrolled_x = np.empty(3 * n)
    for turn in range(3):
        for i in range(n):
            unrolled_x[turn * n + i] = x[i] + (turn - 1) * period
    unrolled_y = np.empty(m + 1)
    unrolled_y[0] = y[m - 1] - period
    ranges = np.empty((3, m), np.int64)
    borders = _Borders(_running_units(b, total, 1), ranges[0], ranges[1], ranges[2], np.empty(m))
    for j in range(m):
        unrolled_y[j + 1] = y[j]
        borders.lowest[j] = 0
        borders.highest[j] = 3 * n - 1

    cut = Cut(0, 0, 0)
    col = m // 2
    is_first = True
    while borders.highest[col] > borders.lowest[col]:
        # Try the kink in the middle of the widest range, and keep the side with the optimum.
        row = (borders.lowest[col] + borders.highest[col] + 1) // 2
        theta = borders.begins[col] - begins[row]
        is_rising = _slope(theta, begins, unrolled_x, unrolled_y, p, borders, is_first) >= 0
        is_first = False
        if is_rising:
            cut = Cut(row % n, col, row // n - 1)
        widest = -1
        for j in range(m):
            i = borders.row[j]
            if is_rising:
                is_at_kink = i < borders.highest[j] and begins[i + 1] == borders.begins[j] - theta
                borders.lowest[j] = i + is_at_kink
            else:
                borders.highest[j] = i
            if borders.highest[j] - borders.lowest[j] > widest:
                widest = borders.highest[j] - borders.lowest[j]
                col = j
    return cut


@routine
def closing_share(x: Floats, y: Floats, p: float, plan: Plan, period: float) -> tuple[float, float]:
    """Give the share of each range of changes by which v comes back to itself round a circle.

    It also gives the rounding of that sum. The share is NaN if there is none, as for a wrong cut.
    """
    old_x = x[plan.row[len(plan.row) - 1]] - period
    old_y = y[plan.col[len(plan.row) - 1]] - period
    least = least_residue = room = size = 0.0
    for arc in range(len(plan.row)):
        low, high = changes_of_v(old_x, old_y, x[plan.row[arc]], y[plan.col[arc]], p)
        old_x = x[plan.row[arc]]
        old_y = y[plan.col[arc]]
        least, least_residue = accumulate(least, least_residue, low)
        room += high - low
        size += abs(low) + abs(high)
    least += least_residue
    error = BOUND_MARGIN * p * size
    if not -room - error <= least <= error:
        return np.nan, error
    return min(max(-least / room, 0.0), 1.0) if room else 0.0, error


@routine
def unroll(side: Keyed, moderate: int, first: int, shift: float, period: float, out: Keyed) -> None:
    """Write the sorted points round the circle, from the user's point `first` on, plus `shift`."""
    keys, ids = side
    start = 0
    while ids[start] != first:
        start += 1
    for place in range(moderate):
        has_wrapped = start + place >= moderate
        source = start + place - moderate * has_wrapped
        out.keys[place] = keys[source] + (shift + period * has_wrapped)
        out.ids[place] = ids[source]


@step
def shortest(move: float, period: float | None) -> float:
    if period is None:
        return move
    return move - period * np.rint(move / period)
