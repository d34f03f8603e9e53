"""A problem given by two point clouds."""

import math
from typing import Any

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats, Ids, Ints
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs
from ..costs.clouds import Metric, cloud_costs
from ..costs.moments import moments, stretch
from ..kernels.distances import extremes
from .base import Problem
from .embedding import mismatch, spanned
from .layout import Layout, upright
from .sides import kd_order, merged, rows_of


class CloudProblem(Problem):
    def __init__(self, x: Any, y: Any, a: Any, b: Any, p: Any, period: Any) -> None:
        plain = a is None and b is None and period is None
        dtype = np.float32 if plain and _are_wide_singles(x, y) else np.float64
        x, y = checks.check_points("x", x, dtype), checks.check_points("y", y, dtype)
        d = x.shape[1]
        if y.shape[1] != d:
            raise ValueError(
                f"x and y must have the same dimension, but x has {d} and y has {y.shape[1]}"
            )
        super().__init__(len(x), len(y), a, b)
        self.power, period = checks.check_power(p), checks.check_period(period, d)
        (x, *x_span), (y, *y_span) = self._read("x", x, 0), self._read("y", y, 1)
        reach = max(x_span[1], y_span[1]) / 2 - min(x_span[0], y_span[0]) / 2
        if len(period):
            x, y, reach = wrapped(x, period), wrapped(y, period), min(reach, period.max() / 4)
        exponent = math.frexp(reach)[1] + 1 + math.log2(d) / 2  # No distance exceeds 2^exponent.
        if reach and (self.power > 8 or abs(exponent) * max(self.power, 2) > 200):
            # Put the largest cost near the top of the range, which leaves most room below it.
            shift = math.ceil(exponent - min(100, 900 / self.power))
            self.length = 2.0 ** min(max(shift, -1000), 1000)
            x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
            with np.errstate(over="ignore"):  # Points without weight may lie anywhere.
                x, y, period = x / self.length, y / self.length, period / self.length
        self.x, self.y, self.metric = x, y, Metric(self.power, period)
        self.ceiling = 2.0 ** min((exponent - math.log2(self.length)) * self.power, 900)

    def widen(self) -> None:
        self.x, self.y = np.asarray(self.x, np.float64), np.asarray(self.y, np.float64)

    @property
    def points(self) -> tuple[Floats, Floats]:
        return self.x, self.y

    def _read(self, name: str, points: Floats, side: int) -> tuple[Floats, float, float]:
        """Finite points, and the least and greatest coordinate of those that have weight."""
        live = (self.live_rows, self.live_cols)[side]
        span = extremes((points[live] if len(live) < len(points) else points).ravel())
        if math.isnan(span[0]):
            shown = np.zeros_like(points)
            shown[live] = points[live]
            checks.refuse_not_finite(name, shown)
        if len(live) < len(points) and math.isnan(extremes(points.ravel())[0]):
            junk: Any = ~np.isfinite(points).all(1)
            self.blank = np.append(self.blank, side * self.n + np.flatnonzero(junk))
            points = np.where(junk[:, None], points[live[0]], points)
        return points, *span

    def layout(self, budget: Budget) -> Layout:
        layout = self.plain_layout()
        if self.is_small_assignment and self.x.shape[1] > 1:
            return layout
        rows, cols = merged(layout.rows, self.x), merged(layout.cols, self.y)
        layout = upright(Layout(rows, cols, layout.total))
        assignment = self.whole and layout.masses.is_assignment
        if not assignment:  # Only the auction has kernels for float32 points.
            self.widen()
        x, y = self.node_points(layout)
        if self.whole and (axis := self._common_line(x, y)) is not None:
            orders = (np.argsort((points * axis).sum(1), kind="stable") for points in (x, y))
            return layout.reordered(*orders)._replace(monotone=True)
        if route.seeks_flat(len(x), len(y), x.shape[1], self.power):
            layout = layout._replace(span=spanned(x, y))
        order = route.order(len(x), len(y), x.shape[1], assignment, self.power, layout.span)
        if order != "cells":
            return layout if order == "given" else self._ordered_by_costs(layout, budget)
        # Stretching x along an axis and shrinking y alike leaves the W2 plan as it is. Cells suit
        # the plan best when they are cut in the frame where both clouds have the same shape.
        frame = np.ones(x.shape[1])
        if self.power == 2 and self.whole and not len(self.metric.period):
            spread = [points[:: 1 + len(points) // 256].std(0) + 1e-150 for points in (x, y)]
            frame = np.clip(spread[1] / spread[0], 1e-30, 1e30)
        layout = layout.reordered(kd_order(x, frame, budget), kd_order(y, 1 / frame, budget))
        return layout._replace(clustered=True)

    def _alike(self, layout: Layout) -> bool:
        if not self.whole:
            return False
        (x, y), (a, b, _) = self.node_points(layout), layout.masses
        if route.guesses(len(x), len(y), x.shape[1], self.power, len(self.metric.period) > 0):
            of_x, of_y = moments(x, a), moments(y, b)
            half = np.sqrt(stretch(of_x, of_y))
            x, y = (x - of_x.mean) * half, (y - of_y.mean) / half
        return route.are_alike(len(y), mismatch(self.metric, x, y, layout.masses))

    def _common_line(self, x: Floats, y: Floats) -> Floats | None:
        """A direction along which sorting is optimal. For W2, one straight cloud will do."""
        periodic = len(self.metric.period) > 0
        if route.sorts(x.shape[1], self.power, periodic):
            return np.ones(1)
        if not periodic and route.seeks_line(len(x), self.power):
            for points in (x, y):
                if _direction(points[:4]) is not None and (axis := _direction(points)) is not None:
                    return axis
        return None

    def node_points(self, layout: Layout) -> tuple[Floats, Floats]:
        x, y = layout.facing(self.x, self.y)
        return rows_of(x, layout.rows.nodes), rows_of(y, layout.cols.nodes)

    def costs(self, layout: Layout, room: int) -> Costs:
        x, y = self.node_points(layout)
        kind: route.Pricing | None = None
        if layout.monotone and x.shape[1] == 1:
            kind = "circle" if len(self.metric.period) else "line"
        metric = self.metric._replace(span=layout.span)
        return cloud_costs(x, y, metric, room, layout.clustered, kind)

    def block(self, rows: Ids, cols: Ids) -> Floats:
        return self.metric.block(self.x, self.y, rows, cols)

    def pairs(self, row: Ints, col: Ints) -> Floats:
        return self.metric.pairs(self.x, self.y, row.astype(np.uint32), col.astype(np.uint32))

    def check_value(self, row: Ints, col: Ints, value: float) -> None:
        if value < 1e-290 and not np.array_equal(self.x[row], self.y[col]):
            apart = np.abs(self.x[row] - self.y[col]).max()
            if apart < 1e-140 or self.power * math.log10(apart) < -290:
                raise ValueError(
                    f"x and y span too many orders of magnitude for p={self.power:g}: "
                    "the costs of the matched pairs underflow float64"
                )


def _are_wide_singles(x: Any, y: Any) -> bool:
    singles = all(isinstance(z, np.ndarray) and z.dtype == np.float32 for z in (x, y))
    return singles and x.ndim == y.ndim == 2 and route.keeps_singles(len(x), len(y), y.shape[1])


def wrapped(points: Floats, period: Floats) -> Floats:
    """The points within half a period of the origin. Neither step rounds."""
    inside = np.fmod(points, period)
    return inside - np.where(period < math.inf, period, 0) * np.rint(inside / period)


def _direction(points: Floats) -> Floats | None:
    """The direction of a cloud that lies on a line, to float64's rounding."""
    offsets = points - points[0]
    squares = np.square(offsets).sum(1)
    longest = squares.argmax()
    axis = offsets[longest] / (math.sqrt(squares[longest]) or 1.0)
    across = offsets - (offsets * axis).sum(1)[:, None] * axis
    return axis if np.square(across).max() <= 1e-26 * squares[longest] else None
