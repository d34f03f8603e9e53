"""A problem given by its cost matrix."""

import math
from typing import Any

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats, Ids, Ints, keys_of
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs
from ..costs.matrix import MatrixCosts, OrderedMatrixCosts
from ..kernels.distances import extremes
from ..kernels.matrix import column_minima, gather
from .base import LARGEST_DUAL
from .layout import Layout
from .user_costs import UserCostProblem


class MatrixProblem(UserCostProblem):
    def __init__(self, C: Any, a: Any, b: Any) -> None:
        matrix = checks.check_matrix(C)
        n, m = matrix.shape
        super().__init__(n, m, a, b)
        least, greatest = extremes(matrix.reshape(-1))  # Both are NaN unless all costs are finite.
        has_empty_points = len(self.live_rows) < n or len(self.live_cols) < m
        if math.isnan(least) and has_empty_points:
            matrix, self.undefined = _replace_padding(matrix, *self.shares)
            least, greatest = extremes(matrix.reshape(-1))
        self.forbids = math.isnan(least)
        if self.forbids:
            allowed = np.where(matrix == math.inf, 0.0, matrix)
            checks.refuse_not_finite("C", allowed)
            least, greatest = extremes(allowed.reshape(-1))
        self._choose_units(least, greatest)
        self._matrix = matrix if self.length == 1 else matrix / self.length
        self._signed_costs = self._matrix if least < 0 else None

    def layout(self, budget: Budget) -> Layout:
        layout = self.plain_layout().with_larger_side_as_rows()
        assignment = self.moves_all_mass and layout.masses.is_assignment
        if self.forbids or route.matrix_order(len(layout.rows.nodes), assignment) == "given":
            return layout
        return self._order_by_costs(layout, budget)

    def costs(self, layout: Layout, room: int) -> Costs:
        """Copy the matrix only if the layout or a stand-in makes that necessary."""
        rows, cols = layout.orient(layout.rows.atoms, layout.cols.atoms)
        all_live = len(rows) == self.n and len(cols) == self.m
        if all_live and layout.clustered and not (layout.swapped or self.forbids):
            return OrderedMatrixCosts(self._matrix, rows, cols)
        if all_live and not layout.clustered:
            matrix = self._with_stand_in(self._matrix)
        else:
            matrix = self.block(rows, cols)
        return MatrixCosts(matrix.T.copy() if layout.swapped else matrix, layout.clustered)

    def _with_stand_in(self, costs: Floats) -> Floats:
        return np.minimum(costs, self.stand_in) if self.forbids else costs

    def block(self, rows: Ids, cols: Ids) -> Floats:
        costs = np.empty((len(rows), len(cols)))
        gather(self._matrix, rows, cols, costs)
        return self._with_stand_in(costs)

    def column_minima(self, cols: Ids, rows: Ids, u: Floats) -> Floats:
        minima = np.full(self.m, LARGEST_DUAL)
        column_minima(self._matrix, rows, u[rows], minima)
        return minima[cols]

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._with_stand_in(self._matrix.take(keys_of(row, col, self.m)))


def _replace_padding(matrix: Floats, a: Floats, b: Floats) -> tuple[Floats, Ints]:
    """Replace NaN and -inf by a large finite cost, in the rows and columns of empty points.

    It also lists the empty points that had such a cost to a live point, and so have no dual.
    """
    row_is_live = a > 0
    col_is_live = b > 0
    padding = ~(matrix > -math.inf) & ~np.outer(row_is_live, col_is_live)
    is_undefined = np.append(padding[:, col_is_live].any(1), padding[row_is_live].any(0))
    greatest = matrix.max(where=np.isfinite(matrix), initial=0)
    return np.where(padding, greatest, matrix), np.flatnonzero(is_undefined)
