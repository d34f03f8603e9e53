"""For any points, the targets of least value, which is `cost - v`. No matrix of costs is kept."""

import numpy as np

from ..._common.arrays import Floats, Ints, ids
from ..._common.budget import Budget
from ...solver import route
from ...solver.costs.points import point_costs
from ...solver.ground.base import GroundCost
from ...solver.kernels.lanes import LANES
from ...solver.kernels.tree import Arcs
from ...solver.problem.layout import kd_order

#: The index and the products rank all but a row's best arc to some eight digits of a larger cost.
#: Beyond this power, costs span too wide a range for that, and whole rows are computed exactly.
_HIGHEST_FILTERED_POWER = 4
#: They also need all costs to be finite, which holds up to this coordinate.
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
        with np.errstate(all="ignore"):  # A cost that overflows leaves its arc out.
            arcs = self._candidates(self._to_solver_units(points), k)
        arc_counts = np.bincount(arcs.row, minlength=len(points))
        if arc_counts.min() < max(arc_counts.max(), k):
            raise ValueError(
                "some points lie so far from the clouds that their costs overflow float64 at "
                f"p={self._ground.p:g}"
            )
        # The arcs come row by row, but the rows in any order.
        place_of_row = np.argsort(arcs.row[:: arc_counts[0]])
        cols = arcs.col.reshape(len(points), -1)[place_of_row]
        values = arcs.cost.reshape(len(points), -1)[place_of_row] - self._v[cols]
        best_cols = np.take_along_axis(cols, values.argsort(1, kind="stable")[:, :k], 1)
        return self._order[best_cols].astype(np.int64), values.min(1)

    def _to_solver_units(self, points: Floats) -> Floats:
        return np.ascontiguousarray(self._user_ground.wrap(points) / self._length)

    def _candidates(self, x: Floats, k: int) -> Arcs:
        """Find equally many arcs for each row of x, at least k, with their exact costs."""
        n, d = x.shape
        m = len(self._y)
        is_in_range = np.abs(x).max() <= _LARGEST_FILTERED_COORDINATE
        is_filtered = is_in_range and self._ground.p <= _HIGHEST_FILTERED_POWER
        if is_filtered and route.pricing(n, m, d, self._ground, True) == "index":
            return self._candidates_by_index(x, k)
        costs = point_costs(x, self._y, self._ground, 0, False, None if is_filtered else "rows")
        costs.width = LANES  # Products only bound the costs, so the exact ones choose among more.
        no_partners = np.full(m, n, np.uint32)
        return costs.best_arcs(costs.scan(self._v, no_partners), ids(n), self._budget)[0]

    def _candidates_by_index(self, x: Floats, k: int) -> Arcs:
        """The index fits its bounds to partners among its rows, so those follow the rows of x."""
        n, d = x.shape
        costs = point_costs(np.vstack([x, self._partners]), self._y, self._ground, 0, True, "index")
        scan = costs.scan(self._v, ids(len(self._y)) + np.uint32(n))
        rows = kd_order(x, np.ones(d), self._budget)  # Neighbours share one walk of the index.
        answer = costs.ask(scan, rows, np.full(n, np.inf), k, self._budget)
        return costs.arcs(answer.row, answer.col)
