"""Sorted points on a line, or for W1 on a circle."""

import numpy as np

from ..._common.arrays import Floats, Ids
from .. import route
from ..kernels.line import best_on_circle, best_on_line
from ..kernels.ranking import Answer, Query
from .base import Scan
from .points import PointCosts


class LineCosts(PointCosts):
    kind: route.Pricing = "line"

    def _best(self, v: Floats) -> tuple[Ids, Floats]:
        x, y, period = self.x[:, 0], self.y[:, 0], min(self.ground.period, default=np.inf)
        best, least = np.zeros(self.n, np.uint32), np.full(self.n, np.inf)
        if self.ground.p != 1:
            best_on_line(x, y, self.ground.p, v, best, least)
            return best, least
        best_on_circle(-x[::-1], -y[::-1], period, v[::-1].copy(), best, least)
        best, least = np.uint32(self.m - 1) - best[::-1], least[::-1].copy()
        best_on_circle(x, y, period, v, best, least)
        return best, least

    def scan(self, v: Floats, partner: Ids) -> Scan:
        best, least = self._best(v)

        def read(query: Query, answer: Answer) -> int:
            np.minimum(least[query.rows], query.limit, out=answer.least)
            rows = query.rows[answer.least < query.limit]
            answer.row[: len(rows)], answer.col[: len(rows)] = rows, best[rows]
            return len(rows)

        return read


class CircleCosts(LineCosts):
    kind = "circle"
