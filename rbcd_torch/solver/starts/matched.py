"""The starts for two equally large, uniformly weighted sides: perfect matchings.

A small problem is matched by shortest paths on its whole matrix. Without an order, a large one is
matched by an auction. In k-d order it is matched by levels: each level guesses v from a coarser
problem, matches the rows over their best few arcs under that guess, and prices the result. The rows
that have a violated arc are matched again, in further *rounds*.
"""

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, copied, ids
from ..._common.budget import SLICE, Budget
from .. import route
from ..costs.base import Costs, merge_arcs
from ..descent.basis import Basis
from ..descent.pivoting import optimise
from ..descent.plans import Masses
from ..descent.spanning import FIRST_COLUMNS, column_duals
from ..kernels.basis_tree import Arcs, build_tree, columns_of_rows
from ..kernels.dense_paths import AFRESH, assign
from ..kernels.groups import Groups
from ..kernels.lanes import LANES
from ..kernels.matchings import release, row_duals, split_pairs
from ..kernels.plans import Plan
from ..kernels.pools import ALL_ARCS, row_offsets, rows_with_arcs, violated_arcs
from ..kernels.sparse_paths import (
    Matching,
    augment,
    augment_together,
    empty_search,
    find_unsettled,
)
from .auction import auction_on_arcs, auction_on_table

_NO_ARCS = Arcs(ids(0), ids(0), np.empty(0))

#: A perfect matching that is optimal or nearly so, and the pool of arcs that were tried.
MatchingAndPool = tuple[Matching, Arcs | None]


def matched_start(
    costs: Costs, masses: Masses, matching: Matching, pool: Arcs | None, budget: Budget
) -> Basis:
    """Make the basis of a perfect matching, with the matching's duals."""
    plan = Plan(ids(costs.n), matching.col, masses.supply)
    tree = build_tree(costs.n, plan, matching.cost, matching.v, FIRST_COLUMNS)
    return Basis(costs, masses, tree, pool, budget)


def match(costs: Costs, budget: Budget, depth: int = 0) -> MatchingAndPool:
    """Find a matching in the way that the route names. A coarse level has a positive `depth`."""
    start = route.start(costs.n, costs.m, True, costs.clustered, costs.kind, depth)
    if start == "sparse matching":
        return rematch(costs, ids(costs.n), np.zeros(costs.n), budget)
    if start == "auction":
        return match_on_table(costs, None, 1.0, budget)
    if start == "dense matching":
        return _match_densely(costs, budget)
    return _match_by_levels(costs, budget, depth)


def _matching_of(costs: Costs, col: Ids, v: Floats) -> Matching:
    """Make the matching in which row i has the column `col[i]`."""
    rows = ids(costs.n)
    row_of_col = np.empty_like(rows)
    row_of_col.put(col, rows)
    return Matching(col, row_of_col, costs.pairs(rows, col), v)


def _match_densely(costs: Costs, budget: Budget) -> MatchingAndPool:
    n = costs.n
    matrix, unit, offset, error = costs.table(budget)
    if matrix.shape[1] < LANES:  # The kernel loads whole vectors.
        matrix = np.hstack([matrix, np.zeros((n, LANES - matrix.shape[1]))])
    matching = Matching(ids(n), ids(n), np.empty(n), np.empty(n))
    assign(matrix, matching, AFRESH, n * n)
    if error is None:
        return matching, None
    # The table was rounded. So match again by exact costs, on the arcs within its error of tight.
    matching = _matching_of(costs, matching.col, matching.v * unit + offset)
    scan = costs.scan(matching.v, matching.row)
    u = row_duals(matching, _NO_ARCS, False)
    nearly_tight, _ = costs.ask(scan, ids(n), u + error, LANES, budget)
    held = Arcs(ids(n), matching.col, matching.cost)
    pool = merge_arcs(held, nearly_tight, n, ALL_ARCS)
    return _optimise_by_paths(matching, pool, budget) or matching, pool


def match_on_table(costs: Costs, v: Floats | None, share: float, budget: Budget) -> MatchingAndPool:
    """Match by an auction and shortest paths. `v` and `share` go to `auction_on_table`."""
    matching, pool = auction_on_table(costs, v, share, budget)
    return _optimise_by_paths(matching, pool, budget) or matching, pool


def _match_by_levels(costs: Costs, budget: Budget, depth: int) -> MatchingAndPool:
    """Match groups of two neighbours first. If n is odd, the last row and column stay out."""
    first = np.arange(0, costs.n - 1, 2, dtype=np.uint32)
    groups = Groups(first, np.arange(1, costs.n, 2, dtype=np.uint32), np.full(len(first), 0.5))
    coarse_costs, lift = costs.coarsen(groups, groups)
    coarse, pool = match(coarse_costs, budget, depth + 1)
    col = np.empty(costs.n, np.uint32)
    split_pairs(coarse.col, col)
    if budget.expired():
        return _matching_of(costs, col, np.zeros(costs.n)), None
    # After an auction, a row's own arc may be worse than its best in the pool.
    coarse_u = row_duals(coarse, pool or _NO_ARCS, False)
    return rematch(costs, col, lift(coarse_u, 2 * coarse.col, budget), budget, depth)


