"""A problem given by its cost matrix."""

import math
from typing import Any

import numpy as np

from . import checks
from .budget import Budget
from .costs import Costs, MatrixCosts
from .kernels.distances import extremes
from .kernels.jit import Floats, Ids
from .kernels.matrices import gather
from .matching import DENSE_SIZE
from .problem import Layout, Problem, upright
from .sides import (
    kd_order,
    reordered,
    scattered_places,
)


class MatrixProblem(Problem):
    def __init__(self, C: Any, a: Any, b: Any) -> None:
        self._given = matrix = checks.check_matrix(C)
        super().__init__(len(matrix), matrix.shape[1], a, b)
        least, most = extremes(matrix.reshape(-1))
        self._forbids = math.isnan(least)
        if self._forbids:
            allowed = np.where(matrix == math.inf, 0.0, matrix)
            checks.refuse_not_finite("C", allowed)
            least, most = extremes(allowed.reshape(-1))
        size = max(abs(least), abs(most))
        if size > 2.0**900 or 0 < size < 2.0**-500:
            self.length = 2.0**128 if size > 1 else 2.0**-600
            matrix, size = matrix / self.length, size / self.length
        if self._forbids:
            # Dearer than any cycle of finite costs, so a plan uses as little of these as it can.
            matrix = np.minimum(matrix, 4 * min(self.n, self.m) * (size or 1.0))
        self._matrix = matrix

    def layout(self, budget: Budget) -> Layout:
        layout = self.plain_layout()
        rows, cols = layout.rows, layout.cols
        large = min(len(rows.atoms), len(cols.atoms)) > DENSE_SIZE
        if large and not self._forbids and (points := self._hidden_points()) is not None:
            orders = [kd_order(side, np.ones(side.shape[1]), budget) for side in points]
            rows, cols = reordered(rows, orders[0]), reordered(cols, orders[1])
            layout = Layout(rows, cols, layout.total, clustered=True)
        return upright(layout)

    def _hidden_points(self) -> tuple[Floats, Floats] | None:
        """Coordinates for the rows and the columns, if a sample of the costs has about low rank.

        Distances between points in a few dimensions do, once constants are taken from each row
        and column. The coordinates only choose the order.
        """
        rows, cols = (
            live[scattered_places(24, len(live))] for live in (self.live_rows, self.live_cols)
        )
        across, down = self.block(self.live_rows, cols), self.block(rows, self.live_cols).T
        size = np.abs(across).max() or 1.0
        across, down = ((part - part.mean(1, keepdims=True)) / size for part in (across, down))
        sample = across[scattered_places(24, len(across))]
        left, strength, right = np.linalg.svd(sample - sample.mean(0))
        if not np.square(strength[:4]).sum() > 0.85 * np.square(strength).sum() > 1e-100:
            return None
        kept = np.flatnonzero(strength[:4] > 1e-3 * strength[0])
        scale = strength[kept] ** -0.5
        return (
            np.einsum("ik,rk->ir", across, right[kept] * scale[:, None], order="C"),
            np.einsum("jk,kr->jr", np.clip(down, -1e50, 1e50), left[:, kept] * scale, order="C"),
        )

    def costs(self, layout: Layout) -> Costs:
        rows, cols = layout.facing(layout.rows.atoms, layout.cols.atoms)
        whole = (len(rows), len(cols)) == (self.n, self.m) and not layout.clustered
        matrix = self._matrix if whole else self.block(rows, cols)
        return MatrixCosts(matrix.T.copy() if layout.swapped else matrix, layout.clustered)

    def block(self, rows: Ids, cols: Ids) -> Floats:
        out = np.empty((len(rows), len(cols)))
        gather(self._matrix, rows, cols, out)
        return out

    def check_result(self, row: Any, col: Any, value: float, converged: bool) -> float:
        if not (self._forbids and (self._given[row, col] == math.inf).any()):
            return value
        if converged:
            raise ValueError(
                "C admits no plan of finite cost: its infinite entries forbid pairs that every "
                "plan with these weights must use"
            )
        return math.inf
