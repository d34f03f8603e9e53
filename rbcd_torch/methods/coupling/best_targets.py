"""For any points, the targets of least value, which is `cost - v`. No matrix of costs is kept."""

import numpy as np
from numpy.typing import NDArray

from ..._common.arrays import Floats, Ids, Ints, ids, where
from ..._common.budget import Budget
from ...solver import route
from ...solver.costs.base import Costs, Scan
from ...solver.costs.points import point_costs
from ...solver.ground.base import GroundCost
from ...solver.kernels.lanes import LANES
from ...solver.kernels.tolerances import COST_TIE
from ...solver.problem.layout import kd_order

#: The index ranks all but a row's best arc to within this share of the range of the row's values.
_RANKING_ERROR = 2.0**-26
#: Beyond this power, costs span too wide a range for the index and the products, which only filter
#: the targets. Whole rows are then computed exactly.
_HIGHEST_FILTERED_POWER = 4
#: A filter also needs all costs to be finite, which holds up to this coordinate.
_LARGEST_FILTERED_COORDINATE = 1e70


class TargetSearch:
    """The targets are `y`, with the duals `v`. Costs and duals are in units of `length ** p`.

    `partners[j]` is a point for which target j is among the best. It changes only the time.
    """

    def __init__(
        self,
        y: Floats,
        v: Floats,
        partners: Floats,
        ground: GroundCost,
        length: float,
        budget: Budget,
    ) -> None:
        self._user_ground = ground
        self._length = length
        self._ground = ground.in_units_of(length)
        self._budget = budget
        y = self._to_solver_units(y)
        self._order = kd_order(y, np.ones(y.shape[1]), budget)
        self._y = y[self._order]
        self._v = v[self._order]
        self._partners = self._to_solver_units(partners)[self._order]

    def best(self, points: Floats, k: int) -> tuple[Ints, Floats]:
        """Give each point's k best targets, best first, and the value of the first."""
        x = self._to_solver_units(points)
        is_in_range = np.abs(x).max() <= _LARGEST_FILTERED_COORDINATE
        is_filtered = is_in_range and self._ground.p <= _HIGHEST_FILTERED_POWER
        m, d = self._y.shape
        kind = route.pricing(len(x), m, d, self._ground, True) if is_filtered else "rows"
        with np.errstate(all="ignore"):  # A cost that overflows leaves its arc out.
            cols, values = self._search(x, k, kind)
        return self._order[cols].astype(np.int64), values[:, 0]

    def _to_solver_units(self, points: Floats) -> Floats:
        return np.ascontiguousarray(self._user_ground.wrap(points) / self._length)

    def _search(self, x: Floats, k: int, kind: route.Pricing) -> tuple[Ids, Floats]:
        """Give each row's k best targets and their values, by this kind of pricing."""
        n, d = x.shape
        m = len(self._y)
        if kind == "index":  # It fits its bounds to partners among its rows, so those follow x.
            points = np.vstack([x, self._partners])
            partners = ids(m) + np.uint32(n)
            rows = kd_order(x, np.ones(d), self._budget)  # Neighbours share one walk of the index.
        else:
            points, partners, rows = x, np.full(m, n, np.uint32), ids(n)
            kind = "rows" if kind == "rows" else "products"
        costs = point_costs(points, self._y, self._ground, 0, kind == "index", kind)
        scan = costs.scan(self._v, partners)
        width = min(LANES if kind == "products" else k + 1, m)
        arcs, _ = costs.ask(scan, rows, np.full(n, np.inf), width, self._budget)
        if len(arcs.row) < n * width:
            raise ValueError(
                "some points lie so far from the clouds that their costs overflow float64 at "
                f"p={self._ground.p:g}"
            )
        # The arcs come row by row, in the order of `rows`.
        found = arcs.cost - self._v[arcs.col]
        place_of_row = np.argsort(rows)
        values = found.reshape(n, width)[place_of_row]
        ranking = values.argsort(1, kind="stable")
        cols = np.take_along_axis(arcs.col.reshape(n, width)[place_of_row], ranking, 1)
        values = np.take_along_axis(values, ranking, 1)

        if kind != "rows":
            is_clear = (kind == "index") & self._is_clearly_ranked(x, values, k)
            missed = self._rows_with_misses(costs, scan, rows[~is_clear[rows]], cols, values, k)
            if len(missed):
                cols[missed, :k], values[missed, :k] = self._search(x[missed], k, "rows")
        return cols[:, :k], values[:, :k]

    def _is_clearly_ranked(self, x: Floats, values: Floats, k: int) -> NDArray[np.bool_]:
        """Tell for each row whether the index's last value is beyond its error from the k-th."""
        longest_gaps = np.maximum(x - self._y.min(0), self._y.max(0) - x)
        value_range = longest_gaps.sum(1) ** self._ground.p + np.ptp(self._v)
        return values[:, -1] - values[:, k - 1] > _RANKING_ERROR * value_range

    def _rows_with_misses(
        self, costs: Costs, scan: Scan, rows: Ids, cols: Ids, values: Floats, k: int
    ) -> Ids:
        """Find those of `rows` that may have a better target than their k-th, beside those found.

        A filter lets all targets under a limit through, unless they fill its answer.
        """
        if len(rows) == 0:
            return rows
        last = values[:, k - 1]
        limits = last - COST_TIE * (np.abs(last) + np.abs(self._v[cols[:, k - 1]]))
        (row, col, cost), _ = costs.ask(scan, rows, limits[rows], LANES, self._budget)
        is_better = cost - self._v[col] < limits[row]
        better_count = np.bincount(row[is_better], minlength=len(cols))
        is_full = np.bincount(row, minlength=len(cols)) == LANES
        return where(is_full | (better_count > (values[:, :k] < limits[:, None]).sum(1)))
