"""Costs that are given as a matrix."""

import numpy as np

from ..._common.arrays import Floats, Ids, ids, keys_of
from ..._common.budget import Budget
from .. import route
from ..kernels.matrix import average, column_minima
from ..kernels.ranking import scan_matrix
from .base import Costs, Groups, Lift, Scan, Table


class MatrixCosts(Costs):
    kind = "matrix"

    def __init__(self, matrix: Floats, clustered: bool = False) -> None:
        self._matrix, self.clustered = matrix, clustered
        self.n, self.m = matrix.shape
        self.rows_at_once = route.rows_at_once(self.kind, self.m)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._matrix.take(keys_of(row, col, self.m))

    def scan(self, v: Floats, partner: Ids) -> Scan:
        return lambda query, answer: scan_matrix(self._matrix, query.rows, v, query, answer)

    def grouped(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        group = ids(len(cols.share)) // cols.size
        means = np.zeros((-(-len(rows.share) // 2), group[-1] + 1))
        average(self._matrix, rows.share, group, cols.share, means)

        def lift(u: Floats, partner: Ids, budget: Budget) -> Floats:
            # A row differs from its pair's mean by about a constant, read off at the partner.
            first = 2 * ids(len(u))
            second = np.minimum(first + 1, np.uint32(len(rows.share) - 1))
            col = np.minimum(partner, np.uint32(self.m - 1))
            excess = (self.pairs(first, col) - self.pairs(second, col)) * rows.share[second]
            return self.transform(first, u + excess * (col == partner), partner, budget)

        return MatrixCosts(means, clustered=True), lift

    def transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        v = np.full(self.m, np.inf)
        column_minima(self._matrix, rows, u, v)
        return v

    def table(self, budget: Budget) -> Table:
        return Table(self._matrix)
