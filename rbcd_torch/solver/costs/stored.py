"""Costs that are stored for the allowed pairs only.

A start may use any pair, and pays `stand_in` for one that is not allowed. Pricing looks at the
stored pairs alone, which is all that the certificate needs.
"""

import numpy as np

from ..._common.arrays import Floats, Ids
from ..._common.budget import Budget
from .. import route
from ..kernels.lanes import LANES
from ..kernels.sparse import look_up, scan_stored
from ..kernels.tree import Arcs
from .base import Costs, Groups, Lift, Scan, Table, row_offsets


class StoredCosts(Costs):
    kind = "stored"
    width = LANES

    def __init__(self, stored: Arcs, n: int, m: int, stand_in: float, clustered: bool) -> None:
        """The arcs are sorted by row, and then by column."""
        self.stored, self.start, self.stand_in = stored, row_offsets(stored, n), stand_in
        self.n, self.m, self.clustered = n, m, clustered
        self.rows_at_once = route.rows_at_once("matrix", 1 + len(stored.row) // n)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        out = np.empty(len(row))
        look_up(self.stored, self.start, self.stand_in, row, col, out)
        return out

    def scan(self, v: Floats, partner: Ids) -> Scan:
        missing = self.stand_in - float(v.max())
        return lambda query, answer: scan_stored(self.stored, self.start, missing, v, query, answer)

    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        every, v = np.full(self.n, -np.inf), np.full(self.m, self.stand_in - u.max())
        every[rows] = u
        np.minimum.at(v, self.stored.col, self.stored.cost - every.take(self.stored.row))
        return v

    def grouped(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        raise NotImplementedError("a group's pairs are not all allowed, so no route forms one")

    def table(self, budget: Budget) -> Table:
        raise NotImplementedError("no route asks stored costs for whole rows")
