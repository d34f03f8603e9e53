"""A problem between two point clouds, of which the first lies in shards with several processes."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids
from ..._common.budget import Budget
from ..costs.base import Costs
from ..costs.sharded import ShardedCosts, Team
from ..ground.base import GroundCost
from ..kernels.tolerances import TINY
from .base import Problem
from .layout import Layout

#: Shards are not rescaled, so their largest coordinate must lie within this factor of 1.
SCALE = 1e12


class ShardedProblem(Problem):
    """Its points must be finite and within `SCALE`, and its weights must be positive."""

    def __init__(self, team: Team, y: Any, a: Any, b: Any, ground: GroundCost) -> None:
        m, d = y.shape
        super().__init__(team.n, m, a, b)
        self._costs = ShardedCosts(team, m, d, ground)
        self.power = ground.p
        # Any row reaches any column in three steps: to one column, back to row 0, and on from
        # there. So by the triangle inequality, no distance exceeds three times the longest step.
        to_one_column = self.pairs(self.live_rows, self.live_rows % np.uint32(m)).max()
        from_first_row = self.pairs(np.zeros_like(self.live_cols), self.live_cols).max()
        self.ceiling = 3**ground.p * max(to_one_column, from_first_row, TINY)

    def layout(self, budget: Budget) -> Layout:
        return self.plain_layout()

    def costs(self, layout: Layout, room: int) -> Costs:
        return self._costs

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._costs.pairs(row, col)
