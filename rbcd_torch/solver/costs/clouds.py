"""What all costs between point clouds share. They are computed on demand."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, ids
from ..._common.budget import Budget
from .. import route
from ..kernels.distances import cost_rows, pack, pair_costs
from ..kernels.lanes import LANES
from .base import Costs, Groups, Lift, Table

_KINDS: dict[str, type["CloudCosts"]] = {}


class Metric(NamedTuple):
    """The cost is the distance to the power `p`. On a torus, points lie within one period."""

    p: float
    period: Floats

    def pairs(self, x: Floats, y: Floats, row: Ids, col: Ids) -> Floats:
        out = np.empty(len(row))
        pair_costs(x, y, self.period, self.p, row, col, out)
        return out


def cloud_costs(
    x: Floats, y: Floats, metric: Metric, clustered: bool = False, sorted_line: bool = False
) -> "CloudCosts":
    """The kind that the route names."""
    periodic = len(metric.period) > 0
    kind = route.pricing(len(x), len(y), x.shape[1], metric.p, periodic, sorted_line)
    return _KINDS[kind](x, y, metric, clustered)


def packed(points: Floats, width: int, dtype: type, centre: Floats, scale: float) -> Any:
    out: Any = np.empty((-(-len(points) // width), points.shape[1], width), dtype)
    pack(points, centre, scale, out)
    return out


def _centroids(points: Floats, groups: Groups) -> Floats:
    weighted = points[: len(groups.share)] * groups.share[:, None]
    if groups.size == 1:
        return weighted
    centroids = weighted[::2].copy()
    centroids[: len(weighted) // 2] += weighted[1::2]
    return centroids


class CloudCosts(Costs):
    def __init_subclass__(cls) -> None:
        _KINDS[cls.kind] = cls

    def __init__(self, x: Floats, y: Floats, metric: Metric, clustered: bool = False) -> None:
        self.x, self.y, self.metric = x, y, metric
        self.n, self.m = len(x), len(y)
        effort = x.shape[1] + (0 if metric.p in (1, 2) else 100)
        self.rows_at_once = max(1, min(1 << 18, (1 << 26) // effort) // self.m)
        self.clustered = clustered
        self._kept: Any = None

    @cached_property
    def _runs(self) -> Floats:
        return packed(self.y, LANES, np.float64, np.zeros(self.y.shape[1]), 1.0)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self.metric.pairs(self.x, self.y, row, col)

    def _exact_rows(self, rows: Ids, out: Floats | None = None) -> Floats:
        if out is None:
            out = np.empty((len(rows), len(self._runs) * LANES))
        cost_rows(self.x, self._runs, self.metric.period, self.metric.p, rows, out)
        return out

    def table(self, budget: Budget) -> Table:
        if self._kept is None:
            table = np.empty((self.n, len(self._runs) * LANES))
            self._kept = self._filled(table, self._exact_rows, self.rows_at_once, budget)
        return Table(self._kept)

    def _filled(self, table: Any, write: Callable[..., Any], count: int, budget: Budget) -> Any:
        rows, parts = ids(self.n), [slice(at, at + count) for at in range(0, self.n, count)]
        budget.map(lambda part, _: write(rows[part], table[part]), parts)
        return table

    def grouped(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        x, y = _centroids(self.x, rows), _centroids(self.y, cols)
        return cloud_costs(x, y, self.metric, True), partial(self.transform_from, x)

    def every_other(self) -> "CloudCosts":
        return cloud_costs(self.x[:-1:2].copy(), self.y[:-1:2].copy(), self.metric)

    def transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        return self.transform_from(self.x[rows], u, partner, budget)

    def transform_from(self, points: Floats, u: Floats, partner: Ids, budget: Budget) -> Floats:
        """Like `transform`, for rows at any `points`."""
        back = cloud_costs(self.y, points, self.metric)
        limit = np.full(self.m, np.inf)
        return back.ask(back.scan(u, partner), ids(self.m), limit, 1, budget).least
