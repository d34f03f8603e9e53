"""Carrying a plan and its duals from the solver's problem back to the user's."""

import math
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ints, where
from ..._common.checks import NotFiniteError
from ..descent.loop import Outcome
from ..descent.plans import Masses, refine_plan, without_roundoff
from ..kernels.plans import Plan, weighted_sum
from .base import Problem, in_user_units
from .layout import Layout, Side


class InfeasibleError(NotFiniteError):
    """Every plan uses a pair of infinite cost."""


class Result(NamedTuple):
    """The plan is between the user's points. Its value, gap and duals are in the solver's units."""

    plan: Plan
    value: float
    gap: float
    u: Floats
    v: Floats
    outcome: Outcome


def carried_back(
    problem: Problem, layout: Layout, plan: Plan, u: Floats, v: Floats, outcome: Outcome
) -> Result:
    """Undo the layout. The plan then has the total mass 1, and empty points have the dual 0."""
    rows, cols = layout.sides
    if rows.first is not None or cols.first is not None:
        plan = refine_plan(plan, _firsts(rows), _firsts(cols), rows.mass, cols.mass)
    if len(plan.row) > max(len(rows.atoms), len(cols.atoms)):  # Else each is some point's only arc.
        plan = without_roundoff(plan, Masses(rows.mass, cols.mass, layout.total))
    row, col = layout.orient(rows.atoms.take(plan.row), cols.atoms.take(plan.col))
    plan = Plan(row, col, plan.mass / layout.total)
    value = weighted_sum(plan.mass, problem.pairs(row, col))
    return Result(plan, value, outcome.bound.gap, *user_duals(problem, layout, u, v), outcome)


def user_duals(problem: Problem, layout: Layout, u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Give each of the user's points the dual of its node, or zero if it has no weight."""
    duals = np.zeros(problem.n), np.zeros(problem.m)
    for out, side, own in zip(layout.orient(*duals), layout.sides, (u, v), strict=True):
        out.put(side.atoms, own if side.first is None else own[side.node_of_atom])
    return duals


def measured(problem: Problem, plan: Plan, u: Floats, v: Floats, outcome: Outcome) -> Result:
    """Make the result of any plan of mass 1 and any feasible duals."""
    paid = problem.pairs(plan.row, plan.col)
    value = weighted_sum(plan.mass, paid)
    floor = weighted_sum(np.concatenate(problem.shares), np.append(u, v))
    excess = weighted_sum(plan.mass, paid - v[plan.col] - u[plan.row])
    return Result(plan, value, max(value - floor, excess, 0.0), u, v, outcome)


def checked(problem: Problem, result: Result) -> Result:
    """Refuse a value that means nothing. That of an unfinished, forbidden plan is infinite."""
    problem.check_value(result.plan, result.value)
    if not problem.uses_forbidden_pair(result.plan):
        return result
    if result.outcome.bound.optimal:
        raise InfeasibleError(
            "C admits no plan of finite cost: its infinite entries, and any that are not stored, "
            "forbid pairs that every plan with these weights must use"
        )
    return result._replace(value=math.inf, gap=math.inf)


def with_all_duals(problem: Problem, result: Result) -> Result:
    """Give each empty point the largest dual that the other side's weighted points allow.

    That is the rate at which the value grows with its weight.
    """
    u, v, rows, cols = result.u.copy(), result.v.copy(), problem.live_rows, problem.live_cols
    for side, (own, weights) in enumerate(((u, problem.a), (v, problem.b))):
        if weights is not None and len(empty := where(weights == 0)):
            own[empty] = problem.nearest(side, empty, rows if side else cols, u if side else v)[1]
    return result._replace(u=u, v=v)


def lowered_for_empty_rows(problem: Problem, a: Floats, b: Floats, u: Floats, v: Floats) -> Floats:
    """Lower v until the pairs of two empty points hold too. These duals are in the user's units."""
    rows, cols, v = where(a == 0), where(b == 0), v.copy()
    own = in_user_units(u, 1 / problem.length, problem.power)
    least = problem.in_user_units(problem.nearest(1, cols, rows, own)[1])
    v[cols] = np.minimum(v[cols], least)
    return v


def _firsts(side: Side) -> Ints:
    return np.arange(len(side.atoms)) if side.first is None else side.first
