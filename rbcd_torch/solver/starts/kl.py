"""Starts under KL penalties: guess the marginals, take a balanced start for those, and fit it."""

import dataclasses

import numpy as np
import scipy.sparse

from ..._common.arrays import Floats, Ints, ids, sums_by
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs, PricedCosts
from ..descent.basis import Basis
from ..descent.kl_basis import KLBasis
from ..descent.loop import descend
from ..descent.plans import Masses
from ..descent.working_sets import NoDraws
from ..kernels.basis_tree import tree_arcs
from ..kernels.log_masses import whole_units
from ..kernels.rebalance import KLPenalties
from ..kernels.simplex import count_improving
from ..kernels.tolerances import TINY
from ..problem.base import Problem, masses_of
from ..problem.layout import Layout
from ..problem.user_plans import check_plan
from ..request import DEFAULTS, Options
from ..solution import Solution
from .coarse import coarsen, spread_coarse_plan
from .cold import cold_start
from .user_plan import start_from_plan
from .warm import Warm, has_old_samples, has_old_support, tree_with_new_costs


def kl_start(
    problem: Problem,
    rates: Floats,
    options: Options,
    budget: Budget,
    warm: Warm | None,
    sketch: Floats | None,
) -> tuple[Layout, KLBasis]:
    """Take the first start that applies: a warm one, then the user's, then a cold one.

    `rates` has 1 / ρ for the user's rows, and for the columns.
    """
    if warm is not None and not _has_old_points(problem, warm, sketch):
        warm = None
    layout = warm.layout if warm else problem.layout(budget)
    costs = problem.costs(layout, budget.room)
    terms = _terms_of_nodes(problem, layout, rates)
    basis = None
    if warm is not None:
        basis = _warm_basis(costs, warm, budget)
    if basis is None and options.names_start and not isinstance(options.init, Solution | str):
        basis = _basis_of_plan(problem, layout, costs, options.init, budget)
    if basis is None:
        return layout, _cold_kl_start(costs, terms, budget)
    return layout, _fit_marginals(basis, terms, budget)


def _has_old_points(problem: Problem, warm: Warm, sketch: Floats | None) -> bool:
    if sketch is None:
        return False
    return has_old_samples(problem, warm, sketch) and has_old_support(problem, warm.layout)


def _terms_of_nodes(problem: Problem, layout: Layout, rates: Floats) -> KLPenalties:
    sides = zip(layout.sides, layout.orient(*problem.weights), strict=True)
    weights = [sums_by(side.node_of_atom, given[side.atoms], 0) for side, given in sides]
    log_weights = np.concatenate([_log_shares(side) for side in weights])
    row_rate, col_rate = layout.orient(*rates)
    return KLPenalties(log_weights, float(row_rate), float(col_rate))


def _log_shares(weights: Floats) -> Floats:
    """Give the logarithm of each weight over their total, even where that quotient underflows."""
    total = weights.sum()
    shares = weights / total
    return np.log(shares, out=np.log(weights) - np.log(total), where=shares > TINY)


def _warm_basis(costs: PricedCosts, warm: Warm, budget: Budget) -> Basis | None:
    """Go on from the old tree, unless too many of the old pool's arcs improve on it."""
    if warm.pool is None:
        return None
    tree = tree_with_new_costs(warm.tree, costs)
    pool = costs.arcs(*warm.pool)
    if count_improving(tree, pool) > route.STALE * len(pool.row):
        return None
    return Basis(costs, warm.layout.masses, tree, pool, budget).name_start("warm")


