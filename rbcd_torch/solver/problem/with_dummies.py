"""A problem with one more point on each side, for the mass that stays instead of moving.

The dummy row supplies what the columns do not get, and the dummy column takes what the rows keep.
The other points are *real*, and each dummy comes after the real points of its side.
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
from ..kernels.masses import total_mass
from ..kernels.plans import Plan
from .base import LARGEST_DUAL, Problem, masses_of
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
        penalties: DummyPenalties,
        stand_in: float = math.inf,
    ) -> None:
        """`a` and `b` weigh the points of `real`, and then the dummies.

        A penalty that equals `stand_in` forbids its point's mass to stay.
        """
        super().__init__(real.n + 1, real.m + 1, a, b)
        self.real = real
        self.penalties = penalties
        self._stand_in = stand_in
        self.length = real.length
        self.power = real.power
        self.forbids = real.forbids or stand_in < math.inf
        self.labels = _as_labels(penalties.rows), _as_labels(penalties.cols)

    @property
    def points(self) -> tuple[Floats, Floats] | None:
        """A dummy has no position, so it is given that of its side's first live point."""
        real_points = self.real.points
        if real_points is None:
            return None
        x, y = real_points
        return np.vstack([x, x[self.live_rows[0]]]), np.vstack([y, y[self.live_cols[0]]])

    def layout(self, budget: Budget) -> Layout:
        """Lay out the real points, and append each dummy that has weight."""
        real = self.real.with_weights(self.a[:-1], self.b[:-1])
        layout = real.with_staying_mass(self.labels).layout(budget)
        total = total_mass(len(self.live_rows), len(self.live_cols))
        row_weights, col_weights = layout.orient(self.a, self.b)
        rows = _with_dummy(layout.rows, row_weights, total)
        cols = _with_dummy(layout.cols, col_weights, total)
        return layout._replace(rows=rows, cols=cols, total=total)

    def costs(self, layout: Layout, room: int) -> PricedCosts:
        dummy_row, dummy_col = layout.orient(self.real.n, self.real.m)
        has_dummy_row = bool(layout.rows.atoms[-1] == dummy_row)
        has_dummy_col = bool(layout.cols.atoms[-1] == dummy_col)
        rows = _without_dummy(layout.rows) if has_dummy_row else layout.rows
        cols = _without_dummy(layout.cols) if has_dummy_col else layout.cols
        real_costs = self.real.costs(layout._replace(rows=rows, cols=cols), room)
        assert isinstance(real_costs, Costs)
        row_penalties, col_penalties = layout.orient(self.penalties.rows, self.penalties.cols)
        penalties = DummyPenalties(
            row_penalties[rows.nodes], col_penalties[cols.nodes], self.penalties.corner
        )
        return DummyCosts(real_costs, (has_dummy_row, has_dummy_col), penalties)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self.penalties.pairs(self.real.pairs, row, col)

    def _is_real(self, plan: Plan) -> np.ndarray:
        return (plan.row < self.real.n) & (plan.col < self.real.m)

    def real_part(self, plan: Plan) -> Plan:
        """Give the plan's arcs between real points."""
        return take(plan, self._is_real(plan))

    def nearest(self, side: int, points: Ids, others: Ids, duals: Floats) -> tuple[Ids, Floats]:
        """Leave the real pairs to the real problem, which may search them faster."""
        dummy = self.real.m if side else self.real.n
        other_dummy = self.real.n if side else self.real.m
        best = np.full(len(points), others[-1])
        least = np.full(len(points), LARGEST_DUAL)
        real = points < dummy
        real_others = others[others < other_dummy]
        if len(real_others):
            best[real], least[real] = self.real.nearest(side, points[real], real_others, duals[:-1])
        best[~real], least[~real] = super().nearest(side, points[~real], others, duals)
        if others[-1] == other_dummy:
            _, to_dummy = super().nearest(side, points, others[-1:], duals)
            best[to_dummy < least] = other_dummy
            least = np.minimum(least, to_dummy)
        return best, least

    def forbidden_arcs(self, plan: Plan) -> np.ndarray:
        real = self._is_real(plan)
        forbidden = self.pairs(plan.row, plan.col) == self._stand_in
        forbidden[real] = self.real.forbidden_arcs(take(plan, real))
        return forbidden

    def pays_huge_costs(self, plan: Plan) -> bool:
        if self.real.pays_huge_costs(self.real_part(plan)):
            return True
        if not (self.penalties.rows.any() or self.penalties.cols.any()):
            return False
        # To cancel huge penalties takes a matrix of reduced costs, unless the problem is sparse.
        if not (isinstance(self.real, SparseProblem) or route.refines_penalties(self.n, self.m)):
            return False
        return bool(has_huge_costs(self.pairs(plan.row, plan.col)))

    def check_value(self, plan: Plan, value: float) -> None:
        self.real.check_value(self.real_part(plan), value)

    def complete_plan(self, init: Any) -> Any:
        """Extend a user's plan between the real points: the dummies get the mass that it leaves."""
        plan = scipy.sparse.coo_array(check_plan("init", init, (self.real.n, self.real.m)))
        unsent = np.maximum(self.a[:-1] - plan.sum(axis=1), 0)
        unreceived = np.maximum(self.b[:-1] - plan.sum(axis=0), 0)
        corner = np.full((1, 1), max(self.a[-1] - unreceived.sum(), 0))
        return scipy.sparse.block_array([[plan, unsent[:, None]], [unreceived[None], corner]])


def _as_labels(penalties: Floats) -> Floats | None:
    """Label points by their penalties, if those differ, so that only like points are merged."""
    return np.append(penalties, 0) if np.ptp(penalties) else None


def _with_dummy(side: Side, weights: Floats, total: int) -> Side:
    """Append the dummy, unless its weight is zero, and share `total` among all the atoms."""
    atoms, _, first = side
    if weights[-1] > 0:
        if first is not None:
            first = np.append(first, len(atoms))
        atoms = np.append(atoms, np.uint32(len(weights) - 1))
    return Side(atoms, masses_of(weights, atoms, total), first)


def _without_dummy(side: Side) -> Side:
    first = None if side.first is None else side.first[:-1]
    return Side(side.atoms[:-1], side.mass[:-1], first)
