"""A problem given by two point clouds."""

import math
import sys
from typing import Any

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats, Ids, where
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs
from ..costs.points import point_costs
from ..ground.base import GroundCost
from ..kernels.distances import extremes
from ..kernels.order import fit_stretch, is_straight
from ..kernels.plans import Plan
from .base import Problem
from .best_columns import best_columns
from .layout import Layout, kd_order, merge_equal_points, take_points, with_labels

#: Points are rescaled if the power p exceeds this, since their costs then span a wide range.
_HIGH_POWER = 8
#: They are also rescaled if the largest cost, or squared distance, is beyond 2 to ± this power.
_EXTREME_EXPONENT = 200
#: Below this, a cost is so near float64's underflow that it may have lost digits.
_TINY_COST = 1e-290
#: Below this, the same holds for the square of a distance.
_TINY_DISTANCE = 1e-140
#: Costs and duals below this leave a scan room for its sums and its own marks.
_MODERATE_COST = 1e280


class PointProblem(Problem):
    def __init__(self, x: Any, y: Any, a: Any, b: Any, ground: GroundCost) -> None:
        """`x` and `y` are arrays of shapes (n, d) and (m, d), and `ground` is fitted to that d."""
        d = x.shape[1]
        keeps_float32 = x.dtype == y.dtype == np.float32 and route.keeps_float32(d, ground)
        dtype = np.float32 if keeps_float32 else np.float64
        x = checks.check_points("x", x, dtype)
        y = checks.check_points("y", y, dtype)
        super().__init__(len(x), len(y), a, b)
        self.power = ground.p

        x_low, x_high = _check_live_points("x", x, self.live_rows)
        y_low, y_high = _check_live_points("y", y, self.live_cols)
        x, undefined_rows = _replace_undefined_points(x, self.live_rows)
        y, undefined_cols = _replace_undefined_points(y, self.live_cols)
        if undefined_rows or undefined_cols:
            self.undefined = np.array(
                undefined_rows + [self.n + j for j in undefined_cols], np.int64
            )

        half_range = max(x_high, y_high) / 2 - min(x_low, y_low) / 2  # The range might overflow.
        if ground.is_periodic:
            x = ground.wrap(x)
            y = ground.wrap(y)
            half_range = min(half_range, ground.period.max() / 4)
        # No distance exceeds 2^exponent.
        exponent = math.frexp(half_range)[1] + 1 + math.log2(ground.diagonal(d))
        is_extreme = abs(exponent) * max(self.power, 2) > _EXTREME_EXPONENT
        if half_range and (is_extreme or self.power > _HIGH_POWER) and ground.is_norm():
            self.length = _unit_of_length(exponent, self.power)
            with np.errstate(over="ignore"):  # Empty points may lie anywhere.
                x = np.asarray(x, np.float64) / self.length
                y = np.asarray(y, np.float64) / self.length
                ground = ground.in_units_of(self.length)
        self.x = x
        self.y = y
        self.ground = ground
        self.ceiling = 2.0 ** min((exponent - math.log2(self.length)) * self.power, 900)

    @property
    def points(self) -> tuple[Floats, Floats]:
        return self.x, self.y

    @property
    def is_metric_on_shared_points(self) -> bool:
        if self.power != 1 or self.n != self.m or self.x[0, 0] != self.y[0, 0]:
            return False
        return np.array_equal(self.x, self.y)

    def layout(self, budget: Budget) -> Layout:
        layout = self.plain_layout()
        d = self.x.shape[1]
        if self.is_small_assignment and d > 1:
            return layout
        row_labels, col_labels = self.labels
        rows = merge_equal_points(layout.rows, with_labels(self.x, row_labels))
        cols = merge_equal_points(layout.cols, with_labels(self.y, col_labels))
        layout = Layout(rows, cols, layout.total).with_larger_side_as_rows()
        x, y = self.node_points(layout)

        direction = self._sorting_direction(x, y)
        if direction is not None:
            row_order = np.argsort((x * direction).sum(1), kind="stable")
            col_order = np.argsort((y * direction).sum(1), kind="stable")
            return layout.reorder(row_order, col_order)._replace(monotone=True)

        assignment = self.moves_all_mass and layout.masses.is_assignment
        order = route.point_order(len(x), len(y), d, self.ground, assignment)
        if order == "given":
            return layout
        if order == "hidden cells":
            return self._order_by_costs(layout, budget)
        x_stretch, y_stretch = self._stretch(x, y)
        layout = layout.reorder(kd_order(x, x_stretch, budget), kd_order(y, y_stretch, budget))
        return layout._replace(clustered=True)

    def _sorting_direction(self, x: Floats, y: Floats) -> Floats | None:
        """Seek a direction along which sorting is optimal. For W2, one straight cloud gives one."""
        if not self.moves_all_mass:
            return None
        if route.sorts(x.shape[1], self.ground):
            return np.ones(1)
        if not route.seeks_line(len(x), self.ground):
            return None
        direction = np.empty(x.shape[1])
        return direction if is_straight(x, direction) or is_straight(y, direction) else None

    def _stretch(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Give the factors by which the axes of x are stretched, and those of y shrunk, for cells.

        That leaves the W2 plan as it is. Cells suit the plan best when they are cut in the frame
        where both clouds have the same shape.
        """
        stretch = np.ones((2, x.shape[1]))
        if self.moves_all_mass and self.ground.is_squared() and not self.ground.is_periodic:
            fit_stretch(x, y, stretch[0], stretch[1])
        return stretch[0], stretch[1]

    def node_points(self, layout: Layout) -> tuple[Floats, Floats]:
        """Give the coordinates of the solver's rows, and of its columns."""
        x, y = layout.orient(self.x, self.y)
        return take_points(x, layout.rows.nodes), take_points(y, layout.cols.nodes)

    def costs(self, layout: Layout, room: int) -> Costs:
        x, y = self.node_points(layout)
        kind: route.Pricing | None = None
        if layout.monotone and x.shape[1] == 1:
            kind = "circle" if self.ground.is_periodic else "line"
        return point_costs(x, y, self.ground, room, layout.clustered, kind)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self.ground.pairs(self.x, self.y, row, col)

    def nearest(self, side: int, points: Ids, others: Ids, duals: Floats) -> tuple[Ids, Floats]:
        """Search as pricing does. Its scans need moderate numbers, which empty points may lack."""
        own, other = (self.y, self.x) if side else (self.x, self.y)
        reach = _MODERATE_COST ** (1 / max(self.power, 2)) / self.ground.diagonal(own.shape[1])
        targets = np.asarray(other[others], np.float64)
        v = duals[others]
        if not (np.abs(targets).max() < reach and np.abs(v).max() < _MODERATE_COST):
            return super().nearest(side, points, others, duals)
        queries = np.asarray(own[points], np.float64)
        is_near = np.abs(queries).max(1) < reach
        best = np.empty(len(points), np.uint32)
        least = np.empty(len(points))
        best[~is_near], least[~is_near] = super().nearest(side, points[~is_near], others, duals)
        if is_near.any():
            found = best_columns(queries[is_near], targets, v, self.ground)
            best[is_near] = others[found]
            least[is_near] = self.ground.pairs(queries, targets, where(is_near), found) - v[found]
        return best, least

    def matrix(self, budget: Budget) -> Floats:
        """Compute all costs, with the larger side as the rows."""
        x, y = (self.x, self.y) if self.n >= self.m else (self.y, self.x)
        table = point_costs(x, y, self.ground, sys.maxsize, False, "rows").table(budget)
        return np.ascontiguousarray(table.matrix[:, : len(y)])

    def check_value(self, plan: Plan, value: float) -> None:
        if not value < _TINY_COST:
            return
        x = self.x[plan.row]
        y = self.y[plan.col]
        if np.array_equal(x, y):  # The value is truly zero.
            return
        longest_move = float(np.abs(x - y).max())
        if longest_move < max(_TINY_DISTANCE, _TINY_COST ** (1 / self.power)):
            raise ValueError(
                f"x and y span too many orders of magnitude for p={self.power:g}: "
                "the costs of the matched pairs underflow float64"
            )


def _check_live_points(name: str, points: Floats, live: Ids) -> tuple[float, float]:
    """Refuse a live point that is not finite. Give the live ones' least and greatest coordinate."""
    live_points = points[live] if len(live) < len(points) else points
    low, high = extremes(live_points.ravel())
    if math.isnan(low):
        # The message names the first bad point by the user's index, and must skip empty points.
        masked = np.zeros_like(points)
        masked[live] = live_points
        checks.refuse_not_finite(name, masked)
    return low, high


def _replace_undefined_points(points: Floats, live: Ids) -> tuple[Floats, list[int]]:
    """Put a live point in the place of each empty point that is not finite, and list those."""
    if len(live) == len(points) or not math.isnan(extremes(points.ravel())[0]):
        return points, []
    is_undefined: Any = ~np.isfinite(points).all(1)
    points = np.where(is_undefined[:, None], points[live[0]], points)
    return points, np.flatnonzero(is_undefined).tolist()


def _unit_of_length(exponent: float, power: float) -> float:
    """Choose a power of two as the unit for distances of up to 2^exponent.

    The longest then measures up to 2¹⁰⁰, and costs up to 2⁹⁰⁰. To put it that near the top of
    float64's range leaves most room for small costs.
    """
    unit_exponent = math.ceil(exponent - min(100, 900 / power))
    return 2.0 ** min(max(unit_exponent, -1000), 1000)
