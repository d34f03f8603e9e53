"""What all costs between point clouds share. A cost is computed when it is needed."""

from functools import partial
from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids
from ..._common.budget import Budget
from .. import route
from ..ground.base import GroundCost
from ..kernels.distances import pack
from ..kernels.groups import Groups, group_means
from ..kernels.lanes import LANES
from .base import Costs, Lift, Table

#: The subclasses of `PointCosts` by their `kind`. They register themselves: this file has to make
#: them, since a coarser problem may need another kind, but cannot import what imports it.
_KINDS: dict[str, type["PointCosts"]] = {}


def point_costs(
    x: Floats,
    y: Floats,
    ground: GroundCost,
    room: int,
    clustered: bool,
    kind: route.Pricing | None = None,
) -> "PointCosts":
    """Make costs of this `kind`, by default the route's. A table may take `room` bytes."""
    kind = kind or route.pricing(len(x), len(y), x.shape[1], ground, clustered)
    return _KINDS[kind](x, y, ground, room, clustered)


def in_runs(points: Any) -> Floats:
    """Pack points as they are, in runs of 16."""
    return pack_points(points, LANES, np.float64, np.zeros(points.shape[1]), 1.0)


def pack_points(points: Any, width: int, dtype: type, centre: Floats, scale: float) -> Any:
    """Give `(points - centre) * scale` in the shape (runs, d, width), for vector loads.

    A run is `width` consecutive points. Copies of the last point fill the last run.
    """
    runs = (len(points) + width - 1) // width
    packed: Any = np.empty((runs, points.shape[1], width), dtype)
    pack(points, centre, scale, packed)
    return packed


class PointCosts(Costs):
    """These are the costs from the rows `x` to the columns `y`. A subclass adds the scan."""

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    def __init__(
        self, x: Floats, y: Floats, ground: GroundCost, room: int, clustered: bool
    ) -> None:
        self.x = x
        self.y = y
        self.ground = ground
        self.room = room
        self.clustered = clustered
        self.n = len(x)
        self.m = len(y)
        self.squared = ground.is_squared()
        self.rows_at_once = route.rows_at_once(self.kind, self.m, x.shape[1])

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self.ground.pairs(self.x, self.y, row, col)

    def table(self, budget: Budget) -> Table:
        return point_costs(self.x, self.y, self.ground, self.room, False, "rows").table(budget)

    def coarsen(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        """A group lies at its members' centroid."""
        x = group_means(rows, self.x)
        y = group_means(cols, self.y)
        return point_costs(x, y, self.ground, self.room, True), partial(self._c_transform_from, x)

    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        return self._c_transform_from(self.x[rows], u, partner, budget)

    def _c_transform_from(self, points: Floats, u: Floats, partner: Ids, budget: Budget) -> Floats:
        """Do what `c_transform` does, for rows at any `points`."""
        # A single pass would not read a table again, so it gets no room for one.
        transposed = point_costs(self.y, points, self.ground, 0, self.clustered)
        return transposed.row_minima(u, partner, budget)
