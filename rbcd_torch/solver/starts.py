"""Cold starts. The paper allows any feasible plan; a good one leaves the descent little to do."""

import numpy as np

from .basis import Basis, plant
from .budget import Budget
from .clouds import LOW_DIMENSION, CloudCosts, cloud_costs
from .costs import Costs, ids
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
    return Basis(costs, masses, plant(costs, plan, matching.v), pool, budget)


def cold_start(costs: Costs, masses: Masses, budget: Budget) -> Basis:
    if min(costs.n, costs.m) == 1 or budget.expired():
        return sorted_start(costs, masses, budget)
    if is_assignment(masses):
        return matched_start(costs, masses, *match(costs, budget), budget)
    if isinstance(costs, CloudCosts) and costs.x.shape[1] <= LOW_DIMENSION and costs.n > _COARSEST:
        return _coarse_to_fine(costs, masses, budget)
    return greedy_start(costs, masses, _reduced_duals(costs, budget), budget)


def _reduced_duals(costs: Costs, budget: Budget) -> Floats:
    """A v under which every column is some row's best."""
    rows, hint = ids(costs.n), np.zeros(costs.n, np.uint32)
    scan = costs.scan(np.zeros(costs.m), np.zeros(costs.m, np.uint32))
    u = costs.ask(scan, rows, np.full(costs.n, np.inf), 1, budget).least
    return costs.transform(rows, u, hint, budget)


def greedy_start(costs: Costs, masses: Masses, v: Floats, budget: Budget) -> Basis:
    """Give every row its first choice under `v`, then its second, and so on."""
    partner = (np.arange(costs.m) * costs.n // costs.m).astype(np.uint32)
    pool = costs.best(costs.scan(v, partner), ids(costs.n), budget)
    choice = np.arange(len(pool.row)) - np.searchsorted(pool.row, ids(costs.n))[pool.row]
    order = np.argsort(choice.astype(np.uint8), kind="stable")
    plan = greedy(pool.row[order], pool.col[order], masses)
    return Basis(costs, masses, plant(costs, plan, v), pool, budget).relax()


def _clusters(points: Floats, mass: Ints, size: int) -> tuple[Ints, Floats, Ints]:
    """Runs of the k-d order: the first member, the centroid and the mass of each."""
    first = np.arange(0, len(mass), size)
    totals = np.add.reduceat(mass, first)
    shares = mass / np.repeat(totals, size)[: len(mass)]
    return first, np.add.reduceat(points * shares[:, None], first), totals


def _coarse_to_fine(costs: CloudCosts, masses: Masses, budget: Budget) -> Basis:
    """Solve between clusters. Their plan gives the start, and their duals choose the pool."""
    first_row, x, supply = _clusters(costs.x, masses.supply, F)
    first_col, y, demand = _clusters(costs.y, masses.demand, F if F * costs.m > costs.n else 1)
    coarse = cold_start(cloud_costs(x, y, costs.metric), Masses(supply, demand, masses.total), budget)
    descend(coarse, NoDraws(), DEFAULTS, budget)
    plan = refine(coarse.plan, first_row, first_col, masses.supply, masses.demand)
    target, source = np.zeros(len(x), np.uint32), np.zeros(costs.m, np.uint32)
    target[plan.row // F], source[plan.col] = plan.col, plan.row
    v = costs.transform_from(x, coarse.u, target, budget)
    pool = costs.best(costs.scan(v, source), ids(costs.n), budget)
    return Basis(costs, masses, plant(costs, plan, v), pool, budget).relax()
F=2
