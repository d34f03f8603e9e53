"""The starts for two equally large, uniformly weighted clouds: perfect matchings.

By levels, each level guesses v from a coarser problem, matches the rows over their best few arcs
under that guess, and prices the result. The rows that fail are matched again.
"""

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, copied, ids, where
from ..._common.budget import SLICE, Budget
from .. import route
from ..costs.base import Costs, Groups, merge_arcs, row_offsets, violated_arcs
from ..descent.basis import Basis
from ..descent.pivoting import optimise
from ..descent.plans import Masses
from ..descent.spanning import assigned_columns, column_duals, tree_of, tree_with_costs
from ..kernels.dense_paths import assign
from ..kernels.lanes import LANES
from ..kernels.plans import Plan
from ..kernels.sparse_paths import FREE, Matching, augment, empty_search, find_unsettled
from ..kernels.tree import Arcs
from .auction import auction_on_arcs, auction_on_table

_ROUNDS = 30  # Then the simplex, which cannot stall, takes over.

#: A perfect matching that is optimal or nearly so, and the arcs that were tried.
Matched = tuple[Matching, Arcs | None]


def matched_start(
    costs: Costs, masses: Masses, matching: Matching, pool: Arcs | None, budget: Budget
) -> Basis:
    plan = Plan(ids(costs.n), matching.col, masses.supply)
    tree = tree_with_costs(costs.n, plan, matching.cost, matching.v)
    return Basis(costs, masses, tree, pool, budget)


def match(costs: Costs, budget: Budget, rounds: int = _ROUNDS) -> Matched:
    """Find a matching by the route's start. By levels, it matches at most `rounds` times."""
    start = route.start(costs.n, costs.m, True, costs.clustered, costs.kind)
    if start == "sparse matching":
        return rematch(costs, ids(costs.n), np.zeros(costs.n), budget, rounds)
    if start == "auction":
        return match_on_table(costs, None, 1.0, budget)
    return (
        _densely(costs, budget) if start == "dense matching" else _by_levels(costs, budget, rounds)
    )


def _matching(costs: Costs, col: Ids, v: Floats) -> Matching:
    rows = ids(costs.n)
    matching = Matching(col, np.empty_like(col), costs.pairs(rows, col), v)
    matching.row[col] = rows
    return matching


def _duals(matching: Matching) -> Floats:
    return matching.cost - matching.v[matching.col]


def _densely(costs: Costs, budget: Budget) -> Matched:
    n, (matrix, unit, offset, error) = costs.n, costs.table(budget)
    if matrix.shape[1] < LANES:
        matrix = np.hstack([matrix, np.zeros((n, LANES - matrix.shape[1]))])
    matching = Matching(ids(n), ids(n), np.empty(n), np.empty(n))
    assign(matrix, matching, True, n * n)
    if error is None:
        return matching, None
    # The table was rounded, so the arcs that it cannot tell from tight ones are in doubt.
    matching = _matching(costs, matching.col, matching.v * unit + offset)
    doubtful = costs.ask(
        costs.scan(matching.v, matching.row), ids(n), _duals(matching) + error, LANES, budget
    )
    held = Arcs(ids(n), matching.col, matching.cost)
    pool = merge_arcs(held, costs.arcs(doubtful.row, doubtful.col), n, 64)
    return _settled(matching, pool, budget) or matching, pool


def match_on_table(costs: Costs, v: Floats | None, share: float, budget: Budget) -> Matched:
    """Match by an auction and shortest paths. `v` and `share` go to `auction_on_table`."""
    col, v, pool = auction_on_table(costs, v, share, budget)
    matching = _matching(costs, col, v)
    return _settled(matching, pool, budget) or matching, pool


def _by_levels(costs: Costs, budget: Budget, rounds: int) -> Matched:
    size, count = 2, costs.n // 2
    groups = Groups(size, np.full(size * count, 1 / size))
    smaller, lift = costs.grouped(groups, groups)
    coarse, _ = match(smaller, budget, route.coarse_rounds(costs.kind, costs.squared))
    col = ids(costs.n)
    col[: size * count] = (size * coarse.col[:, None] + ids(size)).ravel()
    if budget.expired():
        return _matching(costs, col, np.zeros(costs.n)), None
    return rematch(costs, col, lift(_duals(coarse), size * coarse.col, budget), budget, rounds)


