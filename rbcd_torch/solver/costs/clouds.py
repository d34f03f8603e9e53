"""What all costs between point clouds share. They are computed on demand."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from ..._common.budget import Budget
from .. import route
from ..kernels.distances import pack, pair_squares, raise_all
from ..kernels.lanes import LANES
from .base import Costs, Groups, Lift, Table
from .moments import affine_duals, moments

_KINDS: dict[str, type["CloudCosts"]] = {}


class Metric(NamedTuple):
    """The cost is the distance to the power `p`. On a torus, points lie within one period."""

    p: float
    period: Floats
    span: int | None = None  # The layout's, for the routes of coarser problems too.

    def pairs(self, x: Floats, y: Floats, row: Ids, col: Ids) -> Floats:
        out = np.empty(len(row))
        pair_squares(x, y, self.period, row, col, out)
        if self.p != 2:
            raise_all(out, self.p)
        return out

    def block(self, x: Floats, y: Floats, rows: Ids, cols: Ids) -> Floats:
        """The matrix of costs from `rows` to `cols`, for when either are few."""
        row, col = np.repeat(rows, len(cols)), np.tile(cols, len(rows))
        return self.pairs(x, y, row, col).reshape(len(rows), len(cols))


def cloud_costs(
    x: Floats,
    y: Floats,
    metric: Metric,
    room: int,
    clustered: bool,
    kind: route.Pricing | None = None,
) -> "CloudCosts":
    """Of the `kind` that the route names. `room` is the bytes that a table may take."""
    kind = kind or route.pricing(
        len(x), len(y), x.shape[1], metric.p, len(metric.period) > 0, clustered, metric.span
    )
    return _KINDS[kind](x, y, metric, room, clustered)


def packed(points: Floats, width: int, dtype: type, centre: Floats, scale: float) -> Any:
    out: Any = np.empty((-(-len(points) // width), points.shape[1], width), dtype)
    pack(points, centre, scale, out)
    return out


def _centroids(points: Floats, groups: Groups) -> Floats:
    weighted = points[: len(groups.share)] * groups.share[:, None]
    centroids = weighted[:: groups.size].copy()
    for member in range(1, groups.size):
        others = weighted[member :: groups.size]
        centroids[: len(others)] += others
    return centroids


class CloudCosts(Costs):
    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    def __init__(self, x: Floats, y: Floats, metric: Metric, room: int, clustered: bool) -> None:
        self.x, self.y, self.metric, self.room, self.clustered = x, y, metric, room, clustered
        self.n, self.m, self.squared = len(x), len(y), metric.p == 2

    @cached_property
    def _runs(self) -> Floats:
        return packed(self.y, LANES, np.float64, np.zeros(self.y.shape[1]), 1.0)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self.metric.pairs(self.x, self.y, row, col)

    def table(self, budget: Budget) -> Table:
        return cloud_costs(self.x, self.y, self.metric, self.room, False, "rows").table(budget)

    def guess(self, supply: Ints, demand: Ints) -> Floats:
        periodic = len(self.metric.period) > 0
        if not route.guesses(self.n, self.m, self.x.shape[1], self.metric.p, periodic):
            return super().guess(supply, demand)
        return affine_duals(self.y, moments(self.x, supply), moments(self.y, demand))

    def grouped(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        x, y = _centroids(self.x, rows), _centroids(self.y, cols)
        return cloud_costs(x, y, self.metric, self.room, True), partial(self.transform_from, x)

    def transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        return self.transform_from(self.x[rows], u, partner, budget)

    def transform_from(self, points: Floats, u: Floats, partner: Ids, budget: Budget) -> Floats:
        """Like `transform`, for rows at any `points`. One pass needs no table."""
        back = cloud_costs(self.y, points, self.metric, 0, self.clustered)
        return back.least(u, partner, budget)
