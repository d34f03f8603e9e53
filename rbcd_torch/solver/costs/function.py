"""Costs that only a function can tell, in a problem whose matrix does not fit the memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, ids
from ..._common.budget import Budget
from .. import route
from .base import Costs, Groups, Lift
from .rows import KeptRows


class Oracle(NamedTuple):
    """It gives the costs between the user's points, as a matrix or for listed pairs."""

    block: Callable[[Ids, Ids], Floats]
    pairs: Callable[[Ids, Ids], Floats]

    def transposed(self) -> "Oracle":
        return Oracle(lambda i, j: self.block(j, i).T, lambda i, j: self.pairs(j, i))


class FunctionCosts(KeptRows):
    kind = "function"

    def __init__(self, oracle: Oracle, rows: Ids, cols: Ids, room: int, clustered: bool) -> None:
        """`rows` and `cols` are the user's points, in the solver's order."""
        self._oracle, self._rows, self._cols = oracle, rows, cols
        self.n, self.m, self.room, self.clustered = len(rows), len(cols), room, clustered
        self.rows_at_once = route.rows_at_once(self.kind, self.m)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._oracle.pairs(self._rows[row], self._cols[col])

    def _blank(self, count: int) -> Any:
        return np.empty((count, self.m))

    def _write(self, rows: Ids, out: Any) -> None:
        out[:] = self._oracle.block(self._rows[rows], self._cols)

    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        v = np.full(self.m, np.inf)
        for at in range(0, len(rows), self.rows_at_once):
            part = slice(at, at + self.rows_at_once)
            v = np.minimum(v, (self.lines(rows[part]) - u[part, None]).min(0))
        return v

    def grouped(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        """The first member stands for its group, since the function may not take a mean."""
        first_rows, first_cols = (
            ids(len(side.share))[:: side.size].copy() for side in (rows, cols)
        )
        smaller = FunctionCosts(
            self._oracle, self._rows[first_rows], self._cols[first_cols], self.room // 4, True
        )
        return smaller, lambda u, partner, budget: self.c_transform(first_rows, u, partner, budget)
