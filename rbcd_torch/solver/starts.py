"""Cold starts. The paper allows any feasible plan; a good one leaves the descent little to do."""

import numpy as np

from .arrays import ids
from .basis import Basis, plant, tree_arcs
from .budget import Budget
from .costs import Costs, Groups
from .descent import descend
from .kernels.jit import Floats, Ints
from .kernels.paths import Matching
from .kernels.plans import Plan
from .kernels.simplex import Arcs
from .matching import match
from .options import DEFAULTS
from .plans import Masses, greedy, refine, staircase
from .working_sets import NoDraws

_COARSEST = 128


def is_assignment(masses: Masses) -> bool:
    unit = masses.supply[0]
    return bool((masses.supply == unit).all() and (masses.demand == unit).all())


def sorted_start(costs: Costs, masses: Masses, budget: Budget) -> Basis:
    return Basis(costs, masses, plant(costs, staircase(*masses[:2])), None, budget)


def matched_start(
    costs: Costs, masses: Masses, matching: Matching, pool: Arcs | None, budget: Budget
) -> Basis:
    plan = Plan(ids(costs.n), matching.col, masses.supply)
    basis = Basis(costs, masses, plant(costs, plan, matching.v), pool, budget)
    return basis if costs.clustered else basis.relax()


def cold_start(costs: Costs, masses: Masses, budget: Budget) -> Basis:
    if min(costs.n, costs.m) == 1 or budget.expired():
        return sorted_start(costs, masses, budget)
    if is_assignment(masses):
        return matched_start(costs, masses, *match(costs, budget), budget)
    if costs.clustered and costs.n > _COARSEST:
        return _coarse_to_fine(costs, masses, budget)
    return _greedy_start(costs, masses, budget)


def _reduced_duals(costs: Costs, budget: Budget) -> Floats:
    """A v under which every column is some row's best."""
    rows, hint = ids(costs.n), np.zeros(costs.n, np.uint32)
    scan = costs.scan(np.zeros(costs.m), np.zeros(costs.m, np.uint32))
    u = costs.ask(scan, rows, np.full(costs.n, np.inf), 1, budget).least
    return costs.transform(rows, u, hint, budget)


def _greedy_start(costs: Costs, masses: Masses, budget: Budget) -> Basis:
    """Without neighbours to group: fill each row's best arcs, the most promising first."""
    v, partner = _reduced_duals(costs, budget), np.zeros(costs.m, np.uint32)
    for round_ in range(3 if costs.n > _COARSEST else 1):
        pool = costs.best(costs.scan(v, partner), ids(costs.n), budget)
        steps = 15 if costs.n > _COARSEST else 1
        v, promise = _balanced(pool, masses, v, 0.2 * 0.7**round_, steps)
        if budget.expired():
            break
    order = np.argsort(-promise)
    plan = greedy(pool.row[order], pool.col[order], masses)
    return Basis(costs, masses, plant(costs, plan, v), pool, budget).relax()


def _balanced(
    pool: Arcs, masses: Masses, v: Floats, blur: float, steps: int
) -> tuple[Floats, Floats]:
    """A better v, from over-relaxed Sinkhorn steps on the pool, and how full each arc then is.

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


def _grouped(mass: Ints, size: int) -> tuple[Groups, Ints, Ints]:
    """The groups, and the first member and the mass of each."""
    first = np.arange(0, len(mass), size)
    totals = np.add.reduceat(mass, first)
    return Groups(size, mass / np.repeat(totals, size)[: len(mass)]), first, totals


def _coarse_to_fine(costs: Costs, masses: Masses, budget: Budget) -> Basis:
    """Solve between pairs of neighbours. Their plan gives the start, and their duals the pool."""
    rows, first_row, supply = _grouped(masses.supply, 2)
    cols, first_col, demand = _grouped(masses.demand, 2 if 2 * costs.m > costs.n else 1)
    smaller, lift = costs.grouped(rows, cols)
    coarse = cold_start(smaller, Masses(supply, demand, masses.total), budget)
    if budget.expired():
        plan = refine(tree_arcs(coarse.tree, 1)[0], first_row, first_col, *masses[:2])
        return Basis(costs, masses, plant(costs, plan), None, budget)
    descend(coarse, NoDraws(), DEFAULTS, budget)
    plan = refine(coarse.plan, first_row, first_col, *masses[:2])
    target, source = np.zeros(smaller.n, np.uint32), np.zeros(costs.m, np.uint32)
    target[plan.row // 2], source[plan.col] = plan.col, plan.row
    v = lift(coarse.u, target, budget)
    pool = costs.best(costs.scan(v, source), ids(costs.n), budget)
    return Basis(costs, masses, plant(costs, plan, v), pool, budget).relax()
