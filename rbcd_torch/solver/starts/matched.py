"""The start for two equally large, uniformly weighted clouds: a matching, built coarse to fine.

Each level guesses v from a problem of half the size, matches the rows over their best few arcs
under that guess, and prices the result. The rows that fail are matched again.
"""

from functools import partial

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, copied, ids
from ..._common.budget import SLICE, Budget
from .. import route
from ..costs.base import Costs, Groups, join
from ..descent.basis import Basis, plant
from ..descent.plans import Masses
from ..kernels.assignment import assign
from ..kernels.lanes import LANES
from ..kernels.paths import FREE, Matching, augment, empty_search, row_starts
from ..kernels.plans import Plan
from ..kernels.simplex import Arcs

_ROUNDS = 30  # Then the simplex, which cannot stall, takes over.


def matched_start(
    costs: Costs, masses: Masses, matching: Matching, pool: Arcs | None, budget: Budget
) -> Basis:
    plan = Plan(ids(costs.n), matching.col, masses.supply)
    basis = Basis(costs, masses, plant(costs, plan, matching.v), pool, budget)
    return basis if costs.clustered else basis.relax()


def match(costs: Costs, budget: Budget) -> tuple[Matching, Arcs | None]:
    """A perfect matching that is optimal or nearly so, and the arcs that were tried."""
    if route.start(costs.n, costs.m, True, costs.clustered, costs.kind) != "matching by levels":
        return _match_densely(costs, budget)
    half = costs.n // 2
    if costs.clustered:
        pairs = Groups(2, np.full(2 * half, 0.5))
        smaller, lift = costs.grouped(pairs, pairs)
    else:
        smaller, lift = costs.every_other(), partial(costs.transform, 2 * ids(half))
    coarse, _ = match(smaller, budget)
    col = ids(costs.n)
    col[: 2 * half] = (2 * coarse.col[:, None] + ids(2)).ravel()
    if budget.expired():
        return _matching(costs, col, np.zeros(costs.n)), None
    v = lift(coarse.cost - coarse.v[coarse.col], 2 * coarse.col, budget)
    return rematch(costs, col, v, budget)


def _matching(costs: Costs, col: Ids, v: Floats) -> Matching:
    rows = ids(costs.n)
    matching = Matching(col, np.empty_like(col), costs.pairs(rows, col), v)
    matching.row[col] = rows
    return matching


def _match_densely(costs: Costs, budget: Budget) -> tuple[Matching, Arcs | None]:
    n, done = costs.n, 0
    matrix, unit, offset = costs.table(budget)
    if matrix.shape[1] < LANES:
        matrix = np.hstack([matrix, np.zeros((n, LANES - matrix.shape[1]))])
    matching = Matching(ids(n), ids(n), np.empty(n), np.empty(n))
    while done < n:
        if budget.expired():
            return _matching(costs, ids(n), np.zeros(n)), None
        done = assign(matrix, matching, done, 16 * SLICE // n)
    if offset is None:
        return matching, None
    # The table was rounded, so the arcs that it cannot tell from tight ones are in doubt.
    matching = _matching(costs, matching.col, matching.v * unit + offset)
    u = matching.cost - matching.v[matching.col]
    doubtful = costs.ask(costs.scan(matching.v, matching.row), ids(n), u, LANES, budget)
    return matching, costs.arcs(doubtful.row, doubtful.col)


def rematch(costs: Costs, col: Ids, v: Floats, budget: Budget) -> tuple[Matching, Arcs | None]:
    """Match from a guess at v. The arcs of the matching `col` keep the short lists feasible."""
    n, free, pool = costs.n, ids(costs.n), None
    matching = _matching(costs, col, v)
    scan, start, violated = costs.scan(v, matching.row), np.empty(n + 1, np.int64), None
    for _ in range(_ROUNDS):
        if len(free) == 0 or budget.expired():
            break
        held = join(Arcs(free, matching.col[free], matching.cost[free]), violated, n, 64)
        fresh = join(held, costs.best(scan, free, budget), n, 64)
        pool = join(fresh, pool, n, 2 * costs.width)
        row_starts(pool.row, start)
        attempt = copied(matching)
        if not _augment(attempt, pool, start, free, budget):
            break
        matching, v = attempt, attempt.v
        scan = costs.scan(v, matching.row)
        held_v = v[matching.col]
        u = matching.cost - held_v - 2.0**-44 * (np.abs(matching.cost) + np.abs(held_v))
        free, violated, _ = costs.violations(scan, u, v, budget)
    return matching, pool


def _augment(matching: Matching, pool: Arcs, start: Ints, free: Ids, budget: Budget) -> bool:
    matching.row[matching.col[free]] = FREE
    # In spatial order, the columns left free would be swept ever further from the rows left free.
    free = free[np.argsort(free * np.uint32(2654435761))]
    search = empty_search(len(matching.row), len(pool.row))
    while len(free):
        done = augment(matching, pool, start, search, free, SLICE // 16)
        if done < 0 or budget.expired():
            return False
        free = free[done:]
    return True
