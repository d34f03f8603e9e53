"""Carrying a plan and its duals from the solver's problem back to the user's."""

import math
from functools import cached_property

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, ids, where
from ..descent.loop import Outcome
from ..descent.plans import Masses, refine, without_dust
from ..kernels.plans import Plan, weighted_sum
from ..route import Route
from .base import Problem
from .layout import Layout
from .light import RESOLVED, Entries, summed, weighed
from .sides import Side


class InfeasibleError(ValueError):
    """Every plan uses a forbidden pair."""


class Result:
    """`value` and `gap` are those of `plan`, in the solver's units."""

    plan: Entries
    value: float
    gap: float
    route: Route
    #: The mass that strays (`light.py`), if that costs enough to matter.
    misplaced = 0.0
    #: Whether there are light points, and the duals' slack leaves a gap that matters.
    is_loose = False

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        plan: Plan,
        duals: tuple[Floats, Floats],
        outcome: Outcome,
    ) -> None:
        self.problem, self.outcome, self._layout, self._duals = problem, outcome, layout, duals
        entries = _entries(plan, layout)
        weighted = problem.a is not None or problem.b is not None
        if weighted and min(layout.rows.mass.min(), layout.cols.mass.min()) < RESOLVED:
            entries, strays = weighed(problem, entries, *self._live_duals)
            size = self.adopt(summed(entries, strays, problem.m) if len(strays.row) else entries)
            excess = self._excess(strays, problem.pairs(strays.row, strays.col))
            if excess > 1e-13 * size or problem.is_forbidden(strays.row, strays.col):
                self.misplaced = float(strays.mass.sum())
            self.is_loose = not self.misplaced and self.gap > 1e-10 * size
        else:
            self.plan, self.gap = entries, outcome.bound.gap
            self.value = weighted_sum(entries.mass, problem.pairs(entries.row, entries.col))

    def adopt(self, plan: Entries, prover: "Result | None" = None) -> float:
        """Take another plan, and the duals of `prover`. Returns the size of the value's terms."""
        if prover is not None:
            self._live_duals = prover._live_duals
        paid = self.problem.pairs(plan.row, plan.col)
        self.plan, self.value = plan, weighted_sum(plan.mass, paid)
        floor = weighted_sum(np.concatenate(self.problem.shares), np.concatenate(self._live_duals))
        self.gap = max(self.value - floor, self._excess(plan, paid))
        return weighted_sum(plan.mass, np.abs(paid))

    def _excess(self, plan: Entries, paid: Floats) -> float:
        u, v = self._live_duals
        return max(weighted_sum(plan.mass, paid - v[plan.col] - u[plan.row]), 0.0)

    def checked(self) -> "Result":
        """Refuse a value that means nothing. That of an unfinished, forbidden plan is infinite."""
        self.problem.check_value(self.plan.row, self.plan.col, self.value)
        if self.problem.is_forbidden(self.plan.row, self.plan.col):
            if self.outcome.bound.optimal:
                raise InfeasibleError(
                    "C admits no plan of finite cost: its infinite entries forbid pairs that every "
                    "plan with these weights must use"
                )
            self.value = self.gap = math.inf
        return self

    @cached_property
    def _live_duals(self) -> tuple[Floats, Floats]:
        layout, u, v = self._layout, np.zeros(self.problem.n), np.zeros(self.problem.m)
        for out, side, duals in zip(layout.facing(u, v), layout.sides, self._duals, strict=True):
            out[side.atoms] = duals[side.node_of_atom]
        return u, v

    def duals(self, feasible_when_empty: bool) -> tuple[Floats, Floats]:
        """u and v in the solver's units.

        An empty point gets the largest dual that the other side's live points allow: the rate at
        which the value grows with its weight. `feasible_when_empty` lowers the empty columns'
        further, so that pairs of two empty points hold too.
        """
        problem, (u, v) = self.problem, (duals.copy() for duals in self._live_duals)
        live_rows, live_cols = problem.live_rows, problem.live_cols
        for rows in _empty_runs(problem.a, len(live_cols)):
            u[rows] = _least(problem.block(rows, live_cols) - v[live_cols], 1)
        rows = ids(problem.n) if feasible_when_empty else live_rows
        for cols in _empty_runs(problem.b, len(rows)):
            v[cols] = _least(problem.block(rows, cols) - u[rows, None], 0)
        return u, v


def _entries(plan: Plan, layout: Layout) -> Entries:
    rows, cols = layout.rows, layout.cols
    if rows.first is not None or cols.first is not None:
        plan = refine(plan, _firsts(rows), _firsts(cols), rows.mass, cols.mass)
    if len(plan.row) > max(len(rows.atoms), len(cols.atoms)):  # Else each is some point's only arc.
        plan = without_dust(plan, Masses(rows.mass, cols.mass, layout.total))
    row, col = layout.facing(rows.atoms.take(plan.row), cols.atoms.take(plan.col))
    return Entries(row.astype(np.int64), col.astype(np.int64), plan.flow / layout.total)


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
