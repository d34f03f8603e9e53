"""The starts for weighted points that have no close neighbours."""

import numpy as np

from ..._common.arrays import Floats, Ids, concatenated, ids, take
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs, PricedCosts, row_offsets
from ..costs.dummies import DummyCosts
from ..descent.basis import Basis
from ..descent.plans import Masses, greedy_plan
from ..descent.spanning import basic_plan, tree_of
from ..kernels.plans import Plan
from ..kernels.pools import spread_rows
from ..kernels.tree import Arcs

#: An arc of a Sinkhorn plan that is less full than this is left out.
_FAINT = 0.02


def _reduced_duals(costs: Costs, budget: Budget) -> Floats:
    """Find a v under which every column is some row's best."""
    u = costs.row_minima(np.zeros(costs.m), np.zeros(costs.m, np.uint32), budget)
    return costs.c_transform(ids(costs.n), u, np.zeros(costs.n, np.uint32), budget)


def greedy_start(costs: Costs, masses: Masses, budget: Budget) -> Basis:
    """Start from the duals that reducing the rows and the columns gives."""
    v = _reduced_duals(costs, budget)
    return sinkhorn_start(costs, masses, v, np.zeros(costs.m, np.uint32), budget)


def sinkhorn_start(
    costs: PricedCosts, masses: Masses, v: Floats, partner: Ids, budget: Budget
) -> Basis:
    """Improve a guess at v by Sinkhorn steps on each row's best arcs, and round their plan.

    Cancelling the cycles of that blurred plan leaves far fewer pivots than filling its arcs does.
    """
    for blur, steps in route.sinkhorn_rounds(costs.n):
        pool, _ = costs.best_arcs(costs.scan(v, partner), ids(costs.n), budget)
        v, fullness = _balanced(pool, masses, v, blur, steps)
        if budget.expired():
            break
    order = np.argsort(-fullness)
    row, col, fullness = pool.row[order], pool.col[order], fullness[order]
    room = np.minimum(masses.supply[row], masses.demand[col])
    mass = (np.where(fullness > _FAINT, fullness.clip(0, 1), 0) * room).astype(np.int64)
    plan = basic_plan(Plan(row, col, mass), costs, masses)
    return Basis(costs, masses, tree_of(costs, plan, v), pool, budget).relax()


def partial_start(costs: DummyCosts, masses: Masses, budget: Budget) -> Basis:
    """Fill the dummies from the loneliest points, and then the cheapest arcs."""
    real, v, hint = costs.real, np.zeros(costs.m), np.full(costs.m, costs.real.n, np.uint32)
    pool, _ = costs.best_arcs(costs.scan(v, hint), ids(costs.n), budget)
    near = take(pool, (pool.row < real.n) & (pool.col < real.m))
    near, parts = take(near, np.argsort(near.cost)), []
    for side, count in enumerate((real.n, real.m)):
        if costs.dummies[1 - side]:
            nearest = np.full(count, np.inf)
            nearest[(near.row, near.col)[side][::-1]] = near.cost[::-1]
            lonely = np.argsort(-nearest).astype(np.uint32)
            ends = lonely, np.full(count, (real.m, real.n)[side], np.uint32)
            parts.append(Arcs(ends[side], ends[1 - side], np.zeros(count)))
    row, col, _ = concatenated([*parts, near])
    return Basis(
        costs, masses, tree_of(costs, greedy_plan(row, col, masses), v), pool, budget
    ).relax()


def _balanced(
    pool: Arcs, masses: Masses, v: Floats, blur: float, steps: int
) -> tuple[Floats, Floats]:
    """Improve v by over-relaxed Sinkhorn steps on the pool, and tell how full each arc then is.

    Each row's arcs come best first. `blur` is relative to their typical spread.
    """
    if len(pool.row) == 0:
        return v, np.empty(0)
    supply, demand = masses.supply / masses.total, masses.demand / masses.total
    first, excess = np.flatnonzero(np.diff(pool.row, prepend=-1)), pool.cost - v.take(pool.col)
    counts = np.diff(first, append=len(excess))
    excess -= np.repeat(np.minimum.reduceat(excess, first), counts)
    epsilon = max(blur * float(np.median(excess[first + counts - 1])), 1e-300)
    gibbs, scaling = np.exp(-np.minimum(excess, 50 * epsilon) / epsilon), np.ones(len(demand))
    start, flow = row_offsets(pool, len(supply)), np.empty(len(gibbs))
    for _ in range(steps):
        received = 1e-3 * demand
        spread_rows(pool.col, start, gibbs, supply, scaling, flow, received)
        scaling = np.clip(scaling * (demand / received) ** 1.3, 1e-3, 1e3)
    room = np.minimum(supply.take(pool.row), demand.take(pool.col))
    return v + epsilon * np.log(scaling), flow / room
