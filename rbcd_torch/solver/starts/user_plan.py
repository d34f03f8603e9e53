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


def start_from_plan(
    problem: Problem, layout: Layout, costs: PricedCosts, init: object, total: float, budget: Budget
) -> Basis:
    """Start from `init`, which is "product" or a plan whose mass is about `total`."""
    masses = layout.masses
    if isinstance(init, str):
        parts = product_parts(masses)
    else:
        parts = split_plan(read_plan(init, problem, layout, total))
    plan = basic_plan(cancel_cycles(parts, costs, budget), costs, masses)
    return Basis(costs, masses, tree_of(costs, plan), None, budget).name_start("given")


def start_from_solution(
    problem: Problem, layout: Layout, costs: PricedCosts, solution: Solution, budget: Budget
) -> Basis | None:
    """Rebuild a warm start from a solution's plan and duals, which are all that a pickle keeps.

    It gives None wherever a cold start would be faster.
    """
    if problem.is_small_assignment or layout.monotone or problem.length != 1:
        return None
    old = solution.plan
    if old.shape != (problem.n, problem.m) or old.nnz >= problem.n + problem.m:
        return None
    total = old.sum()
    a, b = problem.shares
    row_change = np.abs(old.sum(axis=1) / total - a).sum()
    col_change = np.abs(old.sum(axis=0) / total - b).sum()
    if not row_change + col_change <= route.REWEIGHED:
        return None
    _, col_duals = layout.orient(solution.u, solution.v)
    v = col_duals[layout.cols.nodes]
    if not np.abs(v).max() < 1e200:  # As for a point that had no weight, and was far away.
        return None
    plan = read_plan(old, problem, layout, total)
    if row_change + col_change < 1e-12:  # Rounding must not join the parts of an assignment.
        unit = layout.masses.supply[0]
        plan.mass[np.abs(plan.mass - unit) < unit >> 40] = unit
    tree = tree_of(costs, basic_plan(plan, costs, layout.masses), v)
    partner = np.zeros(costs.m, np.uint32)
    partner[plan.col] = plan.row
    pool, _ = costs.best_arcs(costs.scan(v, partner), ids(costs.n), budget)
    if count_improving(tree, pool) > route.STALE * len(pool.row):
        return None
    return Basis(costs, layout.masses, tree, pool, budget).pivot_on_pool().name_start("stored")
