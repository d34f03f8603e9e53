"""The start for weighted points in cells: the optimal plan of a coarser problem, spread out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Ints, ids
from ..._common.budget import Budget
from .. import route
from ..costs.base import Groups, Lift, PricedCosts
from ..descent.basis import Basis
from ..descent.loop import descend
from ..descent.plans import Masses, refine_plan
from ..descent.spanning import basic_plan, tree_arcs, tree_of
from ..descent.working_sets import NoDraws
from ..options import DEFAULTS
from .greedy import sinkhorn_start


class Coarsening(NamedTuple):
    """It has the costs between pairs of neighbours, and the first member of each pair."""

    costs: PricedCosts
    lift: Lift
    first_row: Ints
    first_col: Ints


def _grouped(mass: Any, size: int, has_dummy: bool) -> tuple[Groups, Ints]:
    """Group the real points, and give each group's first member. A dummy stays alone."""
    real = len(mass) - has_dummy
    first = np.append(np.arange(0, real, size), np.arange(real, len(mass)))
    return Groups(size, mass[:real] / np.repeat(np.add.reduceat(mass, first), size)[:real]), first


def coarsen(costs: PricedCosts, supply: Any, demand: Any) -> Coarsening:
    rows, first_row = _grouped(supply, 2, costs.dummies[0])
    cols, first_col = _grouped(demand, 2 if 2 * costs.m > costs.n else 1, costs.dummies[1])
    return Coarsening(*costs.grouped(rows, cols), first_row, first_col)


def coarse_to_fine(
    costs: PricedCosts, masses: Masses, budget: Budget, start: Callable[..., Basis]
) -> Basis:
    """Solve between pairs of neighbours. Their plan gives the start, and their duals the pool."""
    smaller, _, *firsts = step = coarsen(costs, masses.supply, masses.demand)
    supply, demand = map(np.add.reduceat, masses[:2], firsts)
    coarse = start(smaller, Masses(supply, demand, masses.total), budget)
    if not budget.expired():
        descend(coarse, NoDraws(), DEFAULTS, budget)
    return spread_coarse_plan(costs, masses, step, coarse, budget)


def spread_coarse_plan(
    costs: PricedCosts, masses: Masses, step: Coarsening, coarse: Basis, budget: Budget
) -> Basis:
    """Start from a coarse problem that has been solved, unless the time is up."""
    smaller, lift, first_row, first_col = step
    plan = refine_plan(
        tree_arcs(coarse.tree, 1)[0], first_row, first_col, masses.supply, masses.demand
    )
    if plan.mass.sum() < masses.total:  # Roundoff was dropped, and a light point may have lost all.
        plan = basic_plan(plan, costs, masses)
    if budget.expired():
        return Basis(costs, masses, tree_of(costs, plan), None, budget)
    target, source = np.zeros(smaller.n, np.uint32), np.zeros(costs.m, np.uint32)
    group = np.where(plan.row < costs.n - costs.dummies[0], plan.row // 2, smaller.n - 1)
    target[group], source[plan.col] = plan.col, plan.row
    v = lift(coarse.u, target, budget)
    if not route.spreads_coarse_plan(costs.kind, any(costs.dummies)):
        return sinkhorn_start(costs, masses, v, source, budget)
    pool, u = costs.best_arcs(costs.scan(v, source), ids(costs.n), budget)
    return Basis(costs, masses, tree_of(costs, plan, v), pool, budget).priced_under(u, v)
