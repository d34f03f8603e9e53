"""A transport problem as the user poses it, and the tidier one that the solver sees.

The solver's problem has no empty points, integer masses, costs within float64's range, at least
as many rows as columns, and its points in a useful order. A `Layout` records the difference.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .budget import Budget
from .clouds import LOW_DIMENSION, LineCosts, Metric, cloud_costs
from .costs import Costs, MatrixCosts
from .kernels.distances import extremes
from .kernels.jit import Floats, Ids
from .kernels.matrices import gather
from .matching import DENSE_SIZE
from .plans import Masses
from .sides import (
    Side,
    atoms_of,
    kd_order,
    masses_of,
    merged,
    reordered,
    rows_of,
    scattered_places,
    total_mass,
)


class Layout(NamedTuple):
    rows: Side
    cols: Side
    total: int
    swapped: bool = False  # Whether the solver's rows are the user's columns.
    monotone: bool = False  # Whether the staircase over this order is optimal.
    clustered: bool = False  # Whether a matrix's rows and columns are in k-d order.

    @property
    def masses(self) -> Masses:
        return Masses(self.rows.node_mass, self.cols.node_mass, self.total)

    def facing(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Turn a pair from the user's order into the solver's, or back."""
        return (second, first) if self.swapped else (first, second)


class Problem(ABC):
    """Making one checks its input."""

    n: int
    m: int
    #: The user's cost is the solver's times `length ** power`.
    length = 1.0
    power = 1.0

    def __init__(self, n: int, m: int, a: Any, b: Any) -> None:
        self.n, self.m = n, m
        self.a, self.b = checks.check_weights("a", a, n), checks.check_weights("b", b, m)
        self.live_rows, self.live_cols = atoms_of(self.a, n), atoms_of(self.b, m)

    def in_user_units(self, cost: Any) -> Any:
        """Two steps, because the whole factor may be out of range where the result is not."""
        if self.length == 1:
            return cost
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            half = np.float64(self.length) ** (self.power / 2)
            return np.where(cost == 0, 0.0, cost * half * half)

    def plain_layout(self) -> Layout:
        """The user's order and orientation, less the empty points."""
        total = total_mass(len(self.live_rows), len(self.live_cols))
        rows = Side(self.live_rows, masses_of(self.a, self.live_rows, total), None)
        cols = Side(self.live_cols, masses_of(self.b, self.live_cols, total), None)
        return Layout(rows, cols, total)

    @abstractmethod
    def layout(self, budget: Budget) -> Layout:
        """The layout that is fastest to solve."""

    @abstractmethod
    def costs(self, layout: Layout) -> Costs: ...

    @abstractmethod
    def block(self, rows: Ids, cols: Ids) -> Floats:
        """The costs between any of the user's points, in the solver's units."""

    @abstractmethod
    def check_result(self, row: Any, col: Any, value: float, converged: bool) -> float:
        """The value to report for a plan on these pairs. Raises if there is none."""


def _upright(layout: Layout) -> Layout:
    """Pricing finds a few arcs for each row, so the rows should be the many."""
    if len(layout.rows.nodes) >= len(layout.cols.nodes):
        return layout
    return layout._replace(rows=layout.cols, cols=layout.rows, swapped=True)


