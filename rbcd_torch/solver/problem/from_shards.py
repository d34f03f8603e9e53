"""A problem between two point clouds, of which the first lies in shards with several processes."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids
from ..._common.budget import Budget
from ..costs.base import Costs
from ..costs.sharded import ShardedCosts, Team
from ..ground.base import GroundCost
from .base import Problem
from .layout import Layout

#: Shards are not rescaled, so their largest coordinate must lie within this factor of 1.
SCALE = 1e12


class ShardedProblem(Problem):
    """Its points must be finite and within `SCALE`, and its weights must be positive."""

    def __init__(self, team: Team, y: Any, a: Any, b: Any, ground: GroundCost) -> None:
        super().__init__(team.n, len(y), a, b)
        self._costs, self.power = ShardedCosts(team, len(y), y.shape[1], ground), ground.p
        along = self._costs.pairs(self.live_rows, self.live_rows % np.uint32(len(y))).max()
        across = self._costs.pairs(np.zeros_like(self.live_cols), self.live_cols).max()
        # Any row reaches any column by three such pairs.
        self.ceiling = 3**ground.p * max(along, across, 1e-300)

    def layout(self, budget: Budget) -> Layout:
        return self.plain_layout()

    def costs(self, layout: Layout, room: int) -> Costs:
        return self._costs

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._costs.pairs(row, col)
