"""The result of one problem, and how it is read off the solver's own plan and duals."""

import math
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints, where
from .._common.checks import NotFiniteError
from .descent.loop import Outcome
from .kernels.masses import number_as_user, scatter
from .kernels.plans import Plan, drop_roundoff, refine_plan, value_and_gap, weighted_sum
from .problem.base import Problem, in_user_units
from .problem.layout import Layout, Side
from .starts.warm import Warm


class InfeasibleError(NotFiniteError):
    """Every plan uses a pair of infinite cost."""


class Result(NamedTuple):
    """A plan between the user's points, with the duals that bound its distance from the optimum."""

    plan: Plan
    #: The value, the gap and the duals are in the units of the `Problem`, unless there are
    #: penalties. Then they are in the user's.
    value: float
    gap: float
    u: Floats
    v: Floats
    outcome: Outcome
    #: The start, the pricing and the rule that the solve took, in words.
    route: str = ""
    #: What a similar problem can start from, if that was asked for and is worth keeping.
    warm: Warm | None = None
    #: The user's value, gap and duals are `length ** p` times these.
    length: float = 1.0
    #: The points without weight that are not finite, and so have no dual. Columns count from n.
    undefined: Ints = np.empty(0, np.int64)
    #: Whether the solve went on from the tree or the duals of an earlier one.
    started_warm: bool = False


def undo_layout(
    problem: Problem, layout: Layout, plan: Plan, u: Floats, v: Floats, outcome: Outcome
) -> Result:
    """Go from the solver's nodes and integer masses to the user's points and a total mass of 1."""
    rows, cols = layout.sides
    if rows.first is not None or cols.first is not None:
        plan = refine_plan(plan, _first_atoms(rows), _first_atoms(cols), rows.mass, cols.mass)
    # With no more arcs than points on a side, each arc is some point's only one.
    if len(plan.row) > max(len(rows.atoms), len(cols.atoms)):
        plan = drop_roundoff(plan, rows.mass, cols.mass, layout.total)
    row = np.empty_like(plan.row)
    col = np.empty_like(plan.col)
    mass = np.empty(len(row))
    number_as_user(plan, rows.atoms, cols.atoms, layout.total, Plan(row, col, mass))
    plan = Plan(*layout.orient(row, col), mass)
    value = weighted_sum(mass, problem.pairs(plan.row, plan.col))
    u, v = user_duals(problem, layout, u, v)
    return Result(plan, value, outcome.bound.gap, u, v, outcome)


def _first_atoms(side: Side) -> Ints:
    return np.arange(len(side.atoms), dtype=np.int64) if side.first is None else side.first


def user_duals(problem: Problem, layout: Layout, u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Give each of the user's points the dual of its node, or zero if it has no weight."""
    duals = np.zeros(problem.n), np.zeros(problem.m)
    for out, side, of_nodes in zip(layout.orient(*duals), layout.sides, (u, v), strict=True):
        scatter(of_nodes if side.first is None else of_nodes[side.node_of_atom], side.atoms, out)
    return duals


def measure_plan(problem: Problem, plan: Plan, u: Floats, v: Floats, outcome: Outcome) -> Result:
    """Compute the value and the gap of any plan of mass 1, under any feasible duals."""
    costs = problem.pairs(plan.row, plan.col)
    value, gap = value_and_gap(plan, costs, np.concatenate(problem.shares), u, v)
    return Result(plan, value, gap, u, v, outcome)


def check_result(problem: Problem, result: Result) -> Result:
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


def complete_duals(problem: Problem, result: Result) -> Result:
    """Give each point without weight the largest dual that the points with weight allow.

    That is the rate at which the value grows with its weight.
    """
    u = result.u.copy()
    v = result.v.copy()
    if len(problem.live_rows) < problem.n:
        empty_rows = where(problem.a == 0)
        u[empty_rows] = problem.nearest(0, empty_rows, problem.live_cols, v)[1]
    if len(problem.live_cols) < problem.m:
        empty_cols = where(problem.b == 0)
        v[empty_cols] = problem.nearest(1, empty_cols, problem.live_rows, u)[1]
    return result._replace(u=u, v=v)


def lower_empty_columns(problem: Problem, a: Floats, b: Floats, u: Floats, v: Floats) -> Floats:
    """Lower v until `u + v <= cost` holds between two points without weight too.

    These duals are in the user's units.
    """
    empty_rows = where(a == 0)
    empty_cols = where(b == 0)
    scaled_u = in_user_units(u, 1 / problem.length, problem.power)
    largest = problem.in_user_units(problem.column_minima(empty_cols, empty_rows, scaled_u))
    lowered = v.copy()
    lowered[empty_cols] = np.minimum(v[empty_cols], largest)
    return lowered