def _basis_of_plan(
    problem: Problem, layout: Layout, costs: PricedCosts, init: object, budget: Budget
) -> Basis | None:
    """Start from the user's plan, under its own marginals. A plan of zeros is no start."""
    plan = scipy.sparse.coo_array(check_plan("init", init, (problem.n, problem.m)))
    total = plan.sum()
    if not total:
        return None
    # Each point with weight needs some mass, and the others can have none.
    row_shares, col_shares = problem.shares
    a = (plan.sum(axis=1) + 1e-9 * total * row_shares) * (row_shares > 0)
    b = (plan.sum(axis=0) + 1e-9 * total * col_shares) * (col_shares > 0)
    rows, cols = (
        side._replace(mass=masses_of(weights, side.atoms, layout.total))
        for side, weights in zip(layout.sides, layout.orient(a, b), strict=True)
    )
    layout = layout._replace(rows=rows, cols=cols)
    return start_from_plan(problem.with_weights(a, b), layout, costs, plan, total, budget)


def _fit_marginals(basis: Basis, terms: KLPenalties, budget: Budget) -> KLBasis:
    fitted = KLBasis(basis.costs, terms, basis.pivot_on_pool().tree, basis.pool, budget)
    return fitted.name_start(basis.start).balance()


def _cold_kl_start(costs: PricedCosts, terms: KLPenalties, budget: Budget) -> KLBasis:
    """Take the marginals from a coarser problem, or from each point's nearest neighbour."""
    start = route.start(costs.n, costs.m, False, costs.clustered, costs.kind)
    if start != "coarse to fine" or budget.expired():
        assert isinstance(costs, Costs)
        basis = cold_start(costs, _masses_from_neighbours(costs, terms, budget), budget)
        return _fit_marginals(basis, terms, budget)
    a, b = np.split(np.exp(np.maximum(terms.log_weights, -600)), [costs.n])
    single_share, gap = route.kl_level(costs.n)
    level = coarsen(costs, a, b, single_share)
    coarse_terms = terms._replace(log_weights=np.log(np.append(level.supply, level.demand)))
    coarse = _cold_kl_start(level.costs, coarse_terms, budget)
    descend(coarse, NoDraws(), dataclasses.replace(DEFAULTS, rtol=gap), budget)
    supply = _share_units(coarse.masses.supply, a, level.first_row)
    demand = _share_units(coarse.masses.demand, b, level.first_col)
    masses = Masses(supply, demand, coarse.masses.total)
    plan, _, _ = tree_arcs(coarse.tree, 1)
    basis = spread_coarse_plan(costs, masses, level, plan, coarse.u, budget)
    return _fit_marginals(basis.name_start(start), terms, budget)


def _masses_from_neighbours(costs: Costs, terms: KLPenalties, budget: Budget) -> Masses:
    """Give each point the mass that it would ship to its nearest neighbour, were they alone."""
    joint_rate = 0.0
    if terms.row_rate and terms.col_rate:
        joint_rate = 1 / (1 / terms.row_rate + 1 / terms.col_rate)
    no_partners = np.zeros(max(costs.n, costs.m), np.uint32)
    row_costs = costs.row_minima(np.zeros(costs.m), no_partners[: costs.m], budget)
    col_costs = costs.c_transform(ids(costs.n), np.zeros(costs.n), no_partners[: costs.n], budget)
    log_masses = terms.log_weights - joint_rate * np.append(row_costs, col_costs)
    supply = whole_units(log_masses[: costs.n])
    demand = whole_units(log_masses[costs.n :])
    demand[demand.argmax()] += supply.sum() - demand.sum()
    return Masses(supply, demand, int(supply.sum()))


def _share_units(group_units: Ints, weights: Floats, first_members: Ints) -> Ints:
    """Share each group's units between its one or two members, by weight."""
    units = np.empty(len(weights), np.int64)
    units[first_members] = group_units
    is_pair = np.diff(first_members, append=len(weights)) == 2
    first = first_members[is_pair]
    pair_units = group_units[is_pair]
    share = weights[first] / (weights[first] + weights[first + 1])
    units[first] = np.clip((pair_units * share).astype(np.int64), 1, pair_units - 1)
    units[first + 1] = pair_units - units[first]
    return units