class MatrixProblem(Problem):
    def __init__(self, C: Any, a: Any, b: Any) -> None:
        self._given = matrix = checks.check_matrix(C)
        super().__init__(len(matrix), matrix.shape[1], a, b)
        least, most = extremes(matrix.reshape(-1))
        self._forbids = math.isnan(least)
        if self._forbids:
            allowed = np.where(matrix == math.inf, 0.0, matrix)
            checks.refuse_not_finite("C", allowed)
            least, most = extremes(allowed.reshape(-1))
        size = max(abs(least), abs(most))
        if size > 2.0**900 or 0 < size < 2.0**-500:
            self.length = 2.0**128 if size > 1 else 2.0**-600
            matrix, size = matrix / self.length, size / self.length
        if self._forbids:
            # Dearer than any cycle of finite costs, so a plan uses as little of these as it can.
            matrix = np.minimum(matrix, 4 * min(self.n, self.m) * (size or 1.0))
        self._matrix = matrix

    def layout(self, budget: Budget) -> Layout:
        layout = self.plain_layout()
        rows, cols = layout.rows, layout.cols
        large = min(len(rows.atoms), len(cols.atoms)) > DENSE_SIZE
        if large and not self._forbids and (points := self._hidden_points()) is not None:
            orders = [kd_order(side, np.ones(side.shape[1]), budget) for side in points]
            rows, cols = reordered(rows, orders[0]), reordered(cols, orders[1])
            layout = Layout(rows, cols, layout.total, clustered=True)
        return _upright(layout)

    def _hidden_points(self) -> tuple[Floats, Floats] | None:
        """Coordinates for the rows and the columns, if a sample of the costs has about low rank.

        Distances between points in a few dimensions do, once constants are taken from each row
        and column. The coordinates only choose the order.
        """
        rows, cols = (
            live[scattered_places(24, len(live))] for live in (self.live_rows, self.live_cols)
        )
        across, down = self.block(self.live_rows, cols), self.block(rows, self.live_cols).T
        size = np.abs(across).max() or 1.0
        across, down = ((part - part.mean(1, keepdims=True)) / size for part in (across, down))
        sample = across[scattered_places(24, len(across))]
        left, strength, right = np.linalg.svd(sample - sample.mean(0))
        if not np.square(strength[:4]).sum() > 0.85 * np.square(strength).sum() > 1e-100:
            return None
        kept = np.flatnonzero(strength[:4] > 1e-3 * strength[0])
        scale = strength[kept] ** -0.5
        return (
            np.einsum("ik,rk->ir", across, right[kept] * scale[:, None], order="C"),
            np.einsum("jk,kr->jr", np.clip(down, -1e50, 1e50), left[:, kept] * scale, order="C"),
        )

    def costs(self, layout: Layout) -> Costs:
        rows, cols = layout.facing(layout.rows.atoms, layout.cols.atoms)
        whole = (len(rows), len(cols)) == (self.n, self.m) and not layout.clustered
        matrix = self._matrix if whole else self.block(rows, cols)
        return MatrixCosts(matrix.T.copy() if layout.swapped else matrix, layout.clustered)

    def block(self, rows: Ids, cols: Ids) -> Floats:
        out = np.empty((len(rows), len(cols)))
        gather(self._matrix, rows, cols, out)
        return out

    def check_result(self, row: Any, col: Any, value: float, converged: bool) -> float:
        if not (self._forbids and (self._given[row, col] == math.inf).any()):
            return value
        if converged:
            raise ValueError(
                "C admits no plan of finite cost: its infinite entries forbid pairs that every "
                "plan with these weights must use"
            )
        return math.inf


