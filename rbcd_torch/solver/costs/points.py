"""What all costs between point clouds share. They are computed on demand."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids
from ..._common.budget import Budget
from .. import route
from ..ground.base import GroundCost
from ..kernels.distances import pack
from ..kernels.lanes import LANES
from .base import Costs, Groups, Lift, Table

_KINDS: dict[str, type["PointCosts"]] = {}


def point_costs(
    x: Floats,
    y: Floats,
    ground: GroundCost,
    room: int,
    clustered: bool,
    kind: route.Pricing | None = None,
) -> "PointCosts":
    """Make costs of the `kind` that the route names. `room` is the bytes that a table may take."""
    kind = kind or route.pricing(len(x), len(y), x.shape[1], ground, clustered)
    return _KINDS[kind](x, y, ground, room, clustered)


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


class PointCosts(Costs):
    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    def __init__(
        self, x: Floats, y: Floats, ground: GroundCost, room: int, clustered: bool
    ) -> None:
        self.x, self.y, self.ground, self.room, self.clustered = x, y, ground, room, clustered
        self.n, self.m, self.squared = len(x), len(y), ground.is_squared()
        self.rows_at_once = route.rows_at_once(self.kind, self.m, x.shape[1])

    @cached_property
    def _runs(self) -> Floats:
        return packed(self.y, LANES, np.float64, np.zeros(self.y.shape[1]), 1.0)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self.ground.pairs(self.x, self.y, row, col)

    def table(self, budget: Budget) -> Table:
        return point_costs(self.x, self.y, self.ground, self.room, False, "rows").table(budget)

    def grouped(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        x, y = _centroids(self.x, rows), _centroids(self.y, cols)
        return point_costs(x, y, self.ground, self.room, True), partial(self.c_transform_from, x)

    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        return self.c_transform_from(self.x[rows], u, partner, budget)

    def c_transform_from(self, points: Floats, u: Floats, partner: Ids, budget: Budget) -> Floats:
        """Do what `transform` does, for rows at any `points`. One pass needs no table."""
        back = point_costs(self.y, points, self.ground, 0, self.clustered)
        return back.row_minima(u, partner, budget)
