"""A problem given by its cost matrix."""

import math
from typing import Any

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats, Ids, keys_of
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs
from ..costs.matrix import MatrixCosts
from ..kernels.certificate import has_huge_costs
from ..kernels.distances import extremes
from ..kernels.matrix import gather
from ..kernels.plans import Plan
from .base import Problem
from .layout import Layout, upright


class MatrixProblem(Problem):
    def __init__(self, C: Any, a: Any, b: Any) -> None:
        self._given = matrix = checks.check_matrix(C)
        super().__init__(len(matrix), matrix.shape[1], a, b)
        least, most = extremes(matrix.reshape(-1))
        if math.isnan(least) and len(self.live_rows) * len(self.live_cols) < matrix.size:
            self._given = matrix = self._without_padding(matrix)
            least, most = extremes(matrix.reshape(-1))
        self.forbids = math.isnan(least)
        if self.forbids:
            allowed = np.where(matrix == math.inf, 0.0, matrix)
            checks.refuse_not_finite("C", allowed)
            least, most = extremes(allowed.reshape(-1))
        size = max(abs(least), abs(most))
        if size > 2.0**900 or 0 < size < 2.0**-500:
            self.length = 2.0**128 if size > 1 else 2.0**-600
            matrix, size = matrix / self.length, size / self.length
        if self.forbids:
            # Dearer than any cycle of finite costs, so a plan uses as little of these as it can.
            matrix = np.minimum(matrix, 4 * min(self.n, self.m) * (size or 1.0))
        self._matrix, self.ceiling, self._has_gains = matrix, size or 1.0, least < 0

    def _without_padding(self, matrix: Floats) -> Floats:
        """The lines without weight may hold anything. The largest cost stands in for it."""
        rows, cols = (shares > 0 for shares in self.shares)
        junk = ~(matrix > -math.inf) & ~np.outer(rows, cols)
        self.undefined = np.flatnonzero(np.append(junk[:, cols].any(1), junk[rows].any(0)))
        return np.where(junk, matrix.max(where=np.isfinite(matrix), initial=0), matrix)

    def layout(self, budget: Budget) -> Layout:
        layout = upright(self.plain_layout())
        assignment = self.whole and layout.masses.is_assignment
        if self.forbids or route.matrix_order(len(layout.rows.nodes), assignment) == "given":
            return layout
        return self._ordered_by_costs(layout, budget)

    def costs(self, layout: Layout, room: int) -> Costs:
        rows, cols = layout.facing(layout.rows.atoms, layout.cols.atoms)
        whole = (len(rows), len(cols)) == (self.n, self.m) and not layout.clustered
        matrix = self._matrix if whole else self.block(rows, cols)
        return MatrixCosts(matrix.T.copy() if layout.swapped else matrix, layout.clustered)

    def block(self, rows: Ids, cols: Ids) -> Floats:
        out = np.empty((len(rows), len(cols)))
        gather(self._matrix, rows, cols, out)
        return out

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._matrix.take(keys_of(row, col, self.m))

    def is_forbidden(self, plan: Plan) -> bool:
        return self.forbids and bool((self._given[plan.row, plan.col] == math.inf).any())

    def pays_huge_costs(self, plan: Plan) -> bool:
        stakes = self.pairs(plan.row, plan.col)
        if self._has_gains and stakes.any() and len(free := np.flatnonzero(stakes == 0)):
            # An arc that costs nothing may forgo a gain, so the smallest gain is at stake.
            stakes[free] = self._matrix.max(where=self._matrix < 0, initial=self._matrix.min())
        return has_huge_costs(stakes)
