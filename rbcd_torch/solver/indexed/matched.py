"""The cold start of an assignment: an auction on each level, from the duals of the coarser one."""

import numpy as np

from ..._common.arrays import Floats
from ..kernels.auction import (
    FIRST_BIDS,
    LATER_BIDS,
    MOST_PHASES,
    SETTLED_ON_ARCS,
    Auction,
    bid_on_arcs,
    close_phase,
)
from ..kernels.basis_tree import Arcs
from ..kernels.groups import Groups, group_means
from ..kernels.jit import allocating_routine
from ..kernels.matchings import row_duals, split_pairs, typical_spread
from ..kernels.plans import all_ids, filled
from ..kernels.pools import ALL_ARCS, merge, row_offsets
from ..kernels.sparse_paths import FREE, Matching
from ..route import INDEXED_COARSEST, first_width
from .costs import Indexed, arcs_of, best_arcs, row_minima, scan, with_points


@allocating_routine
def _bid_in_phases(pool: Arcs, v: Floats) -> Auction:
    """Raise epsilon until a phase ends within a few bids for each row, and then lower it."""
    n = len(v)
    auction = Auction(v, all_ids(n), all_ids(n), all_ids(n))
    if n == 1:  # With no second choice, its bid would be the largest, and inflate the duals.
        return auction
    offsets = row_offsets(pool, n)
    epsilon = spread = typical_spread(pool, offsets, v, 0)
    is_rising = True
    for _ in range(MOST_PHASES):
        for i in range(n):
            auction.owner[i] = FREE
            auction.waiting[i] = i
        largest_bid = 1024 * max(spread, epsilon)
        bids = n * (FIRST_BIDS if is_rising else LATER_BIDS)
        waiting, _ = bid_on_arcs(auction, pool, offsets, n, epsilon, largest_bid, 0, bids)
        moved = close_phase(auction.owner, auction.waiting, auction.held)
        if not is_rising and (waiting or moved <= SETTLED_ON_ARCS * n or epsilon <= spread / 4096):
            break
        is_rising = is_rising and waiting > 0
        epsilon *= 16 if is_rising else 0.25
    return auction


@allocating_routine
def match_by_levels(costs: Indexed) -> tuple[Matching, Arcs]:
    """Give a matching that is nearly the best on its pool. An odd last point has no group."""
    n = len(costs.x)
    col = all_ids(n)
    v = filled(n, 0.0)
    if n > INDEXED_COARSEST:
        groups = Groups(all_ids(n // 2), all_ids(n // 2), filled(n // 2, 0.5))
        for k in range(n // 2):
            groups.first[k] = 2 * k
            groups.last[k] = 2 * k + 1
        coarse_x = group_means(groups, costs.x)
        coarse, pool = match_by_levels(with_points(costs, coarse_x, group_means(groups, costs.y)))
        split_pairs(coarse.col, col)
        u = row_duals(coarse, pool, False)
        for k in range(n // 2):  # Each coarse row's search starts at a half of its coarse column.
            coarse.col[k] *= 2
        v = row_minima(with_points(costs, costs.y, coarse_x), u, coarse.col)
    row_of_col = np.empty(n, np.uint32)
    for i in range(n):
        row_of_col[col[i]] = i
    scan(costs, v, row_of_col)
    rows = all_ids(n)
    best = best_arcs(costs, rows, first_width(costs.boxes.ground.p, False))
    pool = merge(arcs_of(costs, rows, col), best, n, ALL_ARCS)  # So it holds a perfect matching.
    auction = _bid_in_phases(pool, v)
    return Matching(auction.held, auction.owner, arcs_of(costs, rows, auction.held).cost, v), pool
