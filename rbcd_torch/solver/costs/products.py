"""Distances in many dimensions. A float32 product filters the pairs, and float64 decides.

With the clouds' centres c and e, a squared distance is

    |x[i] - y[j]|² = alpha[i] + beta[j] + unit * t[i, j],

where alpha[i] = |x[i] - e|², beta[j] = |y[j] - c|² - |c - e|², and unit * t[i, j] is
-2 (x[i] - c)·(y[j] - e). The table holds t, which is computed in float32 from vectors of length at
most 1. Alpha and beta are lowered by a bound on its error. So a scan sees lower bounds on the
costs, and misses no violated arc. The arcs that it finds are then checked by their exact costs.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, block_of, concatenated, ids, take, where
from ..._common.budget import Budget
from .. import route
from ..ground.base import GroundCost
from ..ground.euclidean import SQUARED
from ..kernels.basis_tree import Arcs
from ..kernels.lanes import LANES
from ..kernels.pools import violated_arcs
from ..kernels.products import DEPTH, PANEL, centre_in_float32, products, to_costs
from ..kernels.ranking import Answer, Query
from ..kernels.tolerances import (
    COST_TIE,
    EPSILON,
    FLOAT32_ROUNDING,
    FLOAT32_SUM_ROUNDING,
    FLOAT32_UNDERFLOW,
    TINY,
)
from .base import Found, Scan, ScanWithDuals, Table, Violations, merge_arcs
from .points import pack_points
from .rows import RowCosts


class _Conversion(NamedTuple):
    """A product t becomes `scale` times the cost at the square `alpha[i] + beta[j] + unit * t`."""

    alpha: Floats
    beta: Floats
    unit: float
    scale: float


class ProductCosts(RowCosts):
    kind: route.Pricing = "products"

    def __init__(
        self, x: Floats, y: Floats, ground: GroundCost, room: int, clustered: bool
    ) -> None:
        super().__init__(x, y, ground, room, clustered)
        d = x.shape[1]
        self.width = route.product_width(d)
        #: These take over all scans and the table, if the filter turns out to be too coarse.
        self._exact: RowCosts | None = None

        centres = np.stack([_robust_centre(x), _robust_centre(y)])
        c, e = centres
        # Each of these five is a squared distance.
        x_to_c, x_to_e = _squares_to(x, centres)
        y_to_c, y_to_e = _squares_to(y, centres)
        c_to_e = float(np.square(np.subtract(c, e, dtype=np.float64)).sum())
        x_radius = np.sqrt(x_to_c.max()) or 1.0
        y_radius = np.sqrt(y_to_e.max()) or 1.0
        self._x32 = np.empty((self.n, _padded_length(d)), np.float32)
        centre_in_float32(x, c, -1 / x_radius, self._x32)
        self._y_panels = pack_points(y, PANEL, np.float32, e, 1 / y_radius)
        self._unit = 2 * x_radius * y_radius

        # The product errs by at most `error32` times 2 |x - c| |y - e|. To split that between the
        # row and the column, use 2 p q <= r p² + q² / r, with an r that suits the typical points.
        error32 = (min(d, DEPTH + d / DEPTH) + 6) * FLOAT32_ROUNDING * 1.01
        error64 = (d + 8) * EPSILON
        r = np.sqrt((_typical(y_to_e) or y_radius**2) / (_typical(x_to_c) or x_radius**2))
        r = min(max(r, 1e-30), 1e30)
        underflow = self._unit * d * FLOAT32_UNDERFLOW
        row_error = error32 * r * x_to_c + error64 * (x_to_e + c_to_e) + underflow
        col_error = error32 / r * y_to_e + error64 * (y_to_c + c_to_e)
        self._alpha = x_to_e - row_error
        self._beta = y_to_c - col_error - c_to_e

        # A start needs the likely costs rather than bounds. Roundings mostly cancel, so the likely
        # error is far below the proved one.
        self._offset = y_to_c - c_to_e
        self._likely_error = (row_error + _typical(col_error)) / 16
        if not self.squared:
            self._tabulate_costs((x_radius + y_radius + c_to_e**0.5) ** 2)

    def _tabulate_costs(self, largest_square: float) -> None:
        """Make the table hold lower bounds on the costs themselves, in units of about the largest.

        Only a squared distance is a sum of a row's term, a column's term and the product. For other
        costs, alpha and beta go into the table's entries, and are zero outside it.
        """
        p = self.ground.p
        # A norm's cost scales with the square, so the square is rescaled before the power is taken.
        if self.ground.is_norm():
            square_unit = largest_square
            scale = 1.0
        else:
            square_unit = 1.0
            scale = 1 / max(largest_square ** (p / 2), TINY)
        padded_beta = np.resize(self._beta, len(self._y_panels) * PANEL)
        self._conversion = _Conversion(
            self._alpha / square_unit, padded_beta / square_unit, self._unit / square_unit, scale
        )
        typical_square = np.maximum(self._alpha + _typical(self._beta), self._likely_error)
        relative_error = 2 * p * self._likely_error / typical_square + FLOAT32_SUM_ROUNDING
        self._likely_error = typical_square ** (p / 2) * relative_error
        self._offset = np.zeros(self.m)
        self._alpha = np.zeros(self.n)
        self._beta = np.zeros(self.m)
        self._unit = square_unit ** (p / 2) / scale

    def _allocate_rows(self, count: int) -> Any:
        return np.empty((count, _padded_length(len(self._y_panels) * PANEL)), np.float32)

    def _compute_rows(self, rows: Ids, out: Any) -> None:
        products(self._x32, self._y_panels, rows, out)
        if not self.squared:
            alpha, beta, unit, scale = self._conversion
            to_costs(self.ground, out, alpha[rows], beta, unit, scale)

    def table_rows(self, rows: Ids) -> Any:
        return self._exact.table_rows(rows) if self._exact else super().table_rows(rows)

    def table(self, budget: Budget) -> Table:
        if self._exact:
            return self._exact.table(budget)
        self._fill_table(budget)
        return Table(self._matrix, self._unit, self._offset, self._likely_error)

    def use_exact_costs(self) -> None:
        self._matrix = None  # The exact table needs its memory.
        if self._exact is None:
            self._exact = RowCosts(self.x, self.y, self.ground, self.room, self.clustered)

    def ask(self, scan: Scan, rows: Ids, limit: Floats, k: int, budget: Budget) -> Found:
        if self._exact:
            return self._exact.ask(scan, rows, limit, k, budget)
        return super().ask(scan, rows, limit, k, budget)

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> Found:
        assert isinstance(scan, ScanWithDuals)
        arcs, u = super().best_arcs(scan, rows, budget)
        if not self._exact and _count_misranked(arcs, scan.v, len(rows)) > route.MISRANKED * self.n:
            self.use_exact_costs()
            return super().best_arcs(scan, rows, budget)
        return arcs, u

    def row_minima(self, v: Floats, partner: Ids, budget: Budget) -> Floats:
        """Use the best arcs' exact costs. An outlier's bound is so low that it leads every row."""
        arcs, _ = self.best_arcs(self.scan(v, partner), ids(self.n), budget)
        least = np.full(self.n, np.inf)
        np.minimum.at(least, arcs.row, arcs.cost - v[arcs.col])
        return least

    def scan(self, v: Floats, partner: Ids) -> Scan:
        read_products = self._read_table((v - self._beta) / self._unit, partner)

        def read(query: Query, answer: Answer) -> int:
            if self._exact:
                return self._exact._read_table(v, partner)(query, answer)
            alpha = self._alpha[query.rows]
            limit = (query.limit - alpha) / self._unit
            count = read_products(query._replace(limit=limit), answer)
            answer.least[:] = answer.least * self._unit + alpha
            return count

        return ScanWithDuals(self._scan_by(read), v)

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> Violations:
        if self._exact:
            return super().violations(scan, u, v, budget)
        passed, least = self.ask(scan, ids(self.n), u, LANES, budget)
        arcs = violated_arcs(passed, u, v)
        feasible_u = u.copy()
        np.minimum.at(feasible_u, arcs.row, arcs.cost - v[arcs.col])

        # A row whose answer is full may have more pairs that pass the filter. If it is violated
        # anyway, its least lower bound is a feasible dual. If not, all those pairs must be checked.
        is_full = np.bincount(passed.row, minlength=self.n) == LANES
        is_doubtful = is_full & (feasible_u == u)
        takes_bound = is_full & ~is_doubtful
        feasible_u[takes_bound] = np.minimum(least, feasible_u)[takes_bound]
        if is_doubtful.any():
            worst, checked_pairs = self._check_whole_rows(where(is_doubtful), u, v, budget)
            feasible_u[worst.row] = worst.cost - v[worst.col]
            arcs = merge_arcs(worst, arcs, self.m, LANES)
            if checked_pairs > route.DOUBTFUL * self.n * self.m:
                self.use_exact_costs()
        return Violations(where(np.bincount(arcs.row)), arcs, feasible_u)

    def _check_whole_rows(
        self, rows: Ids, u: Floats, v: Floats, budget: Budget
    ) -> tuple[Arcs, int]:
        """Find each row's most violated arc, if any, and count the pairs that pass the filter."""
        table_v = (v - self._beta) / self._unit

        def check(part: Ids, _: Budget) -> tuple[Arcs, int]:
            matrix = self._matrix[part] if part[-1] < len(self._matrix) else self.table_rows(part)
            limit = (u[part] - self._alpha[part]) / self._unit
            position, col = np.nonzero(matrix[:, : self.m] - table_v < limit[:, None])
            arcs = violated_arcs(self.arcs(part[position], col.astype(np.uint32)), u, v)
            order = np.lexsort((arcs.cost - v[arcs.col], arcs.row))
            first_of_row = np.unique(arcs.row[order], return_index=True)[1]
            return take(arcs, order[first_of_row]), len(col)

        count = min(self.rows_at_once, route.rows_at_once("matrix", self.m))
        parts = [rows[first : first + count] for first in range(0, len(rows), count)]
        worst, checked_pairs = zip(*budget.map(check, parts), strict=True)
        return concatenated(worst), sum(checked_pairs)


