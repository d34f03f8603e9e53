"""Costs between points in few dimensions, priced through a spatial index."""

from functools import cached_property

import numpy as np

from ..._common.arrays import Floats, Ids, where
from .. import route
from ..ground.base import GroundCost
from ..kernels.gradient import cost_gradient
from ..kernels.index import Index, build_index, fit_floors, fit_slopes
from ..kernels.lanes import LANES
from ..kernels.plans import Plan
from ..kernels.search import search
from .base import Scan
from .points import PointCosts


class IndexedCosts(PointCosts):
    """The index expects `y` in k-d order. Any other order only makes it slower."""

    kind = "index"

    def __init__(
        self, x: Floats, y: Floats, ground: GroundCost, room: int, clustered: bool
    ) -> None:
        super().__init__(x, y, ground, room, clustered)
        self.width = route.index_width(self.n, self.squared)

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
        return lambda query, answer: search(self._index, ground, self.x, padded, query, answer)

    def _slopes(self, partner: Ids) -> Floats:
        """Give the slope of each column's cost from its partner, or zero if it has none."""
        served, one, firsts = where(partner < self.n), np.ones(1), np.zeros((1, 2), np.int64)
        plan, problem = Plan(served, partner[served], np.ones(len(served))), np.zeros_like(served)
        return cost_gradient(self.ground, self.y, self.x, plan, problem, firsts, one, one)
