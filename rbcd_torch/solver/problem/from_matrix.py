"""A problem given by its cost matrix."""

import math
from typing import Any

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats, Ids, keys_of
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs
from ..costs.matrix import MatrixCosts, OrderedMatrixCosts
from ..kernels.distances import extremes
from ..kernels.matrix import gather
from .layout import Layout, upright
from .user_costs import UserCostProblem


class MatrixProblem(UserCostProblem):
    def __init__(self, C: Any, a: Any, b: Any) -> None:
        matrix = checks.check_matrix(C)
        super().__init__(len(matrix), matrix.shape[1], a, b)
        least, most = extremes(matrix.reshape(-1))
        if math.isnan(least) and len(self.live_rows) * len(self.live_cols) < matrix.size:
            matrix = self._without_padding(matrix)
            least, most = extremes(matrix.reshape(-1))
        self.forbids = math.isnan(least)
        if self.forbids:
            allowed = np.where(matrix == math.inf, 0.0, matrix)
            checks.refuse_not_finite("C", allowed)
            least, most = extremes(allowed.reshape(-1))
        self._set_scale(least, most)
        self._matrix = matrix if self.length == 1 else matrix / self.length
        self._with_gains = self._matrix if least < 0 else None

    def _without_padding(self, matrix: Floats) -> Floats:
        """The lines without weight may hold anything. The largest cost stands in for it."""
        rows, cols = (shares > 0 for shares in self.shares)
        junk = ~(matrix > -math.inf) & ~np.outer(rows, cols)
        self.undefined = np.flatnonzero(np.append(junk[:, cols].any(1), junk[rows].any(0)))
        return np.where(junk, matrix.max(where=np.isfinite(matrix), initial=0), matrix)

    def layout(self, budget: Budget) -> Layout:
        layout = upright(self.plain_layout())
        assignment = self.moves_all_mass and layout.masses.is_assignment
        if self.forbids or route.matrix_order(len(layout.rows.nodes), assignment) == "given":
            return layout
        return self._ordered_by_costs(layout, budget)

    def costs(self, layout: Layout, room: int) -> Costs:
        rows, cols = layout.orient(layout.rows.atoms, layout.cols.atoms)
        whole = (len(rows), len(cols)) == (self.n, self.m)
        if whole and layout.clustered and not (layout.swapped or self.forbids):
            return OrderedMatrixCosts(self._matrix, rows, cols)
        whole &= not layout.clustered
        matrix = self._stood_in(self._matrix) if whole else self.block(rows, cols)
        return MatrixCosts(matrix.T.copy() if layout.swapped else matrix, layout.clustered)

    def _stood_in(self, costs: Floats) -> Floats:
        return np.minimum(costs, self.stand_in) if self.forbids else costs

    def block(self, rows: Ids, cols: Ids) -> Floats:
        out = np.empty((len(rows), len(cols)))
        gather(self._matrix, rows, cols, out)
        return self._stood_in(out)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._stood_in(self._matrix.take(keys_of(row, col, self.m)))
