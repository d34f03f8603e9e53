"""Assignments on a dense matrix: a greedy first pass, the certificate, and whole batches.

The matrix has the shorter side as its rows, and is padded to at least 16 columns.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ints
from .certificate import certify, has_huge_costs, largest_negative
from .dense_paths import AFRESH, GO_ON, assign
from .dense_simplex import least_in_row
from .jit import allocating_kernel, kernel, step
from .lanes import ALL_LANES, LANES, below, first_lane, load, lowest, minimum, total
from .plans import Plan
from .sparse_paths import FREE, Matching

#: Finite costs are scaled by this before they are summed, so that the sum cannot overflow.
_SHRINK = 2.0**-32


@step
def _find_free_column(matrix: Any, i: int, least: float, matching: Matching, first: int) -> int:
    """Find the first free column from `first` on that has row i's `least` cost, or give -1."""
    width = matrix.shape[1]
    for start in range(first, width, LANES):
        run = min(start, width - LANES)  # The last vector may overlap the one before it.
        hits = ~below(least, load(matrix, i * width + run)) & ALL_LANES
        while hits:
            j = run + first_lane(hits)
            hits &= hits - 1
            if j < len(matching.row) and matching.row[j] == FREE:
                return j
    return -1


@step
def _find_free_in_lane(matrix: Any, i: int, least: float, matching: Matching, lane: int) -> int:
    """Do what `_find_free_column` does, for a least cost that occurs in only this lane."""
    for start in range(0, matrix.shape[1], LANES):
        j = min(start, matrix.shape[1] - LANES) + lane
        if matrix[i, j] == least and matching.row[j] == FREE:
            return j
    return -1


@kernel
def take_cheapest(matrix: Any, matching: Matching, least: Floats) -> tuple[int, int]:
    """Find each row's `least` cost, and give it the first free column of that cost, under v = 0.

    Among ties or many spare columns, this one pass matches nearly all rows. Returns two numbers:
    the rows left free, or -1 if a cost is NaN or -inf; and the rows whose least cost occurs in
    more than one lane.
    """
    n, width = matrix.shape
    first_free_col = free_rows = tied_rows = 0
    for j in range(len(matching.row)):
        matching.v[j] = 0.0
        matching.row[j] = FREE
    for i in range(n):
        minima = load(matrix, i * width + width - LANES)
        negative_sums = minimum(0.0, minima)  # These keep a NaN, which `minima` may drop.
        for run in range(0, width - LANES, LANES):
            costs = load(matrix, i * width + run)
            minima = minimum(minima, costs)
            negative_sums = negative_sums + minimum(0.0, costs) * _SHRINK
        if not total(negative_sums * _SHRINK) > -np.inf:
            return -1, tied_rows
        least[i] = cost = lowest(minima)
        lanes = ~below(cost, minima) & ALL_LANES
        is_tied = lanes & (lanes - 1) != 0
        if cost == np.inf:
            j = -1
        elif is_tied:
            j = _find_free_column(matrix, i, cost, matching, first_free_col)
        else:
            j = _find_free_in_lane(matrix, i, cost, matching, first_lane(lanes))
        matching.col[i] = FREE if j < 0 else j
        matching.cost[i] = cost
        free_rows += j < 0
        tied_rows += is_tied
        if j >= 0:
            matching.row[j] = i
        while first_free_col + 1 < len(matching.row) and matching.row[first_free_col] != FREE:
            first_free_col += 1
    return free_rows, tied_rows


