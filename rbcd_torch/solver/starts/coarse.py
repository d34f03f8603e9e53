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
from ..costs.base import Costs, Lift, PricedCosts
from ..descent.basis import Basis
from ..descent.loop import descend
from ..descent.plans import Masses
from ..descent.spanning import basic_plan, tree_of
from ..descent.working_sets import NoDraws
from ..kernels.basis_tree import tree_arcs
from ..kernels.groups import form_groups, partners
from ..kernels.lanes import LANES
from ..kernels.plans import Plan, refine_plan
from ..kernels.small_plans import DenseStart, best_tree
from ..request import DEFAULTS
from .greedy import sinkhorn_start

#: Costs to this many points tell how far apart two neighbours are.
_LANDMARKS = 8


class Coarsening(NamedTuple):
    costs: PricedCosts  # The costs between the groups.
    lift: Lift
    first_row: Ints  # The first member of each group of rows.
    first_col: Ints
    supply: Any  # The masses of the groups.
    demand: Any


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
    n = costs.n - has_dummy_row
    m = costs.m - has_dummy_col
    single_rows = np.zeros(n // 2, bool)
    single_cols = np.zeros(m // 2 * groups_cols, bool)
    if single_share:
        block = partial(block_of, costs.pairs)
        single_rows = _are_far_apart(block, n, m, single_share)
        if groups_cols:
            single_cols = _are_far_apart(lambda j, i: block(i, j).T, m, n, single_share)
    rows, first_row, coarse_supply = form_groups(supply, single_rows)
    cols, first_col, coarse_demand = form_groups(demand, single_cols)
    coarse_costs, lift = costs.coarsen(rows, cols)
    return Coarsening(coarse_costs, lift, first_row, first_col, coarse_supply, coarse_demand)


def coarse_to_fine(
    costs: PricedCosts, masses: Masses, budget: Budget, start: Callable[..., Basis]
) -> Basis:
    """Solve the coarse problem, from the basis that `start` makes if it is large, and spread it."""
    level = coarsen(costs, masses.supply, masses.demand)
    is_small = route.solves_level_densely(level.costs.n, level.costs.m, level.costs.kind)
    if is_small and isinstance(level.costs, Costs):
        plan, u = _solve_densely(level.costs, np.append(level.supply, level.demand), budget)
        return spread_coarse_plan(costs, masses, level, plan, u, budget)
    coarse = start(level.costs, Masses(level.supply, level.demand, masses.total), budget)
    if not budget.expired():
        descend(coarse, NoDraws(), DEFAULTS, budget)
    return spread_coarse_plan(costs, masses, level, tree_arcs(coarse.tree, 1)[0], coarse.u, budget)


def _solve_densely(costs: Costs, units: Ints, budget: Budget) -> tuple[Plan, Floats]:
    """Give the best plan on the table of costs, and its u. A guess needs no proof."""
    n = costs.n
    m = costs.m
    table = costs.table(budget)
    width = -(-m // LANES) * LANES
    matrix = table.matrix
    if matrix.shape[1] != width or matrix.dtype != np.float64:
        matrix = np.zeros((n, width))
        matrix[:, :m] = table.matrix[:, :m]
    start = DenseStart(np.empty(n + m, np.uint32), np.zeros(width))
    start.v[m:] = -np.inf  # No row then chooses the padding.
    plan, _, _ = tree_arcs(best_tree(matrix, units, start, False), 1)
    v = start.v[:m] * table.unit + table.offset
    col = start.parent[:n] - np.uint32(n)
    return plan, costs.pairs(ids(n), col) - v.take(col)


def spread_coarse_plan(
    costs: PricedCosts,
    masses: Masses,
    level: Coarsening,
    coarse_plan: Plan,
    coarse_u: Floats,
    budget: Budget,
) -> Basis:
    """Start from the coarse problem's plan, with a pool of the best arcs under its duals.

    The duals are not read if the time is up.
    """
    plan = refine_plan(coarse_plan, level.first_row, level.first_col, masses.supply, masses.demand)
    if plan.mass.sum() < masses.total:  # Roundoff was dropped, and a light point may have lost all.
        plan = basic_plan(plan, costs, masses)
    if budget.expired():
        return Basis(costs, masses, tree_of(costs, plan), None, budget)
    col_of_group, partner = partners(plan, level.first_row, costs.n, costs.m)
    v = level.lift(coarse_u, col_of_group, budget)
    if not route.spreads_coarse_plan(costs.kind, any(costs.dummies)):
        return sinkhorn_start(costs, masses, v, partner, budget)
    pool, least = costs.best_arcs(costs.scan(v, partner), ids(costs.n), budget)
    basis = Basis(costs, masses, tree_of(costs, plan, v), pool, budget)
    return basis.skip_first_pricing(least, v)
