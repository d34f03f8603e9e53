"""Costs that are given as a matrix."""

from functools import cached_property

import numpy as np

from ..._common.arrays import Floats, Ids, ids, keys_of
from ..._common.budget import Budget
from .. import route
from ..kernels.groups import Groups
from ..kernels.matrix import average, column_minima, gather
from ..kernels.ranking import Answer, Query, scan_matrix
from .base import Costs, Lift, Scan, Table


class MatrixCosts(Costs):
    kind = "matrix"

    def __init__(self, matrix: Floats, clustered: bool = False) -> None:
        self._matrix = matrix
        self.clustered = clustered
        self.n, self.m = matrix.shape
        self.rows_at_once = route.rows_at_once(self.kind, self.m)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._matrix.take(keys_of(row, col, self.m))

    def scan(self, v: Floats, partner: Ids) -> Scan:
        def read(query: Query, answer: Answer) -> int:
            return scan_matrix(self._matrix, query.rows, v, query, answer)

        return self._scan_by(read)

    def coarsen(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        """The cost between two groups is their members' mean."""
        means = np.empty((len(rows.first), len(cols.first)))
        average(self._matrix, *rows, *cols, means)

        def lift(u: Floats, partner: Ids, budget: Budget) -> Floats:
            # Take the c-transform over each group's first row. That row's costs exceed the group's
            # mean by about a constant, which is measured at the group's partner and added to u.
            col = np.minimum(partner, np.uint32(self.m - 1))
            excess = (self.pairs(rows.first, col) - self.pairs(rows.last, col)) * rows.share
            has_real_partner = col == partner
            return self.c_transform(rows.first, u + excess * has_real_partner, partner, budget)

        return MatrixCosts(means, clustered=True), lift

    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        v = np.full(self.m, np.inf)
        column_minima(self._matrix, rows, u, v)
        return v

    def table(self, budget: Budget) -> Table:
        return Table(self._matrix)


class OrderedMatrixCosts(MatrixCosts):
    """These are `original[rows][:, cols]`, for two permutations. A cold start makes that copy.

    A warm solve reads the original in place, since the copy would take longer than all the rest.
    """

    clustered = True

    def __init__(self, original: Floats, rows: Ids, cols: Ids) -> None:
        self._original = original
        self._rows = rows
        self._cols = cols
        self.n, self.m = original.shape
        self.rows_at_once = route.rows_at_once(self.kind, self.m)

    @cached_property
    def _matrix(self) -> Floats:  # type: ignore[override]
        matrix = np.empty((self.n, self.m))
        gather(self._original, self._rows, self._cols, matrix)
        return matrix

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._original.take(keys_of(self._rows.take(row), self._cols.take(col), self.m))

    def scan(self, v: Floats, partner: Ids) -> Scan:
        is_copied = "_matrix" in vars(self)
        if is_copied:
            return super().scan(v, partner)
        node_of_col = np.empty(self.m, np.uint32)
        node_of_col[self._cols] = ids(self.m)
        original_v = v.take(node_of_col)

        def read(query: Query, answer: Answer) -> int:
            original_rows = self._rows.take(query.rows)
            count = scan_matrix(self._original, original_rows, original_v, query, answer)
            answer.col[:count] = node_of_col.take(answer.col[:count])
            return count

        return self._scan_by(read)
