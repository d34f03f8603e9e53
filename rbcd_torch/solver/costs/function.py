"""Costs that come from the user's function, in a problem whose matrix does not fit the memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids
from ..._common.budget import Budget
from .. import route
from ..kernels.groups import Groups
from .base import Costs, Lift
from .rows import ComputedRows


class FunctionCosts(ComputedRows):
    kind = "function"

    def __init__(
        self,
        block: Callable[[Ids, Ids], Floats],
        pairs: Callable[[Ids, Ids], Floats],
        rows: Ids,
        cols: Ids,
        room: int,
        clustered: bool,
    ) -> None:
        """`block` gives a matrix of costs, and `pairs` those of listed pairs.

        Both take the user's indices of points. `rows` and `cols` have that index for each node.
        """
        self._block = block
        self._pairs = pairs
        self._rows = rows
        self._cols = cols
        self.n = len(rows)
        self.m = len(cols)
        self.room = room
        self.clustered = clustered
        self.rows_at_once = route.rows_at_once(self.kind, self.m)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._pairs(self._rows[row], self._cols[col])

    def _allocate_rows(self, count: int) -> Any:
        return np.empty((count, self.m))

    def _compute_rows(self, rows: Ids, out: Any) -> None:
        out[:] = self._block(self._rows[rows], self._cols)

    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        v = np.full(self.m, np.inf)
        for first in range(0, len(rows), self.rows_at_once):
            part = slice(first, first + self.rows_at_once)
            values = self.table_rows(rows[part]) - u[part, None]
            v = np.minimum(v, values.min(0))
        return v

    def coarsen(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        """A group's first member represents it, since a mean of points may be no valid input."""
        user_rows = self._rows[rows.first]
        user_cols = self._cols[cols.first]
        coarse = FunctionCosts(self._block, self._pairs, user_rows, user_cols, self.room // 4, True)
        return coarse, partial(self.c_transform, rows.first)