def _padded_length(length: int) -> int:
    """Lengthen rows of a multiple of 256 entries, which would compete for the same cache lines."""
    return length + LANES if length % 256 == 0 else length


def _count_misranked(arcs: Arcs, v: Floats, row_count: int) -> int:
    """Count the rows whose first arc, by the filter, is far from the best of their listed arcs."""
    if row_count == 0 or len(arcs.row) % row_count:
        return 0
    values = (arcs.cost - v[arcs.col]).reshape(row_count, -1)
    least = values.min(1)
    first_cost = arcs.cost[:: values.shape[1]]
    allowed_excess = (values.max(1) - least) / 8 + COST_TIE * first_cost
    return int(np.count_nonzero(values[:, 0] - least > allowed_excess))


def _typical(values: Floats) -> float:
    """Give the median of a sample."""
    sample = np.sort(values[:: 1 + len(values) // 32])
    return float(sample[len(sample) // 2])


def _robust_centre(points: Floats) -> Floats:
    """Give the mean of a sample without its outliers, which would enlarge every point's error."""
    sample = points[:: 1 + len(points) // 24]
    some_axes = sample[:, :: 1 + sample.shape[1] // 256]  # These are enough to show an outlier.
    deviation = np.abs(some_axes - some_axes.mean(0)).max(1)
    is_inlier = (deviation <= 3 * _typical(deviation)).astype(points.dtype)
    return np.einsum("i,ik->k", is_inlier / is_inlier.sum(), sample)


def _squares_to(points: Floats, centres: Floats) -> Floats:
    """Give the squared distances from each of two centres to the points."""
    return block_of(partial(SQUARED.pairs, points, centres), ids(len(points)), ids(2)).T
