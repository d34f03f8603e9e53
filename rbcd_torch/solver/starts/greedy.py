"""The start for weighted points that have no neighbours to group."""

import numpy as np

from ..._common.arrays import Floats, concatenated, ids, take
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs
from ..costs.dummies import DummyCosts
from ..descent.basis import Basis
from ..descent.plans import Masses, greedy
from ..descent.spanning import tree_of
from ..kernels.tree import Arcs


def _reduced_duals(costs: Costs, budget: Budget) -> Floats:
    """Find a v under which every column is some row's best."""
    u = costs.least(np.zeros(costs.m), np.zeros(costs.m, np.uint32), budget)
    return costs.transform(ids(costs.n), u, np.zeros(costs.n, np.uint32), budget)


def greedy_start(costs: Costs, masses: Masses, budget: Budget) -> Basis:
    """Fill each row's best arcs, the most promising first."""
    v, partner = _reduced_duals(costs, budget), np.zeros(costs.m, np.uint32)
    rounds, steps = route.sinkhorn_effort(costs.n)
    for round_ in range(rounds):
        pool, _ = costs.best(costs.scan(v, partner), ids(costs.n), budget)
        v, promise = _balanced(pool, masses, v, 0.2 * 0.7**round_, steps)
        if budget.expired():
            break
    order = np.argsort(-promise)
    plan = greedy(pool.row[order], pool.col[order], masses)
    return Basis(costs, masses, tree_of(costs, plan, v), pool, budget).relax()


def partial_start(costs: DummyCosts, masses: Masses, budget: Budget) -> Basis:
    """Fill the dummies from the loneliest points, and then the cheapest arcs."""
    real, v, hint = costs.real, np.zeros(costs.m), np.full(costs.m, costs.real.n, np.uint32)
    pool, _ = costs.best(costs.scan(v, hint), ids(costs.n), budget)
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
    return Basis(costs, masses, tree_of(costs, greedy(row, col, masses), v), pool, budget).relax()


def _balanced(
    pool: Arcs, masses: Masses, v: Floats, blur: float, steps: int
) -> tuple[Floats, Floats]:
    """Improve v by over-relaxed Sinkhorn steps on the pool, and tell how full each arc then is.

    Every row has equally many arcs, best first. `blur` is relative to their typical spread.
    """
    supply, demand = masses.supply / masses.total, masses.demand / masses.total
    col = pool.col.astype(np.intp).reshape(len(supply), -1)
    excess = pool.cost.reshape(col.shape) - v[col]
    excess = excess - excess.min(1, keepdims=True)
    epsilon = max(blur * float(np.median(excess[:, -1])), 1e-300)
    gibbs, scaling = np.exp(-np.minimum(excess, 50 * epsilon) / epsilon), np.ones(len(demand))
    for _ in range(steps):
        flow = gibbs * scaling[col]
        flow *= (supply / flow.sum(1))[:, None]
        received = np.bincount(col.ravel(), flow.ravel(), len(demand)) + 1e-3 * demand
        scaling = np.clip(scaling * (demand / received) ** 1.3, 1e-3, 1e3)
    return v + epsilon * np.log(scaling), (flow / np.minimum(supply[:, None], demand[col])).ravel()
