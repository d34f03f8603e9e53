"""The start for weighted points in k-d order: the optimal plan of a coarser problem, spread out.

The coarse problem's nodes are groups of two neighbours.
"""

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
    costs: PricedCosts  # The costs between the groups.
    lift: Lift
    first_row: Ints  # The first member of each group of rows.
    first_col: Ints


def _form_groups(mass: Any, size: int, has_dummy: bool) -> tuple[Groups, Ints]:
    """Group the real points, and give each group's first member. A dummy stays alone."""
    real_count = len(mass) - has_dummy
    first = np.arange(0, real_count, size, dtype=np.int64)
    if has_dummy:
        first = np.append(first, real_count)
    group_mass = np.repeat(np.add.reduceat(mass, first), size)
    return Groups(size, mass[:real_count] / group_mass[:real_count]), first


def coarsen(costs: PricedCosts, supply: Any, demand: Any) -> Coarsening:
    """Group the rows in twos, and the columns too unless they are far fewer than the rows."""
    has_dummy_row, has_dummy_col = costs.dummies
    col_group_size = 2 if 2 * costs.m > costs.n else 1
    rows, first_row = _form_groups(supply, 2, has_dummy_row)
    cols, first_col = _form_groups(demand, col_group_size, has_dummy_col)
    coarse_costs, lift = costs.coarsen(rows, cols)
    return Coarsening(coarse_costs, lift, first_row, first_col)


def coarse_to_fine(
    costs: PricedCosts, masses: Masses, budget: Budget, start: Callable[..., Basis]
) -> Basis:
    """Solve the coarse problem from the basis that `start` makes, and spread its plan."""
    coarsening = coarsen(costs, masses.supply, masses.demand)
    supply = np.add.reduceat(masses.supply, coarsening.first_row)
    demand = np.add.reduceat(masses.demand, coarsening.first_col)
    coarse = start(coarsening.costs, Masses(supply, demand, masses.total), budget)
    if not budget.expired():
        descend(coarse, NoDraws(), DEFAULTS, budget)
    return spread_coarse_plan(costs, masses, coarsening, coarse, budget)


def spread_coarse_plan(
    costs: PricedCosts, masses: Masses, coarsening: Coarsening, coarse: Basis, budget: Budget
) -> Basis:
    """Start from the coarse problem's plan, with a pool of the best arcs under its duals.

    `coarse` has been solved, unless the time is up.
    """
    coarse_costs, lift, first_row, first_col = coarsening
    coarse_plan, _, _ = tree_arcs(coarse.tree, 1)
    plan = refine_plan(coarse_plan, first_row, first_col, masses.supply, masses.demand)
    if plan.mass.sum() < masses.total:  # Roundoff was dropped, and a light point may have lost all.
        plan = basic_plan(plan, costs, masses)
    if budget.expired():
        return Basis(costs, masses, tree_of(costs, plan), None, budget)

    # The lift and the scan take hints: a column for each group of rows, and a row for each column.
    real_rows = costs.n - costs.dummies[0]
    group = np.where(plan.row < real_rows, plan.row // 2, coarse_costs.n - 1)
    col_of_group = np.zeros(coarse_costs.n, np.uint32)
    col_of_group[group] = plan.col
    partner = np.zeros(costs.m, np.uint32)
    partner[plan.col] = plan.row

    v = lift(coarse.u, col_of_group, budget)
    if not route.spreads_coarse_plan(costs.kind, any(costs.dummies)):
        return sinkhorn_start(costs, masses, v, partner, budget)
    pool, u = costs.best_arcs(costs.scan(v, partner), ids(costs.n), budget)
    return Basis(costs, masses, tree_of(costs, plan, v), pool, budget).skip_first_pricing(u, v)
