"""Squared distances in few dimensions, through a spatial index."""

from functools import cached_property

import numpy as np

from ..._common.arrays import Floats, Ids
from ..kernels.index import Index, build_index, fit_floors, search
from ..kernels.lanes import LANES
from .base import Scan
from .clouds import CloudCosts, Metric


class IndexedCosts(CloudCosts):
    """It expects `y` in k-d order; any other order only makes it slower."""

    kind = "index"

    def __init__(self, x: Floats, y: Floats, metric: Metric, clustered: bool = False) -> None:
        super().__init__(x, y, metric, clustered)
        # Ties can defeat all pruning, so the bound on one call's time assumes none.
        self.rows_at_once = max(1, min(1024, (1 << 30) // y.size))

    @cached_property
    def _index(self) -> Index:
        return build_index(self._runs, self.metric.period)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        """The scan holds until the next one is made."""
        padded = np.full(len(self._runs) * LANES, -np.inf)
        padded[: self.m] = v
        fit_floors(self._index, self.x, partner, padded)
        return lambda query, answer: search(self._index, self.x, padded, query, answer)