def rematch(costs: Costs, col: Ids, v: Floats, budget: Budget, depth: int = 0) -> MatchingAndPool:
    """Match from a guess at v, and from any perfect matching `col`.

    Each row's own arc stays in the pool, so that the pool always holds a perfect matching.
    """
    n = costs.n
    matching = _matching_of(costs, col, v)
    free = ids(n)  # The rows to match again.
    new_arcs, _ = costs.best_arcs(costs.scan(v, matching.row), free, budget)
    pool = None
    for rounds_left in reversed(range(route.matching_rounds(depth, costs.kind, costs.squared))):
        if len(free) == 0 or budget.expired():
            break
        held = Arcs(free, matching.col.take(free), matching.cost.take(free))
        new_arcs = merge_arcs(held, new_arcs, n, ALL_ARCS)
        pool = merge_arcs(new_arcs, pool, n, 2 * costs.width)
        is_guess = depth > 0 and not rounds_left
        best, pool = _match_on_pool(costs, matching, pool, free, is_guess, budget)
        if best is None:
            break
        matching = best
        if not rounds_left or len(free) <= route.LAST_ROWS:
            break
        free, new_arcs = _price_matching(costs, matching, budget)
    return matching, pool


def _match_on_pool(
    costs: Costs, matching: Matching, pool: Arcs, free: Ids, is_guess: bool, budget: Budget
) -> tuple[Matching | None, Arcs]:
    """Find the pool's best matching, from one in which only the rows `free` have better arcs.

    It gives None if shortest paths fail. It also gives the pool, which an auction may enlarge. If
    the matching is only a guess for a finer level, an auction's is good enough.
    """
    n = costs.n
    if costs.tied:
        if len(free) == n:
            matching, pool = auction_on_arcs(costs, pool, matching.v, budget)
        return _optimise_by_pivots(costs, matching, pool, budget), pool
    if route.needs_auction(n, len(free)):
        matching, pool = auction_on_arcs(costs, pool, matching.v, budget)
        return matching if is_guess else _optimise_by_paths(matching, pool, budget), pool
    return _rematch_rows(matching, pool, row_offsets(pool, n), free, budget), pool


def _price_matching(costs: Costs, matching: Matching, budget: Budget) -> tuple[Ids, Arcs]:
    """Find the rows that have a better arc than their own, and new arcs for those rows."""
    n = costs.n
    v = matching.v
    u = row_duals(matching, _NO_ARCS, True)
    scan = costs.scan(v, matching.row)
    width = route.TIED_WIDTH if costs.tied else costs.width
    found, _ = costs.ask(scan, ids(n), u, width, budget)
    violated = violated_arcs(found, u, v)
    # A row with few violated arcs also gets its next best, in case other rows take those few.
    rows_with_few = rows_with_arcs(violated.row, costs.width // 2 - 1)
    if len(rows_with_few):
        next_best, _ = costs.best_arcs(scan, rows_with_few, budget)
        violated = merge_arcs(next_best, violated, n, ALL_ARCS)
    return rows_with_arcs(violated.row, n), violated


def _optimise_by_pivots(costs: Costs, matching: Matching, pool: Arcs, budget: Budget) -> Matching:
    """Find the pool's best matching among ties, where each path would search a whole region."""
    plan = Plan(ids(costs.n), matching.col, np.ones(costs.n, np.int64))
    tree = build_tree(costs.n, plan, matching.cost, matching.v, FIRST_COLUMNS)
    optimise(tree, pool, budget, assignment=True)
    return _matching_of(costs, columns_of_rows(tree), column_duals(tree))


def _optimise_by_paths(matching: Matching, pool: Arcs, budget: Budget) -> Matching | None:
    """Find the pool's best matching, by matching again each row that has a better arc there."""
    n = len(matching.col)
    offsets = row_offsets(pool, n)
    free = np.empty(n, np.uint32)
    count = find_unsettled(matching, pool, offsets, free)
    return _rematch_rows(matching, pool, offsets, free[:count], budget)


def _rematch_rows(
    matching: Matching, pool: Arcs, offsets: Ints, free: Ids, budget: Budget
) -> Matching | None:
    """Match `free` again in a copy, or give None if the pool or the time does not suffice."""
    matching = copied(matching)
    order = np.empty(len(free) + 1, np.uint32)
    release(matching.col, matching.row, free, order)
    return matching if match_free_rows(matching, pool, offsets, order[:-1], budget) else None


def match_free_rows(
    matching: Matching, pool: Arcs, offsets: Ints, free: Ids, budget: Budget
) -> bool:
    """Add `free` to the matching by shortest paths. Tell whether the pool and the time sufficed.

    Rows whose paths are long wait until the end, and then share their searches.
    """
    m = len(matching.row)
    search = empty_search(m, len(pool.row))
    most_touched = route.longest_search(len(matching.col), m)
    untried = free
    while len(untried):
        tried = augment(matching, pool, offsets, search, untried, most_touched, SLICE // 16)
        if tried < 0 or budget.expired():
            return False
        untried = untried[tried:]
    while most_touched < m:
        free = free[matching.row[matching.col[free]] != free]
        if len(free) == 0:
            break
        ends = np.empty(len(free), np.uint32)
        if not augment_together(matching, pool, offsets, search, free, ends) or budget.expired():
            return False
    return True