def rematch(costs: Costs, col: Ids, v: Floats, budget: Budget, rounds: int = _ROUNDS) -> Matched:
    """Match from a guess at v. The arcs of the matching `col` keep the short lists feasible."""
    n, free, pool = costs.n, ids(costs.n), None
    matching = _matching(costs, col, v)
    fresh = costs.best_arcs(costs.scan(v, matching.row), free, budget)[0]
    for left in reversed(range(rounds)):
        if len(free) == 0 or budget.expired():
            break
        held = Arcs(free, matching.col[free], matching.cost[free])
        pool = merge_arcs(merge_arcs(held, fresh, n, 64), pool, n, 2 * costs.width)
        settled: Matching | None
        if costs.tied:
            col, v = matching.col, matching.v
            if len(free) == n:
                col, v, pool = auction_on_arcs(costs, pool, v, budget)
            settled = _pivoted(costs, col, v, pool, budget)
        elif route.needs_auction(n, len(free)):
            col, v, pool = auction_on_arcs(costs, pool, matching.v, budget)
            settled = _settled(_matching(costs, col, v), pool, budget)
        else:
            settled = _augmented(matching, pool, row_offsets(pool, n), free, budget)
        if settled is None:
            break
        matching = settled
        if left:
            free, fresh = _priced(costs, matching, budget)
    return matching, pool


def _pivoted(costs: Costs, col: Ids, v: Floats, pool: Arcs, budget: Budget) -> Matching:
    """Find the pool's best matching by pivots. Each shortest path would flood a tied region."""
    plan = Plan(ids(costs.n), col, np.ones(costs.n, np.int64))
    optimise(tree := tree_of(costs, plan, v), pool, budget, assignment=True)
    return _matching(costs, assigned_columns(tree), column_duals(tree))


def _priced(costs: Costs, matching: Matching, budget: Budget) -> tuple[Ids, Arcs]:
    """Find the rows that have a better arc than their own, and their most promising arcs."""
    n, v, held_v = costs.n, matching.v, matching.v[matching.col]
    u = matching.cost - held_v - 2.0**-44 * (np.abs(matching.cost) + np.abs(held_v))
    scan = costs.scan(v, matching.row)
    found = costs.ask(scan, ids(n), u, route.TIED_WIDTH if costs.tied else costs.width, budget)
    better = violated_arcs(costs.arcs(found.row, found.col), u, v)
    counts = np.bincount(better.row, minlength=n)
    few = where((counts > 0) & (counts < costs.width // 2))
    return where(counts), merge_arcs(costs.best_arcs(scan, few, budget)[0], better, n, 64)


def _settled(matching: Matching, pool: Arcs, budget: Budget) -> Matching | None:
    """Find the best matching on the pool, from one that is nearly so."""
    free, start = np.empty(len(matching.col), np.uint32), row_offsets(pool, len(matching.col))
    return _augmented(
        matching, pool, start, free[: find_unsettled(matching, pool, start, free)], budget
    )


def _augmented(
    matching: Matching, pool: Arcs, start: Ints, free: Ids, budget: Budget
) -> Matching | None:
    """Match `free` again in a copy, or give None if the pool or the time does not suffice."""
    matching = copied(matching)
    matching.row[matching.col[free]] = FREE
    # In spatial order, the columns left free would be swept ever further from the rows left free.
    free = free[np.argsort(free * np.uint32(2654435761))]
    return matching if match_free_rows(matching, pool, start, free, budget) else None


def match_free_rows(matching: Matching, pool: Arcs, start: Ints, free: Ids, budget: Budget) -> bool:
    """Add `free` to the matching by shortest paths. Tell whether the pool and the time sufficed."""
    search = empty_search(len(matching.row), len(pool.row))
    while len(free):
        done = augment(matching, pool, start, search, free, SLICE // 16)
        if done < 0 or budget.expired():
            return False
        free = free[done:]
    return True
