"""Costs between sorted points on a line, or for W1 on a circle.

A row's best column moves along with the row, so one sweep finds that of every row.
"""

import numpy as np

from ..._common.arrays import Floats, Ids
from .. import route
from ..kernels.line import best_on_circle, best_on_line
from ..kernels.ranking import Answer, Query
from .base import Scan
from .points import PointCosts


class LineCosts(PointCosts):
    kind: route.Pricing = "line"

    def _best_columns(self, v: Floats) -> tuple[Ids, Floats]:
        """Give each row's best column, and its `cost - v`."""
        x = self.x[:, 0]
        y = self.y[:, 0]
        best = np.zeros(self.n, np.uint32)
        least = np.full(self.n, np.inf)
        if self.ground.p != 1:
            best_on_line(x, y, self.ground.p, v, best, least)
            return best, least
        # For W1, a line is a circle of infinite period. The kernel looks only to each row's left,
        # so it runs on the mirror image first.
        period = min(self.ground.period, default=np.inf)
        best_on_circle(-x[::-1], -y[::-1], period, v[::-1].copy(), best, least)
        best = np.uint32(self.m - 1) - best[::-1]
        least = least[::-1].copy()
        best_on_circle(x, y, period, v, best, least)
        return best, least

    def scan(self, v: Floats, partner: Ids) -> Scan:
        """This scan finds one arc for a row, however many the query asks for."""
        best, least = self._best_columns(v)

        def read(query: Query, answer: Answer) -> int:
            np.minimum(least[query.rows], query.limit, out=answer.least)
            rows = query.rows[answer.least < query.limit]
            answer.row[: len(rows)] = rows
            answer.col[: len(rows)] = best[rows]
            return len(rows)

        return self._scan_by(read)


class CircleCosts(LineCosts):
    kind = "circle"
