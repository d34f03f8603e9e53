"""Distances in few dimensions, through a spatial index."""

from functools import cached_property

import numpy as np

from ..._common.arrays import Floats, Ids, ids
from ..kernels.index import Index, build_index, fit_floors, fit_slopes, search
from ..kernels.lanes import LANES
from .base import Scan
from .clouds import CloudCosts, Metric


class IndexedCosts(CloudCosts):
    """It expects `y` in k-d order; any other order only makes it slower."""

    kind = "index"

    def __init__(self, x: Floats, y: Floats, metric: Metric, room: int, clustered: bool) -> None:
        super().__init__(x, y, metric, room, clustered)
        # Ties can defeat all pruning, so the bound on one call's time assumes none.
        self.rows_at_once = max(1, min(1024, (1 << 30) // y.size))

    @cached_property
    def _index(self) -> Index:
        return build_index(self._runs, self.metric.period, self.metric.p)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        """The scan holds until the next one is made."""
        padded = np.full(len(self._runs) * LANES, -np.inf)
        padded[: self.m] = v
        p = None if self.metric.p == 2 else self.metric.p
        if p is None:
            fit_floors(self._index, self.x, partner, padded)
        else:
            rows = np.minimum(partner, np.uint32(self.n - 1))
            squares = self.metric._replace(p=2.0).pairs(self.x, self.y, rows, ids(self.m))
            steepness = p * np.maximum(squares, 1e-200) ** (p / 2 - 1)
            fit_slopes(self._index, self.x, partner, steepness, padded)
        return lambda query, answer: search(self._index, p, self.x, padded, query, answer)
