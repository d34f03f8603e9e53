"""Costs that are priced by computing whole rows. The rows that fit the memory stay in a table."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids, ids
from ..._common.budget import Budget
from .. import route
from ..kernels.distances import cost_rows
from ..kernels.lanes import LANES
from ..kernels.ranking import Answer, Query, scan_matrix
from .base import Costs, Found, Reader, Scan, Table
from .points import PointCosts, in_runs


class ComputedRows(Costs):
    """A subclass says how rows are allocated and computed."""

    #: The bytes that the table may take.
    room: int
    #: The table's matrix. It is computed on first use, since some solves never read it.
    _matrix: Any = None

    @abstractmethod
    def _allocate_rows(self, count: int) -> Any: ...

    @abstractmethod
    def _compute_rows(self, rows: Ids, out: Any) -> None: ...

    def table_rows(self, rows: Ids) -> Any:
        matrix = self._allocate_rows(len(rows))
        self._compute_rows(rows, matrix)
        return matrix

    def _fill_table(self, budget: Budget) -> None:
        if self._matrix is not None:
            return
        fitting = self.room // self._allocate_rows(1).nbytes
        rows = ids(route.tabled_rows(self.n, self.m, fitting))
        matrix = self._allocate_rows(len(rows))
        count = self.rows_at_once
        parts = [slice(first, first + count) for first in range(0, len(rows), count)]
        budget.map(lambda part, _: self._compute_rows(rows[part], matrix[part]), parts)
        self._matrix = matrix

    def table(self, budget: Budget) -> Table:
        self._fill_table(budget)
        return Table(self._matrix)

    def ask(self, scan: Scan, rows: Ids, limit: Floats, k: int, budget: Budget) -> Found:
        self._fill_table(budget)
        return super().ask(scan, rows, limit, k, budget)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        return self._scan_by(self._read_table(v, partner))

    def _read_table(self, v: Floats, partner: Ids) -> Reader:
        def read(query: Query, answer: Answer) -> int:
            rows = query.rows
            if len(self._matrix) == self.n or (len(rows) and rows.max() < len(self._matrix)):
                return scan_matrix(self._matrix, rows, v, query, answer)
            return scan_matrix(self.table_rows(rows), ids(len(rows)), v, query, answer)

        return read


class RowCosts(ComputedRows, PointCosts):
    """These are the exact costs between points, under any ground cost."""

    kind: route.Pricing = "rows"
    _packed_y: Floats | None = None

    def _allocate_rows(self, count: int) -> Any:
        return np.empty((count, -(-self.m // LANES) * LANES))

    def _compute_rows(self, rows: Ids, out: Any) -> None:
        if self._packed_y is None:
            self._packed_y = in_runs(self.y)
        cost_rows(self.ground, self.x, self._packed_y, rows, out)