class CloudProblem(Problem):
    def __init__(self, x: Any, y: Any, a: Any, b: Any, p: Any, period: Any) -> None:
        x, y = checks.check_points("x", x), checks.check_points("y", y)
        d = x.shape[1]
        if y.shape[1] != d:
            raise ValueError(
                f"x and y must have the same dimension, but x has {d} and y has {y.shape[1]}"
            )
        super().__init__(len(x), len(y), a, b)
        self.power, period = checks.check_power(p), checks.check_period(period, d)
        spans = _span("x", x, self.live_rows), _span("y", y, self.live_cols)
        reach = max(spans[0][1], spans[1][1]) / 2 - min(spans[0][0], spans[1][0]) / 2
        if len(period):
            x, y, reach = _wrapped(x, period), _wrapped(y, period), min(reach, period.max() / 4)
        exponent = math.frexp(reach)[1] + 1 + math.log2(d) / 2  # No distance exceeds 2^exponent.
        if reach and (self.power > 8 or abs(exponent) * max(self.power, 2) > 200):
            # Put the largest cost near the top of the range, which leaves most room below it.
            shift = math.ceil(exponent - min(100, 900 / self.power))
            self.length = 2.0 ** min(max(shift, -1000), 1000)
            with np.errstate(over="ignore"):  # Points without weight may lie anywhere.
                x, y, period = x / self.length, y / self.length, period / self.length
        self.x, self.y, self.metric = x, y, Metric(self.power, period)

    def layout(self, budget: Budget) -> Layout:
        layout = self.plain_layout()
        if self.n == self.m <= DENSE_SIZE and self.a is None is self.b and self.x.shape[1] > 1:
            return layout  # A dense matching needs no order, and takes repeats in its stride.
        rows, cols = merged(layout.rows, self.x), merged(layout.cols, self.y)
        layout = _upright(Layout(rows, cols, layout.total))
        x, y = self.node_points(layout)
        if (axis := self._common_line(x, y)) is not None:
            orders = [np.argsort((points * axis).sum(1), kind="stable") for points in (x, y)]
            layout = layout._replace(monotone=True)
        elif len(x) > DENSE_SIZE // 2 and (x.shape[1] <= LOW_DIMENSION or len(self.metric.period)):
            # Stretching x along an axis and shrinking y alike leaves the W2 plan as it is. Cells
            # suit the plan best when cut in the frame where both clouds have the same shape.
            spread = [points[:: 1 + len(points) // 256].std(0) for points in (x, y)]
            stretch = np.ones(x.shape[1])
            if self.power == 2 and not len(self.metric.period):
                stretch = np.clip((spread[1] + 1e-150) / (spread[0] + 1e-150), 1e-30, 1e30)
            orders = [kd_order(x, stretch, budget), kd_order(y, 1 / stretch, budget)]
        else:
            return layout
        rows, cols = reordered(layout.rows, orders[0]), reordered(layout.cols, orders[1])
        return layout._replace(rows=rows, cols=cols)

    def _common_line(self, x: Floats, y: Floats) -> Floats | None:
        """A direction along which sorting solves the problem. For W2, one straight cloud will do."""
        if len(self.metric.period):
            return None
        if x.shape[1] == 1:
            return np.ones(1)
        if self.power == 2 and len(x) > DENSE_SIZE:
            for points in (x, y):
                if _direction(points[:4]) is not None and (axis := _direction(points)) is not None:
                    return axis
        return None

    def node_points(self, layout: Layout) -> tuple[Floats, Floats]:
        x, y = layout.facing(self.x, self.y)
        return rows_of(x, layout.rows.nodes), rows_of(y, layout.cols.nodes)

    def costs(self, layout: Layout) -> Costs:
        x, y = self.node_points(layout)
        if layout.monotone and x.shape[1] == 1:
            return LineCosts(x, y, self.metric)
        return cloud_costs(x, y, self.metric)

    def block(self, rows: Ids, cols: Ids) -> Floats:
        row, col = np.repeat(rows, len(cols)), np.tile(cols, len(rows))
        return self.metric.pairs(self.x, self.y, row, col).reshape(len(rows), len(cols))

    def check_result(self, row: Any, col: Any, value: float, converged: bool) -> float:
        if value < 1e-290 and not np.array_equal(self.x[row], self.y[col]):
            apart = np.abs(self.x[row] - self.y[col]).max()
            if apart < 1e-140 or self.power * math.log10(apart) < -290:
                raise ValueError(
                    f"the distances in x and y span too many orders of magnitude for p={self.power:g}: "
                    "the costs of the matched pairs underflow float64"
                )
        return value


def _span(name: str, points: Floats, live: Ids) -> tuple[float, float]:
    """The least and greatest coordinate among the points that have weight."""
    span = extremes(points.reshape(-1))
    if math.isnan(span[0]):
        checks.refuse_not_finite(name, points)
    return span if len(live) == len(points) else extremes(points[live].reshape(-1))


def _wrapped(points: Floats, period: Floats) -> Floats:
    """The points within half a period of the origin. Neither step rounds."""
    inside = np.fmod(points, period)
    return inside - period * np.rint(inside / period)


def _direction(points: Floats) -> Floats | None:
    """The direction of a cloud that lies on a line, to float64's rounding."""
    offsets = points - points[0]
    squares = np.square(offsets).sum(1)
    longest = squares.argmax()
    axis = offsets[longest] / (math.sqrt(squares[longest]) or 1.0)
    across = offsets - (offsets * axis).sum(1)[:, None] * axis
    return axis if np.square(across).max() <= 1e-26 * squares[longest] else None
