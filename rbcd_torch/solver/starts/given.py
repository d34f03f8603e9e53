"""Starts from a plan that the user names or passes."""

import numpy as np

from ..._common.arrays import ids
from ..._common.budget import Budget
from .. import route
from ..costs.base import PricedCosts
from ..descent.basis import Basis
from ..descent.plans import product_parts, split_plan
from ..descent.spanning import basic_plan, cancel_cycles, tree_of
from ..kernels.simplex import count_improving
from ..problem.base import Problem
from ..problem.layout import Layout
from ..problem.user_plans import read_plan
from ..solution import Solution


def given_start(
    problem: Problem, layout: Layout, costs: PricedCosts, init: object, total: float, budget: Budget
) -> Basis:
    """Start from `init`, which is "product" or a plan whose mass is about `total`."""
    masses = layout.masses
    if isinstance(init, str):
        parts = product_parts(masses)
    else:
        parts = split_plan(read_plan(init, problem, layout, total))
    plan = basic_plan(cancel_cycles(parts, costs, budget), costs, masses)
    return Basis(costs, masses, tree_of(costs, plan), None, budget).begun_by("given")


def stored_start(
    problem: Problem, layout: Layout, costs: PricedCosts, stored: Solution, budget: Budget
) -> Basis | None:
    """Rebuild a warm start from a solution's plan and duals, which are all that a pickle keeps."""
    plan, n, m = stored.plan, problem.n, problem.m
    if problem.is_small_assignment or layout.monotone or plan.shape != (n, m) or plan.nnz >= n + m:
        return None
    total, (a, b) = plan.sum(), problem.shares
    moved = np.abs(plan.sum(axis=1) / total - a).sum() + np.abs(plan.sum(axis=0) / total - b).sum()
    if not moved <= route.REWEIGHED or problem.length != 1:
        return None
    v = layout.orient(stored.u, stored.v)[1][layout.cols.nodes]
    if not np.abs(v).max() < 1e200:  # As for a point that had no weight, and was far away.
        return None
    start = read_plan(plan, problem, layout, total)
    if moved < 1e-12:  # Rounding must not join the parts of an assignment.
        unit = layout.masses.supply[0]
        start.mass[np.abs(start.mass - unit) < unit >> 40] = unit
    tree = tree_of(costs, basic_plan(start, costs, layout.masses), v)
    partner = np.zeros(costs.m, np.uint32)
    partner[start.col] = start.row
    pool, _ = costs.best_arcs(costs.scan(v, partner), ids(costs.n), budget)
    if count_improving(tree, pool) > route.STALE * len(pool.row):
        return None
    return Basis(costs, layout.masses, tree, pool, budget).relax().begun_by("stored")
