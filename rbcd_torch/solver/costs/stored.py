"""Costs that are stored for the allowed pairs only.

A start may use any pair, and pays `stand_in` for one that is not allowed. Pricing looks at the
stored pairs alone, which is all that the certificate needs.
"""

import numpy as np

from ..._common.arrays import Floats, Ids
from ..._common.budget import Budget
from .. import route
from ..kernels.basis_tree import Arcs
from ..kernels.groups import Groups
from ..kernels.lanes import LANES
from ..kernels.pools import row_offsets
from ..kernels.ranking import Answer, Query
from ..kernels.sparse import look_up, scan_stored
from .base import Costs, Lift, Scan, Table


class StoredCosts(Costs):
    kind = "stored"
    width = LANES

    def __init__(self, stored: Arcs, n: int, m: int, stand_in: float, clustered: bool) -> None:
        """The `stored` arcs are sorted by row, and then by column."""
        self._stored = stored
        self._offsets = row_offsets(stored, n)
        self._stand_in = stand_in
        self.n = n
        self.m = m
        self.clustered = clustered
        arcs_per_row = 1 + len(stored.row) // n
        self.rows_at_once = route.rows_at_once("matrix", arcs_per_row)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        costs = np.empty(len(row))
        look_up(self._stored, self._offsets, self._stand_in, row, col, costs)
        return costs

    def scan(self, v: Floats, partner: Ids) -> Scan:
        least_without_arcs = self._stand_in - float(v.max())

        def read(query: Query, answer: Answer) -> int:
            return scan_stored(self._stored, self._offsets, least_without_arcs, v, query, answer)

        return self._scan_by(read)

    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        all_u = np.full(self.n, -np.inf)  # This rules out the rows that are not listed.
        all_u[rows] = u
        row, col, cost = self._stored
        v = np.full(self.m, self._stand_in - u.max())
        np.minimum.at(v, col, cost - all_u.take(row))
        return v

    def coarsen(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        raise NotImplementedError("a group's pairs are not all allowed, so no route forms one")

    def table(self, budget: Budget) -> Table:
        raise NotImplementedError("no route asks stored costs for whole rows")
