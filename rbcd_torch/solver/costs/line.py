"""Sorted points on a line."""

import numpy as np

from ..._common.arrays import Floats, Ids
from ..kernels.line import best_on_line
from ..kernels.ranking import Answer, Query
from .base import Scan
from .clouds import CloudCosts


class LineCosts(CloudCosts):
    kind = "line"

    def scan(self, v: Floats, partner: Ids) -> Scan:
        best, least = np.empty(self.n, np.uint32), np.empty(self.n)
        best_on_line(self.x[:, 0], self.y[:, 0], self.metric.p, v, best, least)

        def read(query: Query, answer: Answer) -> int:
            np.minimum(least[query.rows], query.limit, out=answer.least)
            rows = query.rows[answer.least < query.limit]
            answer.row[: len(rows)], answer.col[: len(rows)] = rows, best[rows]
            return len(rows)

        self.rows_at_once = self.n
        return read
