"""Turning an assignment in which rows or columns may stay unpaired into an ordinary one.

Under a cost limit, the sum of `cost - limit` over any number of pairs is minimised. A dense matrix
is capped at the limit, and a sparse one is joined with its transpose into a square matrix.
"""

import math

import numpy as np

from .._common.arrays import Floats
from .problem.from_sparse import StoredEntries

_SAMPLE_SIZE = 64


def cap_costs(costs: Floats, pair_count: int, limit: float) -> float:
    """Lower one matrix's flat costs to the limit, in place, and give the limit that was used.

    A pair at the limit gains nothing, so it stands for leaving its row and its column unpaired.
    """
    # A limit that is no larger than some cost needs no clamping. A sample usually shows that.
    sample = np.abs(costs[:: 1 + len(costs) // _SAMPLE_SIZE])
    if abs(limit) > sample.max(where=sample < math.inf, initial=0):
        limit = _clamp_limit(costs, pair_count, limit)
    np.minimum(costs, limit, out=costs)
    return limit


def square_problem(stored: StoredEntries, limit: float | None) -> StoredEntries:
    """Give a square sparse matrix whose best pairs in the top left block are those sought."""
    n, m = stored.shape
    if limit is not None:
        limit = _clamp_limit(stored.values, min(n, m), limit)
        is_below = stored.values < limit
        below = StoredEntries(stored.keys[is_below], stored.values[is_below], (n, m))
        return _join_with_transpose(below, limit, limit)
    # Without a limit, only the longer side may stay unpaired, and pays nothing for that.
    if n > m:
        return _join_with_transpose(stored, 0.0, math.inf)
    if n < m:
        return _join_with_transpose(stored, math.inf, 0.0)
    return stored


def _clamp_limit(costs: Floats, pair_count: int, limit: float) -> float:
    """Give a finite limit of about the costs' size that has the same best pairs.

    Every limit below all costs gives no pairs. Every limit above the largest difference between two
    sums of `pair_count` costs gives as many pairs as there can be, and then the cheapest.
    """
    largest_cost = float(np.abs(costs).max(where=np.isfinite(costs), initial=0)) or 1.0
    lowest = -2 * largest_cost
    highest = min(4 * pair_count * largest_cost, np.finfo(np.float64).max)
    return min(max(limit, lowest), highest)


def _join_with_transpose(
    stored: StoredEntries, row_penalty: float, col_penalty: float
) -> StoredEntries:
    """Make the square matrix `[[C, row_penalty I], [col_penalty I, Cᵀ]]`.

    A row or column of C that stays unpaired is matched to its own copy in Cᵀ, at its penalty. So C
    and Cᵀ pair the same rows and columns, and an optimum is optimal in each of them.
    """
    n, m = stored.shape
    size = n + m
    row, col = np.divmod(stored.keys, m)
    all_rows = np.arange(n, dtype=np.int64)
    all_cols = np.arange(m, dtype=np.int64)
    # The blocks come in the order C, Cᵀ, the rows' penalties, the columns' penalties.
    keys = np.concatenate([row, n + col, all_rows, n + all_cols]) * size
    keys += np.concatenate([col, m + row, m + all_rows, all_cols])
    penalties = np.full(n, row_penalty), np.full(m, col_penalty)
    costs = np.concatenate([stored.values, stored.values, *penalties])
    order = np.argsort(keys, kind="stable")
    return StoredEntries(keys[order], costs[order], (size, size))
