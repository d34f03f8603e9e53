"""Costs between points in few dimensions, priced through a spatial index."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._common.arrays import Floats, Ids, ids, where
from ..._common.budget import Budget
from .. import route
from ..ground.base import GroundCost
from ..ground.euclidean import SQUARED
from ..kernels.gradient import cost_gradient
from ..kernels.index import Index, build_index, fit_floors, fit_slopes
from ..kernels.lanes import LANES
from ..kernels.plans import Plan
from ..kernels.ranking import Answer, Query
from ..kernels.search import search
from ..kernels.tree import Arcs
from .base import KnownScan, Scan, merge_arcs
from .points import PointCosts


@dataclass
class _ScanOfPlan(KnownScan):
    partner: Ids


class IndexedCosts(PointCosts):
    """The index expects `y` in k-d order. Any other order only makes it slower."""

    kind = "index"

    def __init__(
        self, x: Floats, y: Floats, ground: GroundCost, room: int, clustered: bool
    ) -> None:
        super().__init__(x, y, ground, room, clustered)
        self.width, self.tied = route.index_width(self.n, self.squared), ground.has_ties()

    @cached_property
    def _index(self) -> Index:
        return build_index(self._runs, self.ground)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        """Fit the index to `v`. The scan holds until the next one is made."""
        padded = np.full(len(self._runs) * LANES, -np.inf)
        padded[: self.m] = v
        if self.squared:
            fit_floors(self._index, self.x, partner, padded)
        else:
            fit_slopes(self._index, self._slopes(partner), padded)
        ground = None if self.squared else self.ground

        def read(query: Query, answer: Answer) -> int:
            return search(self._index, ground, self.x, padded, query, answer)

        return _ScanOfPlan(read, v, partner) if self.tied else read

    @cached_property
    def _neighbours(self) -> Ids:
        """These are the nearest columns of each column, with itself among them."""
        among, rows = (
            IndexedCosts(self.y, self.y, SQUARED._replace(period=self.ground.period), 0, True),
            ids(self.m),
        )
        scan, count = among.scan(np.zeros(self.m), rows), min(route.WIDTH, self.m)
        found = among.ask(scan, rows, np.full(self.m, np.inf), count, Budget(1))
        starts = np.searchsorted(found.row, rows)
        return found.col.take(starts[:, None] + np.arange(count), mode="clip")

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> tuple[Arcs, Floats]:
        """Among ties, all rows would choose the same few columns, whose v happens to be high.

        So each row takes only a few by their value, and also the neighbours of its own column.
        """
        if not isinstance(scan, _ScanOfPlan):
            return super().best_arcs(scan, rows, budget)
        arcs, u = self._ranked(scan, rows, route.TIED_WIDTH, budget)
        # A row that is no column's partner takes after the row before it, which lies close by.
        column, known = np.zeros(self.n + 1, np.uint32), np.zeros(self.n + 1, np.uint32)
        column[scan.partner], known[scan.partner] = ids(self.m), scan.partner
        near = self._neighbours[column[np.maximum.accumulate(known)[rows]]]
        around = self.arcs(np.repeat(rows, near.shape[1]), near.ravel())
        return merge_arcs(arcs, around, self.m, 2 * self.width), u

    def _slopes(self, partner: Ids) -> Floats:
        """Give the slope of each column's cost from its partner, or zero if it has none."""
        served, one, firsts = where(partner < self.n), np.ones(1), np.zeros((1, 2), np.int64)
        plan, problem = Plan(served, partner[served], np.ones(len(served))), np.zeros_like(served)
        return cost_gradient(self.ground, self.y, self.x, plan, problem, firsts, one, one)
