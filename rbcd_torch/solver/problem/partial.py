"""Partial transport, as a balanced problem with one more point on each side.

The last row supplies what the columns do not get, and the last column takes what the rows keep.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..._common.arrays import Floats, Ids, Ints, take
from ..._common.budget import Budget
from ..costs.base import Costs, Priced
from ..costs.reservoirs import Reservoirs
from ..kernels.plans import weighted_sum
from .base import Problem
from .layout import Layout
from .light import Entries
from .result import Result
from .rounding import checked_plan
from .sides import Side, masses_of, total_mass


class PartialProblem(Problem):
    def __init__(self, real: Problem, totals: tuple[float, float], mass: float) -> None:
        """The two sides of `real` weigh `totals`, and neither is less than `mass`."""
        real.widen()
        self.real, self.mass = real, mass
        # No point can ship more than all. Beside its whole weight, a tiny mass would be lost.
        a, b = (
            np.minimum(w * total, 2 * mass) for w, total in zip(real.shares, totals, strict=True)
        )
        a_left, b_left = (math.fsum([*side.tolist(), -mass]) for side in (a, b))
        a_left, b_left = (left if left > 2.0**-48 * mass else 0.0 for left in (a_left, b_left))
        super().__init__(real.n + 1, real.m + 1, np.append(a, b_left), np.append(b, a_left))
        self.total = mass + a_left + b_left
        self.length, self.power, self.forbids = real.length, real.power, real.forbids
        self._toll = 2 * real.ceiling  # More than another unit of mass could ever gain.

    @property
    def points(self) -> tuple[Floats, Floats] | None:
        """A real point stands in for each reservoir."""
        if (points := self.real.points) is None:
            return None
        x, y = points
        return np.vstack([x, x[self.live_rows[0]]]), np.vstack([y, y[self.live_cols[0]]])

    def layout(self, budget: Budget) -> Layout:
        assert self.a is not None and self.b is not None
        real = self.real.reweighed(self.a[:-1], self.b[:-1])
        real.whole = False
        layout, total = real.layout(budget), total_mass(len(self.live_rows), len(self.live_cols))
        rows, cols = (
            _with_reservoir(side, weights, total)
            for side, weights in zip(layout.sides, layout.facing(self.a, self.b), strict=True)
        )
        return layout._replace(rows=rows, cols=cols, total=total)

    def costs(self, layout: Layout, room: int) -> Priced:
        ends = layout.facing(self.real.n, self.real.m)
        spare = bool(layout.rows.atoms[-1] == ends[0]), bool(layout.cols.atoms[-1] == ends[1])
        rows, cols = map(_without_reservoir, layout.sides, spare)
        real = self.real.costs(layout._replace(rows=rows, cols=cols), room)
        assert isinstance(real, Costs)
        return Reservoirs(real, spare, self._toll)

    def block(self, rows: Ids, cols: Ids) -> Floats:
        real_rows, real_cols = rows < self.real.n, cols < self.real.m
        out = np.where(real_rows[:, None] | real_cols, 0.0, self._toll)
        out[np.ix_(real_rows, real_cols)] = self.real.block(rows[real_rows], cols[real_cols])
        return out

    def _are_real(self, row: Ints, col: Ints) -> Any:
        return (row < self.real.n) & (col < self.real.m)

    def pairs(self, row: Ints, col: Ints) -> Floats:
        out = np.where((row < self.real.n) | (col < self.real.m), 0.0, self._toll)
        real = self._are_real(row, col)
        out[real] = self.real.pairs(row[real], col[real])
        return out

    def is_forbidden(self, row: Ints, col: Ints) -> bool:
        real = self._are_real(row, col)
        return self.real.is_forbidden(row[real], col[real])

    def check_value(self, row: Ints, col: Ints, value: float) -> None:
        real = self._are_real(row, col)
        self.real.check_value(row[real], col[real], value)

    def completed(self, init: Any) -> Any:
        """A user's partial plan, with what it leaves put into the reservoirs."""
        plan = scipy.sparse.coo_array(checked_plan("init", init, (self.real.n, self.real.m)))
        assert self.a is not None and self.b is not None
        kept = np.maximum(self.a[:-1] - plan.sum(axis=1), 0)
        unserved = np.maximum(self.b[:-1] - plan.sum(axis=0), 0)
        return scipy.sparse.block_array([[plan, kept[:, None]], [unserved[None], None]])

    def reduce(self, result: Result) -> None:
        """Leave in `result` only the real plan, in the user's mass."""
        row, col, mass = take(result.plan, self._are_real(result.plan.row, result.plan.col))
        floor = (result.value - result.gap) * self.total
        # The reservoirs take up the weights' rounding. In a stopped run they may trade flow too.
        stopped = not result.outcome.bound.optimal
        mass = mass * (self.mass / mass.sum())
        result.plan = Entries(row, col, mass)
        if math.isfinite(result.value):
            result.value = weighted_sum(mass, self.real.pairs(row, col))
            result.gap = max(result.value - floor, 0.0) if stopped else result.gap * self.total


def _with_reservoir(side: Side, weights: Floats, total: int) -> Side:
    atoms, first = side.atoms, side.first
    if weights[-1] > 0:
        first = None if first is None else np.append(first, len(atoms))
        atoms = np.append(atoms, np.uint32(len(weights) - 1))
    return Side(atoms, masses_of(weights, atoms, total), first)


def _without_reservoir(side: Side, spare: bool) -> Side:
    if not spare:
        return side
    return Side(side.atoms[:-1], side.mass[:-1], None if side.first is None else side.first[:-1])
