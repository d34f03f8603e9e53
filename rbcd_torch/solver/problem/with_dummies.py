"""A problem with one more point on each side, where mass may stay instead of moving.

The dummy row supplies what the columns do not get, and the dummy column takes what the rows keep.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..._common.arrays import Floats, Ids, take
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs, PricedCosts
from ..costs.dummies import DummyCosts, DummyPenalties
from ..kernels.certificate import has_huge_costs
from ..kernels.plans import Plan
from .base import FAR, Problem, masses_of, total_mass
from .from_sparse import SparseProblem
from .layout import Layout, Side
from .user_plans import check_plan


class DummyProblem(Problem):
    a: Floats
    b: Floats

    def __init__(
        self,
        real: Problem,
        a: Floats,
        b: Floats,
        prices: DummyPenalties,
        stand_in: float = math.inf,
    ) -> None:
        """`a` and `b` weigh the points of `real`, and then the dummies.

        A price that equals `stand_in` forbids its point to stay.
        """
        super().__init__(real.n + 1, real.m + 1, a, b)
        self.real, self.penalties, self._stand_in = real, prices, stand_in
        self.length, self.power = real.length, real.power
        self.forbids = real.forbids or stand_in < math.inf

    @property
    def points(self) -> tuple[Floats, Floats] | None:
        """A real point stands in for each dummy."""
        if (points := self.real.points) is None:
            return None
        x, y = points
        return np.vstack([x, x[self.live_rows[0]]]), np.vstack([y, y[self.live_cols[0]]])

    @property
    def labels(self) -> tuple[Floats | None, Floats | None]:
        rows, cols = (np.append(side, 0) if np.ptp(side) else None for side in self.penalties[:2])
        return rows, cols

    def layout(self, budget: Budget) -> Layout:
        real = self.real.with_weights(self.a[:-1], self.b[:-1])
        layout, total = (
            real.with_staying_mass(self.labels).layout(budget),
            total_mass(len(self.live_rows), len(self.live_cols)),
        )
        rows, cols = (
            _with_dummy(side, weights, total)
            for side, weights in zip(layout.sides, layout.orient(self.a, self.b), strict=True)
        )
        return layout._replace(rows=rows, cols=cols, total=total)

    def costs(self, layout: Layout, room: int) -> PricedCosts:
        ends = layout.orient(self.real.n, self.real.m)
        dummies = bool(layout.rows.atoms[-1] == ends[0]), bool(layout.cols.atoms[-1] == ends[1])
        rows, cols = map(_without_dummy, layout.sides, dummies)
        real = self.real.costs(layout._replace(rows=rows, cols=cols), room)
        assert isinstance(real, Costs)
        prices = layout.orient(*self.penalties[:2])
        own = DummyPenalties(prices[0][rows.nodes], prices[1][cols.nodes], self.penalties.corner)
        return DummyCosts(real, dummies, own)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self.penalties.pairs(self.real.pairs, row, col)

    def real_part(self, plan: Plan) -> Plan:
        return take(plan, (plan.row < self.real.n) & (plan.col < self.real.m))

    def nearest(self, side: int, points: Ids, others: Ids, duals: Floats) -> tuple[Ids, Floats]:
        own, theirs = (self.real.m, self.real.n) if side else (self.real.n, self.real.m)
        best, least = np.full(len(points), others[-1]), np.full(len(points), FAR)
        real, among = points < own, others[others < theirs]
        if len(among):
            best[real], least[real] = self.real.nearest(side, points[real], among, duals[:-1])
        best[~real], least[~real] = super().nearest(side, points[~real], others, duals)
        if others[-1] == theirs:
            staying = super().nearest(side, points, others[-1:], duals)[1]
            best[staying < least], least = theirs, np.minimum(least, staying)
        return best, least

    def forbidden_arcs(self, plan: Plan) -> np.ndarray:
        real = (plan.row < self.real.n) & (plan.col < self.real.m)
        found = ~real & (self.pairs(plan.row, plan.col) == self._stand_in)
        found[real] = self.real.forbidden_arcs(take(plan, real))
        return found

    def pays_huge_costs(self, plan: Plan) -> bool:
        if self.real.pays_huge_costs(self.real_part(plan)):
            return True
        priced = self.penalties.rows.any() or self.penalties.cols.any()
        has_room = isinstance(self.real, SparseProblem) or route.refines_prices(self.n, self.m)
        return bool(priced and has_room and has_huge_costs(self.pairs(plan.row, plan.col)))

    def check_value(self, plan: Plan, value: float) -> None:
        self.real.check_value(self.real_part(plan), value)

    def complete_plan(self, init: Any) -> Any:
        """Complete a user's partial plan, by putting what it leaves into the dummies."""
        plan = scipy.sparse.coo_array(check_plan("init", init, (self.real.n, self.real.m)))
        kept = np.maximum(self.a[:-1] - plan.sum(axis=1), 0)
        unserved = np.maximum(self.b[:-1] - plan.sum(axis=0), 0)
        corner = np.full((1, 1), max(self.a[-1] - unserved.sum(), 0))
        return scipy.sparse.block_array([[plan, kept[:, None]], [unserved[None], corner]])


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
