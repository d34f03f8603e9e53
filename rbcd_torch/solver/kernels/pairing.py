"""Rectangular assignments, a whole batch in one call."""

from typing import Any

import numpy as np

from ..._common.arrays import Ints
from .assignment import assign
from .certificate import Weighed, certify
from .jit import kernel
from .lanes import LANES
from .paths import FREE, Matching


@kernel
def is_proved(matrix: Any, matching: Matching) -> bool:
    """Whether the duals that `assign` has left prove its matching optimal."""
    n, m = len(matrix), len(matching.v)
    rows, ones, a, u = np.empty(n, np.uint32), np.empty(n), np.empty(n), np.empty(n)
    b, v = np.empty(max(m, LANES)), np.empty(max(m, LANES))
    for i in range(n):
        rows[i], ones[i], a[i] = i, 1.0, 1.0
    for j in range(len(v)):
        b[j], v[j] = j < m and matching.row[j] != FREE, matching.v[j] if j < m else -np.inf
    return certify(matrix, Weighed(rows, matching.col, ones), a, b, u, v)[0]


@kernel
def assign_small(costs: Any, spans: Ints, sign: float, most: int, done: Any, pairs: Ints) -> None:
    """Write the `pairs` of each matrix of at most `most` entries, sorted by row, and mark it `done`.

    A row of `spans` has a matrix's place in `costs`, its sizes, and its place in `pairs`. Bad input
    and unproved matchings are left to the general path.
    """
    for k in range(len(spans)):
        first, rows, cols, out = spans[k]
        n, m, usable = min(rows, cols), max(rows, cols), True
        if n * m > most or n == 0:
            done[k] = n == 0
            continue
        matrix, ends, reals = (
            np.empty((n, max(m, LANES))),
            np.empty(n + m, np.uint32),
            np.empty(n + m),
        )
        down, across = (cols, 1) if rows <= cols else (1, cols)
        for i in range(n):
            for j in range(matrix.shape[1]):
                cost = matrix[i, j] = (
                    sign * costs[np.uint64(first + i * down + min(j, m - 1) * across)]
                )
                usable &= (abs(cost) < 1e250) | (cost == np.inf)
        matching = Matching(ends[:n], ends[n:], reals[:n], reals[n:])
        done[k] = usable and assign(matrix, matching, 0, n * n) == n and is_proved(matrix, matching)
        partner = matching.col if rows <= cols else matching.row
        for i in range(rows if done[k] else 0):
            if partner[i] != FREE:
                pairs[0, out], pairs[1, out], out = i, partner[i], out + 1
