"""Costs that are given as a matrix."""

from functools import cached_property

import numpy as np

from ..._common.arrays import Floats, Ids, ids, keys_of
from ..._common.budget import Budget
from .. import route
from ..kernels.matrix import average, column_minima, gather
from ..kernels.ranking import Answer, Query, scan_matrix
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
            return self.c_transform(first, u + excess * (col == partner), partner, budget)

        return MatrixCosts(means, clustered=True), lift

    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        v = np.full(self.m, np.inf)
        column_minima(self._matrix, rows, u, v)
        return v

    def table(self, budget: Budget) -> Table:
        return Table(self._matrix)


class OrderedMatrixCosts(MatrixCosts):
    """These are a matrix's lines in another order. They are copied only if a start needs that.

    A warm solve reads them in place, since the copy would take longer than all the rest.
    """

    clustered = True

    def __init__(self, given: Floats, rows: Ids, cols: Ids) -> None:
        self._given, self._rows, self._cols = given, rows, cols
        self.n, self.m = given.shape
        self.rows_at_once = route.rows_at_once(self.kind, self.m)

    @cached_property
    def _matrix(self) -> Floats:  # type: ignore[override]
        out = np.empty((self.n, self.m))
        gather(self._given, self._rows, self._cols, out)
        return out

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._given.take(keys_of(self._rows.take(row), self._cols.take(col), self.m))

    def scan(self, v: Floats, partner: Ids) -> Scan:
        if "_matrix" in vars(self):
            return super().scan(v, partner)
        place = np.empty(self.m, np.uint32)
        place[self._cols] = ids(self.m)
        given_v = v.take(place)

        def read(query: Query, answer: Answer) -> int:
            count = scan_matrix(self._given, self._rows.take(query.rows), given_v, query, answer)
            answer.col[:count] = place.take(answer.col[:count])
            return count

        return read
