"""Assignments on a dense matrix: a greedy first pass, the certificate, and whole batches.

The matrix has the shorter side as its rows, and is padded to at least 16 columns.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ints
from .certificate import certify, has_huge_costs, smallest_gain
from .dense_paths import assign
from .dense_simplex import least_in_row
from .jit import allocating_kernel, kernel, step
from .lanes import LANES, below, first_lane, load, lowest, minimum, total
from .plans import Plan
from .sparse_paths import FREE, Matching

_ALL = (1 << LANES) - 1


@step
def _free_at(matrix: Any, i: int, cost: float, matching: Matching, first: int) -> int:
    """Find the first free column of this cost in row i, from `first` on, or give -1."""
    width = matrix.shape[1]
    for start in range(first, width, LANES):
        at = min(start, width - LANES)
        hits = ~below(cost, load(matrix, i * width + at)) & _ALL
        while hits:
            j, hits = at + first_lane(hits), hits & hits - 1
            if j < len(matching.row) and matching.row[j] == FREE:
                return j
    return -1


@step
def _free_in_lane(matrix: Any, i: int, cost: float, matching: Matching, lane: int) -> int:
    """Do what `_free_at` does, for a cost that only one lane has seen."""
    for start in range(0, matrix.shape[1], LANES):
        j = min(start, matrix.shape[1] - LANES) + lane
        if matrix[i, j] == cost and matching.row[j] == FREE:
            return j
    return -1


@kernel
def take_cheapest(matrix: Any, matching: Matching, least: Floats) -> tuple[int, int]:
    """Find each row's `least` cost, and give it the first free column of that cost, under v = 0.

    Among ties or many spare columns, this one pass does nearly all. Returns the number of rows left
    free, or -1 if a cost is NaN or -inf, and the number whose least cost is seen to recur.
    """
    (n, width), first, free, tied = matrix.shape, 0, 0, 0
    for j in range(len(matching.row)):
        matching.v[j], matching.row[j] = 0.0, FREE
    for i in range(n):
        lows = load(matrix, i * width + width - LANES)
        gains = minimum(0.0, lows)  # A NaN passes through this, but not through `lows`.
        for at in range(0, width - LANES, LANES):
            costs = load(matrix, i * width + at)
            lows, gains = minimum(lows, costs), gains + minimum(0.0, costs) * 2.0**-32
        if not total(gains * 2.0**-32) > -np.inf:
            return -1, tied
        least[i] = cost = lowest(lows)
        lanes = ~below(cost, lows) & _ALL
        if cost == np.inf:
            j = -1
        elif lanes & lanes - 1:
            j = _free_at(matrix, i, cost, matching, first)
        else:
            j = _free_in_lane(matrix, i, cost, matching, first_lane(lanes))
        matching.col[i], matching.cost[i] = FREE if j < 0 else j, cost
        free, tied = free + (j < 0), tied + (lanes & lanes - 1 != 0)
        if j >= 0:
            matching.row[j] = i
        while first + 1 < len(matching.row) and matching.row[first] != FREE:
            first += 1
    return free, tied


@allocating_kernel
def is_proved(matrix: Any, matching: Matching, least: Floats) -> bool:
    """Tell whether a matching's duals prove it optimal. `least` is each row's least cost."""
    n, m, width = len(matrix), len(matching.v), matrix.shape[1]
    rows, reals, highest = np.empty(n, np.uint32), np.empty(4 * n + 2 * width), -np.inf
    ones, a, u, stakes = reals[:n], reals[n : 2 * n], reals[2 * n : 3 * n], reals[3 * n : 4 * n]
    b, v = reals[4 * n : 4 * n + width], reals[4 * n + width :]
    for j in range(width):
        b[j], v[j] = j < m and matching.row[j] != FREE, matching.v[j] if j < m else -np.inf
        highest = max(highest, v[j])
    gain, has_free_arc = -np.inf, False
    for i in range(n):
        cost, rows[i], ones[i], a[i] = matching.cost[i], i, 1.0, 1.0
        # A row that has its least cost at the highest dual need not be read again.
        is_best = cost == least[i] and v[matching.col[i]] == highest
        u[i] = cost - highest if is_best else least_in_row(matrix, i, v)
        has_free_arc |= cost == 0
    for i in range(n if has_free_arc else 0):
        gain = max(gain, smallest_gain(matrix, i)) if least[i] < 0 else gain
    for i in range(n):
        stakes[i] = matching.cost[i] if matching.cost[i] or gain == -np.inf else gain
    proved = certify(Plan(rows, matching.col, ones), matching.cost, a, b, u, v)[0]
    return proved and not has_huge_costs(stakes)


@kernel
def lay_out(costs: Any, wide: bool, negated: bool, matrix: Any) -> None:
    """Copy flat costs so that the shorter side makes the rows, and pad those with inf."""
    n, m = len(matrix), len(costs) // len(matrix)
    sign = matrix.dtype.type(-1 if negated else 1)
    whole = 0 if wide else m - m % 8
    for j in range(0, whole, 8):  # Eight columns at a time fill a cache line of each row.
        for i in range(n):
            for k in range(8):
                matrix[i, j + k] = sign * costs[(j + k) * n + i]
    for i in range(n):
        if wide:
            for j in range(m):
                matrix[i, j] = sign * costs[i * m + j]
        else:
            for j in range(whole, m):
                matrix[i, j] = sign * costs[j * n + i]
        for j in range(m, LANES):
            matrix[i, j] = np.inf


@allocating_kernel
def assign_small(costs: Any, spans: Ints, maximize: bool, most: int, pairs: Ints) -> int:
    """Write the `pairs` of the matrices in turn, by row, and count the matrices that are done.

    A row of `spans` has a matrix's place in `costs`, its sizes, and its place in `pairs`. It stops
    at one that has over `most` entries, bad input, or a matching that its duals do not prove.
    """
    for k in range(len(spans)):
        first, rows, cols, out = spans[k, 0], spans[k, 1], spans[k, 2], spans[k, 3]
        n, m = min(rows, cols), max(rows, cols)
        if n * m > most:
            return k
        if n == 0:
            continue
        matrix = np.empty((n, max(m, LANES)), costs.dtype)
        ends, reals = np.empty(n + m, np.uint32), np.empty(2 * n + m)
        matching, least = Matching(ends[:n], ends[n:], reals[:n], reals[2 * n :]), reals[n : 2 * n]
        lay_out(costs[first : first + n * m], rows <= cols, maximize, matrix)
        free, tied = take_cheapest(matrix, matching, least)
        # Where the pass has done little for a square matrix, reduced columns are a better start.
        afresh = n == m and 4 * free > n > 2 * tied
        if free < 0 or (free and assign(matrix, matching, afresh, n * n) != n):
            return k
        if not is_proved(matrix, matching, least):
            return k
        partner = matching.col if rows <= cols else matching.row
        for i in range(rows):
            if partner[i] != FREE:
                pairs[0, out], pairs[1, out], out = i, partner[i], out + 1
    return len(spans)
