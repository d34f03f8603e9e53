"""The starts for weighted points that are too few, or too scattered, for a coarser problem."""

import numpy as np

from ..._common.arrays import Floats, Ids, concatenated, ids, take
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs, PricedCosts
from ..costs.dummies import DummyCosts
from ..descent.basis import Basis
from ..descent.plans import Masses, greedy_plan
from ..descent.spanning import basic_plan, tree_of
from ..kernels.basis_tree import Arcs
from ..kernels.plans import Plan
from ..kernels.pools import row_offsets, spread_rows
from ..kernels.tolerances import TINY

#: An arc's *fullness* is its flow over the smaller mass of its two ends. A Sinkhorn plan's arc of
#: less fullness than this begins without flow.
_LEAST_FULLNESS = 0.02
#: Each Sinkhorn step raises its correction to this power, which speeds up convergence.
_OVER_RELAXATION = 1.3


def greedy_start(costs: Costs, masses: Masses, budget: Budget) -> Basis:
    """Guess v by taking off each row's least cost, and then each column's."""
    no_partner = np.zeros(costs.m, np.uint32)
    u = costs.row_minima(np.zeros(costs.m), no_partner, budget)
    v = costs.c_transform(ids(costs.n), u, np.zeros(costs.n, np.uint32), budget)
    return sinkhorn_start(costs, masses, v, no_partner, budget)


def sinkhorn_start(
    costs: PricedCosts, masses: Masses, v: Floats, partner: Ids, budget: Budget
) -> Basis:
    """Improve a guess at v by Sinkhorn steps on each row's best arcs, and round their plan.

    To cancel that plan's cycles leaves far fewer pivots than to fill its arcs greedily.
    """
    for blur, steps in route.sinkhorn_rounds(costs.n):
        pool, _ = costs.best_arcs(costs.scan(v, partner), ids(costs.n), budget)
        v, fullness = _run_sinkhorn(pool, masses, v, blur, steps)
        if budget.expired():
            break
    fullest_first = np.argsort(-fullness)
    row = pool.row[fullest_first]
    col = pool.col[fullest_first]
    fullness = fullness[fullest_first]
    fullness = np.where(fullness > _LEAST_FULLNESS, fullness.clip(0, 1), 0)
    capacity = np.minimum(masses.supply[row], masses.demand[col])
    flow = (fullness * capacity).astype(np.int64)
    plan = basic_plan(Plan(row, col, flow), costs, masses)
    return Basis(costs, masses, tree_of(costs, plan, v), pool, budget).pivot_on_pool()


def _run_sinkhorn(
    pool: Arcs, masses: Masses, v: Floats, blur: float, steps: int
) -> tuple[Floats, Floats]:
    """Improve v by Sinkhorn steps on the pool, and give each arc's fullness under their plan.

    A row shares its supply in proportion to `exp(-(cost - v) / epsilon) * scaling`. Its arcs come
    best first, and epsilon is `blur` times the reduced cost of a typical row's last arc.
    """
    if len(pool.row) == 0:
        return v, np.empty(0)
    a = masses.supply / masses.total
    b = masses.demand / masses.total
    first_arc = np.flatnonzero(np.diff(pool.row, prepend=-1))
    arc_counts = np.diff(first_arc, append=len(pool.row))
    last_arc = first_arc + arc_counts - 1
    reduced = pool.cost - v.take(pool.col)
    reduced -= np.repeat(np.minimum.reduceat(reduced, first_arc), arc_counts)
    epsilon = max(blur * float(np.median(reduced[last_arc])), TINY)
    gibbs = np.exp(-np.minimum(reduced, 50 * epsilon) / epsilon)

    offsets = row_offsets(pool, len(a))
    scaling = np.ones(len(b))
    flow = np.empty(len(gibbs))
    for _ in range(steps):
        # The pool may be unable to serve a column. The two limits keep its scaling finite.
        received = 1e-3 * b
        spread_rows(pool.col, offsets, gibbs, a, scaling, flow, received)
        scaling = np.clip(scaling * (b / received) ** _OVER_RELAXATION, 1e-3, 1e3)
    capacity = np.minimum(a.take(pool.row), b.take(pool.col))
    return v + epsilon * np.log(scaling), flow / capacity


def partial_start(costs: DummyCosts, masses: Masses, budget: Budget) -> Basis:
    """Fill each dummy from the points farthest from the other side, and then the cheapest arcs."""
    n = costs.real.n
    m = costs.real.m
    v = np.zeros(costs.m)
    no_partner = np.full(costs.m, n, np.uint32)
    pool, _ = costs.best_arcs(costs.scan(v, no_partner), ids(costs.n), budget)
    real_arcs = take(pool, (pool.row < n) & (pool.col < m))
    real_arcs = take(real_arcs, np.argsort(real_arcs.cost))
    has_dummy_row, has_dummy_col = costs.dummies
    dummy_arcs = []  # Only their order matters, so their costs are left at zero.
    if has_dummy_col:
        rows = _farthest_first(real_arcs.row, real_arcs.cost, n)
        dummy_arcs.append(Arcs(rows, np.full(n, m, np.uint32), np.zeros(n)))
    if has_dummy_row:
        cols = _farthest_first(real_arcs.col, real_arcs.cost, m)
        dummy_arcs.append(Arcs(np.full(m, n, np.uint32), cols, np.zeros(m)))
    row, col, _ = concatenated([*dummy_arcs, real_arcs])
    plan = greedy_plan(row, col, masses)
    return Basis(costs, masses, tree_of(costs, plan, v), pool, budget).pivot_on_pool()


def _farthest_first(point: Ids, cost: Floats, count: int) -> Ids:
    """Order `count` points by falling cost of their cheapest arc. The arcs come cheapest first."""
    least_cost = np.full(count, np.inf)
    least_cost[point[::-1]] = cost[::-1]  # Of several writes to one point, the last one counts.
    return np.argsort(-least_cost).astype(np.uint32)
