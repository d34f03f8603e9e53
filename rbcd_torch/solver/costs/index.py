"""Costs between points in few dimensions, priced through a spatial index (`kernels/index.py`)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._common.arrays import Floats, Ids, ids, where
from ..._common.budget import Budget
from .. import route
from ..ground.base import GroundCost
from ..ground.euclidean import SQUARED
from ..kernels.basis_tree import Arcs
from ..kernels.gradient import cost_gradient
from ..kernels.index import Index, build_index, fit_floors, fit_slopes
from ..kernels.lanes import LANES
from ..kernels.plans import Plan
from ..kernels.ranking import Answer, Query
from ..kernels.search import search
from .base import Scan, ScanWithDuals, merge_arcs
from .points import PointCosts


@dataclass
class _ScanWithPartners(ScanWithDuals):
    partner: Ids


class IndexedCosts(PointCosts):
    """The index expects `y` in k-d order. Any other order only makes it slower."""

    kind = "index"

    def __init__(
        self, x: Floats, y: Floats, ground: GroundCost, room: int, clustered: bool
    ) -> None:
        super().__init__(x, y, ground, room, clustered)
        self.width = route.index_width(self.n, self.squared)
        self.tied = ground.has_ties()

    @cached_property
    def _index(self) -> Index:
        return build_index(self._packed_y, self.ground)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        """Fit the index's bounds to `v`. The scan is valid until the next one is made."""
        padded_v = np.full(len(self._packed_y) * LANES, -np.inf)
        padded_v[: self.m] = v
        if self.squared:
            fit_floors(self._index, self.x, partner, padded_v)
        else:
            fit_slopes(self._index, self._slopes(partner), padded_v)
        ground = None if self.squared else self.ground

        def read(query: Query, answer: Answer) -> int:
            return search(self._index, ground, self.x, padded_v, query, answer)

        return _ScanWithPartners(read, v, partner) if self.tied else read

    def _slopes(self, partner: Ids) -> Floats:
        """Give the gradient in each `y[j]` of the cost to its partner, or zero if it has none."""
        cols = where(partner < self.n)
        # That is the gradient of a plan with a unit of mass on each such pair. The kernel takes a
        # batch, which here has one problem, with the rate 1 and the length 1.
        plan = Plan(cols, partner[cols], np.ones(len(cols)))
        problem_of_arc = np.zeros_like(cols)
        firsts = np.zeros((1, 2), np.int64)
        one = np.ones(1)
        return cost_gradient(self.ground, self.y, self.x, plan, problem_of_arc, firsts, one, one)

    @cached_property
    def _neighbours(self) -> Ids:
        """Row j of this array lists the columns nearest to column j, with j itself among them."""
        squared = SQUARED._replace(period=self.ground.period)
        within_y = IndexedCosts(self.y, self.y, squared, 0, True)
        cols = ids(self.m)
        count = min(route.WIDTH, self.m)
        scan = within_y.scan(np.zeros(self.m), cols)
        answer = within_y.ask(scan, cols, np.full(self.m, np.inf), count, Budget(1))
        offsets = np.searchsorted(answer.row, cols)
        return answer.col.take(offsets[:, None] + np.arange(count, dtype=np.int64), mode="clip")

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> tuple[Arcs, Floats]:
        """Among ties, all rows would choose the same few columns, whose v happens to be high.

        So there each row takes only a few by their value, and also its own column's neighbours.
        """
        if not isinstance(scan, _ScanWithPartners):
            return super().best_arcs(scan, rows, budget)
        arcs, u = self._best_k_arcs(scan, rows, route.TIED_WIDTH, budget)
        neighbours = self._neighbours[self._columns_of_rows(scan.partner, rows)]
        nearby = self.arcs(np.repeat(rows, neighbours.shape[1]), neighbours.ravel())
        return merge_arcs(arcs, nearby, self.m, 2 * self.width), u

    @cached_property
    def _transposed(self) -> "IndexedCosts":
        return IndexedCosts(self.y, self.x, self.ground, 0, self.clustered)

    def best_arcs_of_columns(self, u: Floats, v: Floats, plan: Plan, budget: Budget) -> Arcs:
        col_of_row = np.full(self.n, self.m, np.uint32)
        col_of_row[plan.row] = plan.col
        scan = self._transposed.scan(u, col_of_row)
        col, row, _ = self._transposed.ask(scan, ids(self.m), v, 1, budget)
        by_row = np.argsort(row, kind="stable")
        return self.arcs(row[by_row], col[by_row])

    def _columns_of_rows(self, partner: Ids, rows: Ids) -> Ids:
        """Give each of `rows` a column whose partner it is.

        A row without one takes that of the last row before it that has one, which lies close by.
        """
        col_of_row = np.zeros(self.n + 1, np.uint32)
        col_of_row[partner] = ids(self.m)
        partner_rows = np.zeros(self.n + 1, np.uint32)
        partner_rows[partner] = partner
        last_partner_row = np.maximum.accumulate(partner_rows)
        return col_of_row[last_partner_row[rows]]
