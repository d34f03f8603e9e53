"""The start for weighted points in k-d order: the optimal plan of a coarser problem, spread out.

The coarse problem's nodes are groups of two neighbours, or single points.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, block_of, golden_ids, ids
from ..._common.budget import Budget
from .. import route
from ..costs.base import Groups, Lift, PricedCosts
from ..descent.basis import Basis
from ..descent.loop import descend
from ..descent.plans import Masses, refine_plan
from ..descent.spanning import basic_plan, tree_arcs, tree_of
from ..descent.working_sets import NoDraws
from ..request import DEFAULTS
from .greedy import sinkhorn_start

#: Costs to this many points tell how far apart two neighbours are.
_LANDMARKS = 8


class Coarsening(NamedTuple):
    costs: PricedCosts  # The costs between the groups.
    lift: Lift
    first_row: Ints  # The first member of each group of rows.
    first_col: Ints


def _form_groups(mass: Any, is_single: Any, has_dummy: bool) -> tuple[Groups, Ints]:
    """Group the real points in twos, and give each group's first member. A dummy stays alone.

    `is_single` tells for each two points, or for all, whether they stay alone too.
    """
    real_count = len(mass) - has_dummy
    begins_group = np.ones(len(mass), bool)
    begins_group[1:real_count:2] = is_single
    first = np.flatnonzero(begins_group).astype(np.int64)
    real_first = first[: len(first) - has_dummy]
    last = np.append(real_first[1:], real_count) - 1
    share = mass[last] / (mass[real_first] + mass[last]) * (last > real_first)
    return Groups(real_first.astype(np.uint32), last.astype(np.uint32), share), first


def _are_far_apart(
    block: Callable[[Ids, Ids], Floats], count: int, others: int, share: float
) -> Any:
    """Mark this share of the twos among `count` points: those whose two points differ most.

    The measure is how much the difference of their costs varies between a few `others`.
    """
    costs = block(ids(count // 2 * 2), golden_ids(_LANDMARKS, others))
    separation = np.ptp(costs[::2] - costs[1::2], axis=1)
    return separation > np.quantile(separation, 1 - share)


def coarsen(costs: PricedCosts, supply: Any, demand: Any, single_share: float = 0) -> Coarsening:
    """Group the rows in twos, and the columns too unless they are far fewer than the rows.

    This share of the twos is not grouped: those that lie furthest apart.
    """
    has_dummy_row, has_dummy_col = costs.dummies
    groups_cols = 2 * costs.m > costs.n
    single_rows: Any = False
    single_cols: Any = not groups_cols
    if single_share:
        block = partial(block_of, costs.pairs)
        single_rows = _are_far_apart(block, costs.n, costs.m, single_share)
        if groups_cols:
            single_cols = _are_far_apart(lambda j, i: block(i, j).T, costs.m, costs.n, single_share)
    rows, first_row = _form_groups(supply, single_rows, has_dummy_row)
    cols, first_col = _form_groups(demand, single_cols, has_dummy_col)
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
    group = np.repeat(ids(coarse_costs.n), np.diff(first_row, append=costs.n))[plan.row]
    col_of_group = np.zeros(coarse_costs.n, np.uint32)
    col_of_group[group] = plan.col
    partner = np.zeros(costs.m, np.uint32)
    partner[plan.col] = plan.row

    v = lift(coarse.u, col_of_group, budget)
    if not route.spreads_coarse_plan(costs.kind, any(costs.dummies)):
        return sinkhorn_start(costs, masses, v, partner, budget)
    pool, u = costs.best_arcs(costs.scan(v, partner), ids(costs.n), budget)
    return Basis(costs, masses, tree_of(costs, plan, v), pool, budget).skip_first_pricing(u, v)
