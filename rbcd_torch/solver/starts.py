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