@allocating_kernel
def is_proved(matrix: Any, matching: Matching, least: Floats) -> bool:
    """Tell whether a matching's duals prove it optimal. `least` is each row's least cost."""
    n, width = matrix.shape
    m = len(matching.v)
    rows = np.empty(n, np.uint32)
    reals = np.empty(4 * n + 2 * width)
    arc_masses = reals[:n]
    a = reals[n : 2 * n]
    u = reals[2 * n : 3 * n]
    stakes = reals[3 * n : 4 * n]
    b = reals[4 * n : 4 * n + width]
    v = reals[4 * n + width :]

    highest_v = -np.inf
    for j in range(width):
        b[j] = j < m and matching.row[j] != FREE
        v[j] = matching.v[j] if j < m else -np.inf
        highest_v = max(highest_v, v[j])
    has_zero_cost = False
    for i in range(n):
        cost = matching.cost[i]
        rows[i] = i
        arc_masses[i] = a[i] = 1.0
        # A row that has its least cost at the highest dual need not be read again.
        is_best = cost == least[i] and v[matching.col[i]] == highest_v
        u[i] = cost - highest_v if is_best else least_in_row(matrix, i, v)
        has_zero_cost |= cost == 0

    zero_stake = -np.inf  # `certificate.py` defines stakes.
    if has_zero_cost:
        for i in range(n):
            if least[i] < 0:
                zero_stake = max(zero_stake, largest_negative(matrix, i))
    for i in range(n):
        stakes[i] = matching.cost[i] if matching.cost[i] or zero_stake == -np.inf else zero_stake
    proved, _, _ = certify(Plan(rows, matching.col, arc_masses), matching.cost, a, b, u, v)
    return proved and not has_huge_costs(stakes)


@kernel
def lay_out(costs: Any, wide: bool, negated: bool, matrix: Any) -> None:
    """Copy flat costs into `matrix`, transposed unless they are `wide`, and pad it with inf."""
    n = len(matrix)
    m = len(costs) // n
    sign = matrix.dtype.type(-1 if negated else 1)
    blocked_cols = 0 if wide else m - m % 8
    for j in range(0, blocked_cols, 8):  # Eight columns at a time fill a cache line of each row.
        for i in range(n):
            for k in range(8):
                matrix[i, j + k] = sign * costs[(j + k) * n + i]
    for i in range(n):
        if wide:
            for j in range(m):
                matrix[i, j] = sign * costs[i * m + j]
        else:
            for j in range(blocked_cols, m):
                matrix[i, j] = sign * costs[j * n + i]
        for j in range(m, LANES):
            matrix[i, j] = np.inf


@allocating_kernel
def assign_small(costs: Any, spans: Ints, maximize: bool, most_entries: int, pairs: Ints) -> int:
    """Write the `pairs` of the matrices in turn, by row, and count the matrices that are solved.

    A row of `spans` has a matrix's place in `costs`, its sizes, and its place in `pairs`. It stops
    at one that has over `most_entries`, bad input, or a matching that its duals do not prove.

    It chooses each matrix's start itself, because the choice depends on how the greedy pass went,
    and a return to Python would take longer than the solve.
    """
    for k in range(len(spans)):
        first_cost = spans[k, 0]
        rows = spans[k, 1]
        cols = spans[k, 2]
        pair = spans[k, 3]
        n = min(rows, cols)
        m = max(rows, cols)
        if n * m > most_entries:
            return k
        if n == 0:
            continue
        matrix = np.empty((n, max(m, LANES)), costs.dtype)
        ids = np.empty(n + m, np.uint32)
        reals = np.empty(2 * n + m)
        matching = Matching(ids[:n], ids[n:], reals[:n], reals[2 * n :])
        least = reals[n : 2 * n]
        lay_out(costs[first_cost : first_cost + n * m], rows <= cols, maximize, matrix)
        free_rows, tied_rows = take_cheapest(matrix, matching, least)
        if free_rows < 0:
            return k
        # If the pass has left over a quarter of a square matrix's rows free, and not because of
        # ties, then column reduction is a better start.
        afresh = n == m and 4 * free_rows > n > 2 * tied_rows
        if free_rows and assign(matrix, matching, AFRESH if afresh else GO_ON, n * n) != n:
            return k
        if not is_proved(matrix, matching, least):
            return k
        partner = matching.col if rows <= cols else matching.row
        for i in range(rows):
            if partner[i] != FREE:
                pairs[0, pair] = i
                pairs[1, pair] = partner[i]
                pair += 1
    return len(spans)
