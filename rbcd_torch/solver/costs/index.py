"""Costs between points in few dimensions, priced through a spatial index (`kernels/index.py`)."""

from dataclasses import dataclass

import numpy as np

from ..._common.arrays import Floats, Ids, ids
from ..._common.budget import Budget
from .. import route
from ..ground.base import GroundCost
from ..ground.euclidean import SQUARED
from ..kernels.basis_tree import Arcs, Tree, columns_of_rows
from ..kernels.index import build_index, fit_bounds
from ..kernels.pools import transposed_arcs
from ..kernels.ranking import Answer, Query
from ..kernels.search import search
from .base import Found, Scan, ScanWithDuals, merge_arcs, no_limit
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
        self._index = build_index(y, ground)
        # These two are made on first use. A cached property would lock out other threads.
        self._neighbours: Ids | None = None
        self._transposed: IndexedCosts | None = None

    def scan(self, v: Floats, partner: Ids) -> Scan:
        """Fit the index's bounds to `v`. The scan is valid until the next one is made."""
        ground = None if self.squared else self.ground
        fit_bounds(self._index, ground, self.x, self.y, partner, v)

        def write(query: Query, answer: Answer) -> int:
            return search(self._index, ground, self.x, query, answer)

        read = self._scan_by(write)
        return _ScanWithPartners(read, v, partner) if self.tied else read

    def _find_neighbours(self) -> Ids:
        """Row j of this array lists the columns nearest to column j, with j itself among them."""
        squared = SQUARED._replace(period=self.ground.period)
        within_y = IndexedCosts(self.y, self.y, squared, 0, True)
        cols = ids(self.m)
        count = min(route.WIDTH, self.m)
        scan = within_y.scan(np.zeros(self.m), cols)
        nearest, _ = within_y.ask(scan, cols, no_limit(self.m), count, Budget(1))
        offsets = np.searchsorted(nearest.row, cols)
        return nearest.col.take(offsets[:, None] + np.arange(count, dtype=np.int64), mode="clip")

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> Found:
        """Among ties, all rows would choose the same few columns, whose v happens to be high.

        So there each row takes only a few by their value, and also its own column's neighbours.
        """
        if not isinstance(scan, _ScanWithPartners):
            return super().best_arcs(scan, rows, budget)
        arcs, least = self.ask(scan, rows, no_limit(len(rows)), route.TIED_WIDTH, budget)
        if self._neighbours is None:
            self._neighbours = self._find_neighbours()
        neighbours = self._neighbours[self._columns_of_rows(scan.partner, rows)]
        nearby = self.arcs(np.repeat(rows, neighbours.shape[1]), neighbours.ravel())
        return merge_arcs(arcs, nearby, self.m, 2 * self.width), least

    def best_arcs_of_columns(self, u: Floats, v: Floats, tree: Tree, budget: Budget) -> Arcs:
        if self._transposed is None:
            self._transposed = IndexedCosts(self.y, self.x, self.ground, 0, self.clustered)
        scan = self._transposed.scan(u, columns_of_rows(tree))
        return transposed_arcs(self._transposed.ask(scan, ids(self.m), v, 1, budget)[0], self.n)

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
