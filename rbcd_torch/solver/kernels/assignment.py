"""Rectangular assignments, a whole batch in one call."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ints
from .certificate import certify, pays_huge_costs
from .dense_paths import assign
from .jit import allocating_kernel, step, unsigned
from .lanes import LANES, absolute, below, first_lane, load, lowest, minimum
from .plans import Plan
from .sparse_paths import FREE, Matching


@allocating_kernel
def is_proved(matrix: Any, matching: Matching) -> bool:
    """Tell whether the duals that `assign` has left prove its matching optimal."""
    n, m = len(matrix), len(matching.v)
    rows, ones, a, u = np.empty(n, np.uint32), np.empty(n), np.empty(n), np.empty(n)
    b, v = np.empty(max(m, LANES)), np.empty(max(m, LANES))
    for i in range(n):
        rows[i], ones[i], a[i] = i, 1.0, 1.0
    for j in range(len(v)):
        b[j], v[j] = j < m and matching.row[j] != FREE, matching.v[j] if j < m else -np.inf
    plan = Plan(rows, matching.col, ones)
    return certify(matrix, plan, a, b, u, v)[0] and not pays_huge_costs(matrix, plan)


@step
def _is_usable(matrix: Floats) -> bool:
    """Tell whether each cost is `inf`, or small enough to be added to others."""
    usable, largest = (1 << LANES) - 1, np.finfo(matrix.dtype).max
    for at in range(0, matrix.size, LANES):
        costs = load(matrix, min(at, matrix.size - LANES))
        usable &= below(absolute(costs), 1e250) | below(largest, costs)
    return usable == (1 << LANES) - 1


@step
def _lay_out(costs: Any, wide: bool, sign: float, matrix: Any) -> None:
    """Copy the costs so that the shorter side makes the rows, and pad those with zeros."""
    n, m = unsigned(len(matrix)), unsigned(len(costs) // len(matrix))
    whole = unsigned(0) if wide else m - m % unsigned(8)
    for j in range(unsigned(0), whole, unsigned(8)):
        for i in range(n):
            for k in range(8):
                matrix[i, j + unsigned(k)] = costs[(j + unsigned(k)) * n + i]
    for i in range(n):
        if wide:
            for j in range(m):
                matrix[i, j] = costs[i * m + j]
        else:
            for j in range(whole, m):
                matrix[i, j] = costs[j * n + i]
        for j in range(m if sign < 0 else unsigned(0)):
            matrix[i, j] = -matrix[i, j]
        for j in range(m, unsigned(LANES)):
            matrix[i, j] = 0.0


@step
def _take_cheapest(matrix: Any, matching: Matching) -> None:
    """Give each row its cheapest column, if that is free. Beside many spare ones, it mostly is."""
    m = matrix.shape[1]
    for j in range(m):
        matching.v[j], matching.row[j] = 0.0, FREE
    for i in range(len(matrix)):
        least = load(matrix, i * m + m - LANES)
        for j in range(0, m - LANES, LANES):
            least = minimum(least, load(matrix, i * m + j))
        cost, j = lowest(least), 0
        while below(cost, load(matrix, i * m + j)) == (1 << LANES) - 1:
            j = min(j + LANES, m - LANES)
        j, matching.col[i] = j + first_lane(~below(cost, load(matrix, i * m + j))), FREE
        if matching.row[j] == FREE and cost < np.inf:
            matching.col[i], matching.row[j], matching.cost[i] = j, i, cost


@allocating_kernel
def assign_small(costs: Any, spans: Ints, sign: float, most: int, done: Any, pairs: Ints) -> None:
    """Write the `pairs` of each matrix of at most `most` entries, by row, and mark it `done`.

    A row of `spans` has a matrix's place in `costs`, its sizes, and its place in `pairs`. Bad input
    and unproved matchings are left to the general path.
    """
    for k in range(len(spans)):
        first, rows, cols, out = spans[k]
        n, m = min(rows, cols), max(rows, cols)
        if n * m > most or n == 0:
            done[k] = n == 0
            continue
        matrix, ends, reals = (
            np.empty((n, max(m, LANES)), costs.dtype),
            np.empty(n + m, np.uint32),
            np.empty(n + m),
        )
        _lay_out(costs[first : first + n * m], rows <= cols, sign, matrix)
        matching = Matching(ends[:n], ends[n:], reals[:n], reals[n:])
        if not _is_usable(matrix):
            continue
        spare = m > max(n, LANES)
        if spare:
            _take_cheapest(matrix, matching)
        done[k] = assign(matrix, matching, not spare, n * n) == n and is_proved(matrix, matching)
        partner = matching.col if rows <= cols else matching.row
        for i in range(rows if done[k] else 0):
            if partner[i] != FREE:
                pairs[0, out], pairs[1, out], out = i, partner[i], out + 1
