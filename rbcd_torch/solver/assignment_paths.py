"""Assignments on a large dense matrix, by shortest augmenting paths.

A greedy pass matches most rows. Paths match the others, first on short lists of each row's cheapest
columns and then on the whole matrix. The result counts only if its duals prove it optimal.
"""

from typing import Any

import numpy as np

from .._common.arrays import Ints, ids
from .._common.budget import SLICE, Budget
from . import route
from .costs.matrix import MatrixCosts
from .kernels.assignment import is_proved, lay_out, take_cheapest
from .kernels.basis_tree import Arcs
from .kernels.dense_paths import GO_ON, assign
from .kernels.lanes import LANES
from .kernels.pools import row_offsets
from .kernels.sparse_paths import FREE, Matching
from .starts.matched import match_free_rows


def pair_by_paths(costs: Any, maximize: bool, budget: Budget) -> Ints | None:
    """Give the best pairs, or None if the paths would be long or their duals prove nothing."""
    n, m = sorted(costs.shape)
    is_wide = len(costs) == n
    # The kernels minimise, with the shorter side as the rows, and at least LANES columns.
    matrix = costs
    if maximize or not is_wide or m < LANES:
        matrix = np.empty((n, max(m, LANES)), costs.dtype)
        lay_out(costs.ravel(), is_wide, maximize, matrix)
    matching = Matching(ids(n), ids(m), np.empty(n), np.empty(m))
    row_minima = np.empty(n)
    free_rows, tied_rows = take_cheapest(matrix, matching, row_minima)
    has_invalid_cost = free_rows < 0
    if has_invalid_cost or not route.tries_paths(n, m, free_rows, tied_rows):
        return None
    if route.lists_columns(n, free_rows, tied_rows):
        matching = _match_on_shortlists(matrix, budget) or matching
    if free_rows > 0 and not _complete_matching(matrix, matching, tied_rows, budget):
        return None
    if not is_proved(matrix, matching, row_minima):
        return None
    pairs = np.array([ids(n), matching.col], np.int64)
    return pairs if is_wide else pairs[::-1, np.argsort(matching.col)]


def _complete_matching(matrix: Any, matching: Matching, tied_rows: int, budget: Budget) -> bool:
    """Match the free rows on the whole matrix. Tell whether that ended within the route's limit."""
    n = len(matrix)
    reads_per_call = max(SLICE // len(matching.v), 1)
    max_reads = route.path_length(n, tied_rows) * n
    for _ in range(1 + max_reads // reads_per_call):
        budget.expired()  # This raises if the call has been cancelled.
        matched_rows = assign(matrix, matching, GO_ON, reads_per_call)
        if matched_rows == n:
            return True
        if matched_rows < 0:  # Forbidden pairs leave some row without a column.
            return False
    return False


def _match_on_shortlists(matrix: Any, budget: Budget) -> Matching | None:
    """Match the rows that need only their LANES cheapest columns, and leave the others free.

    The last arc on the list of row i leads instead to an extra column m + i, which stands for all
    columns that are not listed. v only falls, so none of those can get cheaper than that arc. A row
    that is matched to its extra column stays free. The result is None if forbidden pairs leave some
    list short.
    """
    n, m = matrix.shape
    costs = MatrixCosts(matrix)
    matching = Matching(ids(n), np.full(m + n, FREE), np.empty(n), np.zeros(m + n))
    v = matching.v[:m]
    scan = costs.scan(v, ids(n))
    (row, col, cost), _ = costs.ask(scan, ids(n), np.full(n, np.inf), LANES, budget)
    if len(row) < n * LANES:
        return None
    shortlists = Arcs(row, col, cost.astype(np.float64))
    shortlists.col[LANES - 1 :: LANES] = m + ids(n)
    match_free_rows(matching, shortlists, row_offsets(shortlists, n), ids(n), budget)
    matching.col[matching.col >= m] = FREE
    return matching._replace(row=matching.row[:m], v=v)
