"""Carrying a plan and its duals from the solver's problem back to the user's."""

from functools import cached_property

import numpy as np

from .arrays import ids, where
from .costs import Costs
from .descent import Outcome
from .kernels.jit import Floats, Ids, Ints
from .kernels.plans import Plan, weighted_sum
from .plans import Masses, refine, without_dust
from .problem import Layout, Problem
from .sides import Side, shares_of


class Result:
    """`row`, `col` and `mass` are the plan, of total mass 1. `value` is in the solver's units."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        costs: Costs,
        plan: Plan,
        duals: tuple[Floats, Floats],
        outcome: Outcome,
    ) -> None:
        self.problem, self.outcome, self._layout, self._duals = problem, outcome, layout, duals
        rows, cols = layout.rows, layout.cols
        if rows.first is None and cols.first is None:
            if len(plan.row) > costs.n:  # Else every arc is some row's only one.
                plan = without_dust(plan, layout.masses)
            paid = costs.pairs(plan.row, plan.col)
        else:
            plan = refine(plan, _firsts(rows), _firsts(cols), rows.mass, cols.mass)
            plan = without_dust(plan, Masses(rows.mass, cols.mass, layout.total))
            paid = costs.pairs(rows.node_of_atom[plan.row], cols.node_of_atom[plan.col])
        ends = (
            rows.atoms.take(plan.row).astype(np.int64),
            cols.atoms.take(plan.col).astype(np.int64),
        )
        self.row, self.col = layout.facing(*ends)
        self.mass = plan.flow / layout.total
        if problem.a is not None or problem.b is not None:
            self._restore_light_weights(plan, *layout.facing(*self.shares), *ends)
        value = weighted_sum(self.mass, paid)
        #: If so, the arcs are put in the order of their rows.
        self.one_arc_per_row = len(self.row) == problem.n == len(problem.live_rows)
        if self.one_arc_per_row:
            order = np.empty_like(self.row)
            order[self.row] = rows_in_order = np.arange(problem.n)
            self.row, self.col, self.mass = rows_in_order, self.col[order], self.mass[order]
        self.value = problem.check_result(self.row, self.col, value, outcome.bound.optimal)

    @cached_property
    def shares(self) -> tuple[Floats, Floats]:
        problem = self.problem
        return shares_of(problem.a, problem.n), shares_of(problem.b, problem.m)

    def _restore_light_weights(self, plan: Plan, a: Floats, b: Floats, i: Ints, j: Ints) -> None:
        """Units are coarse for a very light point, so its arcs share out its true weight."""
        supply, demand = self._layout.rows.mass[plan.row], self._layout.cols.mass[plan.col]
        light = np.minimum(supply, demand) < 1 << 53
        exact = np.where(a[i] <= b[j], plan.flow / supply * a[i], plan.flow / demand * b[j])
        self.mass[light] = exact[light]

    def duals(self, feasible_when_empty: bool) -> tuple[Floats, Floats]:
        """u and v in the solver's units.

        An empty point gets the largest dual that the other side's live points allow: the rate at
        which the value grows with its weight. `feasible_when_empty` lowers the empty columns'
        further, so that pairs of two empty points hold too.
        """
        problem, layout = self.problem, self._layout
        u, v = np.zeros(problem.n), np.zeros(problem.m)
        for out, side, duals in zip(layout.facing(u, v), layout[:2], self._duals, strict=True):
            out[side.atoms] = duals[side.node_of_atom]
        live_rows, live_cols = problem.live_rows, problem.live_cols
        for rows in _empty_runs(problem.a, len(live_cols)):
            u[rows] = _least(problem.block(rows, live_cols) - v[live_cols], 1)
        rows = ids(problem.n) if feasible_when_empty else live_rows
        for cols in _empty_runs(problem.b, len(rows)):
            v[cols] = _least(problem.block(rows, cols) - u[rows, None], 0)
        return u, v


def _least(values: Floats, axis: int) -> Floats:
    """Finite, so that a weight of zero cancels it. `fmin` passes over the NaN of inf - inf."""
    return np.fmin.reduce(values, axis, initial=1e300)


def _empty_runs(weights: Floats | None, width: int) -> list[Ids]:
    if weights is None:
        return []
    empty, count = where(weights == 0), max(1, (1 << 18) // width)
    return [empty[start : start + count] for start in range(0, len(empty), count)]


def _firsts(side: Side) -> Ints:
    return np.arange(len(side.atoms)) if side.first is None else side.first
