"""Costs whose whole rows are computed. Those that fit the memory are kept."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids, ids
from ..._common.budget import Budget
from .. import route
from ..kernels.distances import cost_rows
from ..kernels.lanes import LANES
from ..kernels.ranking import Answer, Query, scan_matrix
from .base import Costs, Scan, Table
from .points import PointCosts


class KeptRows(Costs):
    #: The bytes that the kept rows may take.
    room: int
    _kept: Any = None

    @abstractmethod
    def _blank(self, count: int) -> Any:
        """Allocate so many rows."""

    @abstractmethod
    def _write(self, rows: Ids, out: Any) -> None:
        """Write the costs of these rows."""

    def lines(self, rows: Ids) -> Any:
        out = self._blank(len(rows))
        self._write(rows, out)
        return out

    def _keep(self, budget: Budget) -> Any:
        if self._kept is None:
            table = self._blank(
                route.tabled_rows(self.n, self.m, self.room // self._blank(1).nbytes)
            )
            rows, count = ids(len(table)), self.rows_at_once
            parts = [slice(at, at + count) for at in range(0, len(table), count)]
            budget.map(lambda part, _: self._write(rows[part], table[part]), parts)
            self._kept = table
        return self._kept

    def table(self, budget: Budget) -> Table:
        return Table(self._keep(budget))

    def ask(self, scan: Scan, rows: Ids, limit: Floats, k: int, budget: Budget) -> Answer:
        self._keep(budget)
        return super().ask(scan, rows, limit, k, budget)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        def read(query: Query, answer: Answer) -> int:
            if len(query.rows) and query.rows.max() < len(self._kept):
                return scan_matrix(self._kept, query.rows, v, query, answer)
            return scan_matrix(self.lines(query.rows), ids(len(query.rows)), v, query, answer)

        return read


class RowCosts(KeptRows, PointCosts):
    kind: route.Pricing = "rows"

    def _blank(self, count: int) -> Any:
        return np.empty((count, len(self._runs) * LANES))

    def _write(self, rows: Ids, out: Any) -> None:
        cost_rows(self.ground, self.x, self._runs, rows, out)
