"""The steps of `starts/matched.py` between its pricing, its auctions and its shortest paths."""

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .basis_tree import Arcs
from .jit import allocating_kernel, kernel, signed
from .order import select
from .sparse_paths import FREE, Matching
from .tolerances import COST_TIE

#: Multiplying by this, which is near 2³² over the golden ratio, scatters consecutive numbers.
_SCATTER = 2654435761


@kernel
def split_pairs(coarse_col: Ids, col: Ids) -> None:
    """Match the members of matched twos in order. An odd last row gets the last column."""
    col[len(col) - 1] = len(col) - 1
    for k in range(len(coarse_col)):
        col[2 * k] = 2 * coarse_col[k]
        col[2 * k + 1] = 2 * coarse_col[k] + 1


@allocating_kernel
def row_duals(matching: Matching, pool: Arcs, margin: bool) -> Floats:
    """Give each row the `cost - v` of its own arc, or of its best in the pool if that is less.

    With a `margin`, an arc that only ties with the row's own is not below that dual.
    """
    col, _, cost, v = matching
    u = np.empty(len(col))
    for i in range(len(col)):
        u[i] = cost[i] - v[col[i]] - margin * COST_TIE * (abs(cost[i]) + abs(v[col[i]]))
    for arc in range(len(pool.row)):
        u[pool.row[arc]] = min(u[pool.row[arc]], pool.cost[arc] - v[pool.col[arc]])
    return u


@kernel
def release(col: Ids, row_of_col: Ids, rows: Ids, order: Ids) -> None:
    """Free the columns of some rows, and write the `order` in which to match those again.

    They come in sweeps, each of which takes three quarters of those left, in spatial order. In one
    sweep, each row would push the free columns further from the rows that remain, and the paths
    would grow ever longer. In a random order, each path would begin outside the cache. `order`
    has one spare entry.
    """
    count = 0
    bound = 1 << 32
    while count < len(rows):
        for i in rows:
            order[count] = i
            count += bound >> 2 <= (signed(i) + 1) * _SCATTER & 0xFFFFFFFF < bound
            row_of_col[col[i]] = FREE
        bound >>= 2


@allocating_kernel
def typical_spread(pool: Arcs, offsets: Ints, v: Floats, skipped: int) -> float:
    """Give the median over some rows of how `cost - v` differs from their first arc to their last.

    The first `skipped` arcs of each row do not count, nor do zeros. If nothing does, it is 1.
    """
    n = len(offsets) - 1
    stride = 1 + n // 256
    spreads = np.empty(n // stride + 1)
    count = 0
    for i in range(0, n, stride):
        last = offsets[i + 1] - 1
        first = min(offsets[i] + skipped, last)
        first_value = pool.cost[first] - v[pool.col[first]]
        spreads[count] = abs(pool.cost[last] - v[pool.col[last]] - first_value)
        count += spreads[count] > 0
    select(spreads, np.empty(count, np.uint32), 0, count, count // 2)
    median = np.inf if count else 1.0
    for spread in spreads[count // 2 : count]:
        median = min(median, spread)
    return median
