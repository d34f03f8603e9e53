"""A problem with one more point on each side, where mass may stay instead of moving.

The dummy row supplies what the columns do not get, and the dummy column takes what the rows keep.
"""

from typing import Any

import numpy as np
import scipy.sparse

from ..._common.arrays import Floats, Ids, take
from ..._common.budget import Budget
from ..costs.base import Costs, Priced
from ..costs.dummies import DummyCosts, pairs_with_dummies
from ..kernels.plans import Plan
from .base import Problem
from .layout import Layout
from .rounding import checked_plan
from .sides import Side, masses_of, total_mass


class DummyProblem(Problem):
    a: Floats
    b: Floats

    def __init__(self, real: Problem, a: Floats, b: Floats) -> None:
        """`a` and `b` weigh the points of `real`, and then the dummies."""
        super().__init__(real.n + 1, real.m + 1, a, b)
        self.real, self.length, self.power, self.forbids = (
            real,
            real.length,
            real.power,
            real.forbids,
        )
        self._corner = 2 * real.ceiling  # That is more than another unit of mass could ever gain.

    @property
    def points(self) -> tuple[Floats, Floats] | None:
        """A real point stands in for each dummy."""
        if (points := self.real.points) is None:
            return None
        x, y = points
        return np.vstack([x, x[self.live_rows[0]]]), np.vstack([y, y[self.live_cols[0]]])

    def layout(self, budget: Budget) -> Layout:
        real = self.real.reweighed(self.a[:-1], self.b[:-1])
        real.whole = False
        layout, total = real.layout(budget), total_mass(len(self.live_rows), len(self.live_cols))
        rows, cols = (
            _with_dummy(side, weights, total)
            for side, weights in zip(layout.sides, layout.facing(self.a, self.b), strict=True)
        )
        return layout._replace(rows=rows, cols=cols, total=total)

    def costs(self, layout: Layout, room: int) -> Priced:
        ends = layout.facing(self.real.n, self.real.m)
        dummies = bool(layout.rows.atoms[-1] == ends[0]), bool(layout.cols.atoms[-1] == ends[1])
        rows, cols = map(_without_dummy, layout.sides, dummies)
        real = self.real.costs(layout._replace(rows=rows, cols=cols), room)
        assert isinstance(real, Costs)
        return DummyCosts(real, dummies, self._corner)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return pairs_with_dummies(self.real.pairs, self.real.n, self.real.m, self._corner, row, col)

    def real_part(self, plan: Plan) -> Plan:
        return take(plan, (plan.row < self.real.n) & (plan.col < self.real.m))

    def is_forbidden(self, plan: Plan) -> bool:
        return self.forbids and self.real.is_forbidden(self.real_part(plan))

    def pays_huge_costs(self, plan: Plan) -> bool:
        return self.real.pays_huge_costs(self.real_part(plan))

    def check_value(self, plan: Plan, value: float) -> None:
        self.real.check_value(self.real_part(plan), value)

    def completed(self, init: Any) -> Any:
        """Complete a user's partial plan, by putting what it leaves into the dummies."""
        plan = scipy.sparse.coo_array(checked_plan("init", init, (self.real.n, self.real.m)))
        kept = np.maximum(self.a[:-1] - plan.sum(axis=1), 0)
        unserved = np.maximum(self.b[:-1] - plan.sum(axis=0), 0)
        return scipy.sparse.block_array([[plan, kept[:, None]], [unserved[None], None]])


def _with_dummy(side: Side, weights: Floats, total: int) -> Side:
    atoms, first = side.atoms, side.first
    if weights[-1] > 0:
        first = None if first is None else np.append(first, len(atoms))
        atoms = np.append(atoms, np.uint32(len(weights) - 1))
    return Side(atoms, masses_of(weights, atoms, total), first)


def _without_dummy(side: Side, has_dummy: bool) -> Side:
    if not has_dummy:
        return side
    return Side(side.atoms[:-1], side.mass[:-1], None if side.first is None else side.first[:-1])
