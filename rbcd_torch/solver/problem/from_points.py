"""A problem given by two point clouds."""

import math
import sys
from typing import Any

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats, Ids
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs
from ..costs.points import point_costs
from ..ground.base import GroundCost
from ..kernels.distances import extremes
from ..kernels.plans import Plan
from .base import Problem
from .layout import Layout, kd_order, merged, rows_of, upright, with_labels

#: Points are rescaled for a power above the first, or costs more than the second octaves from 1.
_STEEP, _OCTAVES = 8, 200


class PointProblem(Problem):
    def __init__(self, x: Any, y: Any, a: Any, b: Any, ground: GroundCost) -> None:
        """`x` and `y` are arrays of shapes (n, d) and (m, d), and `ground` is fitted to that d."""
        d = x.shape[1]
        narrow = x.dtype == y.dtype == np.float32 and route.keeps_float32(d, ground)
        dtype = np.float32 if narrow else np.float64
        x, y = checks.check_points("x", x, dtype), checks.check_points("y", y, dtype)
        super().__init__(len(x), len(y), a, b)
        self.power = ground.p
        (x, *x_span), (y, *y_span) = self._read("x", x, 0), self._read("y", y, 1)
        reach = max(x_span[1], y_span[1]) / 2 - min(x_span[0], y_span[0]) / 2
        if ground.is_periodic:
            x, y, reach = ground.wrapped(x), ground.wrapped(y), min(reach, ground.period.max() / 4)
        # No distance exceeds 2^exponent.
        exponent = math.frexp(reach)[1] + 1 + math.log2(ground.diagonal(d))
        extreme = self.power > _STEEP or abs(exponent) * max(self.power, 2) > _OCTAVES
        if reach and extreme and ground.is_norm():
            # Put the largest cost near the top of the range, which leaves most room below it.
            shift = math.ceil(exponent - min(100, 900 / self.power))
            self.length = 2.0 ** min(max(shift, -1000), 1000)
            with np.errstate(over="ignore"):  # Points without weight may lie anywhere.
                x, y = (np.asarray(points, np.float64) / self.length for points in (x, y))
                ground = ground.in_units_of(self.length)
        self.x, self.y, self.ground = x, y, ground
        self.ceiling = 2.0 ** min((exponent - math.log2(self.length)) * self.power, 900)

    @property
    def points(self) -> tuple[Floats, Floats]:
        return self.x, self.y

    def _read(self, name: str, points: Floats, side: int) -> tuple[Floats, float, float]:
        """Give finite points, and the least and greatest coordinate of those with weight."""
        live = (self.live_rows, self.live_cols)[side]
        span = extremes((points[live] if len(live) < len(points) else points).ravel())
        if math.isnan(span[0]):
            shown = np.zeros_like(points)
            shown[live] = points[live]
            checks.refuse_not_finite(name, shown)
        if len(live) < len(points) and math.isnan(extremes(points.ravel())[0]):
            junk: Any = ~np.isfinite(points).all(1)
            self.undefined = np.append(self.undefined, side * self.n + np.flatnonzero(junk))
            points = np.where(junk[:, None], points[live[0]], points)
        return points, *span

    def layout(self, budget: Budget) -> Layout:
        layout = self.plain_layout()
        if self.is_small_assignment and self.x.shape[1] > 1:
            return layout
        rows, cols = map(merged, layout.sides, map(with_labels, self.points, self.labels))
        layout = upright(Layout(rows, cols, layout.total))
        assignment = self.moves_all_mass and layout.masses.is_assignment
        x, y = self.node_points(layout)
        if self.moves_all_mass and (axis := self._common_line(x, y)) is not None:
            orders = (np.argsort((points * axis).sum(1), kind="stable") for points in (x, y))
            return layout.reordered(*orders)._replace(monotone=True)
        order = route.point_order(len(x), len(y), x.shape[1], self.ground, assignment)
        if order != "cells":
            return layout if order == "given" else self._ordered_by_costs(layout, budget)
        # Stretching x along an axis and shrinking y alike leaves the W2 plan as it is. Cells suit
        # the plan best when they are cut in the frame where both clouds have the same shape.
        frame = np.ones(x.shape[1])
        if self.ground.is_squared() and self.moves_all_mass and not self.ground.is_periodic:
            spread = [points[:: 1 + len(points) // 256].std(0) + 1e-150 for points in (x, y)]
            frame = np.clip(spread[1] / spread[0], 1e-30, 1e30)
        layout = layout.reordered(kd_order(x, frame, budget), kd_order(y, 1 / frame, budget))
        return layout._replace(clustered=True)

    def _common_line(self, x: Floats, y: Floats) -> Floats | None:
        """Seek a direction along which sorting is optimal. For W2, one straight cloud will do."""
        if route.sorts(x.shape[1], self.ground):
            return np.ones(1)
        if route.seeks_line(len(x), self.ground):
            for points in (x, y):
                if _direction(points[:4]) is not None and (axis := _direction(points)) is not None:
                    return axis
        return None

    def node_points(self, layout: Layout) -> tuple[Floats, Floats]:
        x, y = layout.orient(self.x, self.y)
        return rows_of(x, layout.rows.nodes), rows_of(y, layout.cols.nodes)

    def costs(self, layout: Layout, room: int) -> Costs:
        x, y = self.node_points(layout)
        kind: route.Pricing | None = None
        if layout.monotone and x.shape[1] == 1:
            kind = "circle" if self.ground.is_periodic else "line"
        return point_costs(x, y, self.ground, room, layout.clustered, kind)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self.ground.pairs(self.x, self.y, row, col)

    def matrix(self, budget: Budget) -> Floats:
        """Compute all costs, with the larger side as the rows."""
        x, y = (self.x, self.y) if self.n >= self.m else (self.y, self.x)
        table = point_costs(x, y, self.ground, sys.maxsize, False, "rows").table(budget)
        return np.ascontiguousarray(table.matrix[:, : len(y)])

    def check_value(self, plan: Plan, value: float) -> None:
        if value < 1e-290 and not np.array_equal(x := self.x[plan.row], y := self.y[plan.col]):
            apart = float(np.abs(x - y).max())
            if apart < 1e-140 or self.power * math.log10(apart) < -290:
                raise ValueError(
                    f"x and y span too many orders of magnitude for p={self.power:g}: "
                    "the costs of the matched pairs underflow float64"
                )


def _direction(points: Floats) -> Floats | None:
    """Give a cloud's direction, or None unless it lies on a line to float64's rounding."""
    offsets = points - points[0]
    squares = np.square(offsets).sum(1)
    longest = squares.argmax()
    axis = offsets[longest] / (math.sqrt(squares[longest]) or 1.0)
    across = offsets - (offsets * axis).sum(1)[:, None] * axis
    return axis if np.square(across).max() <= 1e-26 * squares[longest] else None
