"""Costs answer two questions: what does this pair cost, and which columns suit this row best?

A matrix and the kinds of point cloud in `clouds.py` answer them in their own ways, so nothing
else in the solver knows which it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .arrays import concatenated, ids, keys_of, take
from .budget import Budget
from .kernels.jit import Floats, Ids
from .kernels.lanes import LANES
from .kernels.matrices import average, column_minima
from .kernels.ranking import Answer, Query, scan_matrix
from .kernels.simplex import Arcs, merge

#: Writes the answer to a query under some fixed v, and returns the number of arcs.
Scan = Callable[[Query, Answer], int]


def join(new: Arcs, old: Arcs | None, m: int, width: int) -> Arcs:
    """Merge two lists that are sorted by row. A row keeps old arcs until it has `width` in all."""
    if old is None:
        return new
    size = len(new.row) + len(old.row)
    out = Arcs(np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size))
    return take(out, slice(merge(new, old, m, width, out)))


class Table(NamedTuple):
    """All costs at once: `matrix[i, j] * unit + offset[j]`, up to a constant in each row."""

    matrix: Any  # Its columns may be padded.
    unit: float = 1.0
    offset: Floats | None = None  # None if the matrix holds the exact costs.


class Groups(NamedTuple):
    """Consecutive points, `size` at a time. Points beyond `share` are left out."""

    size: int
    share: Floats  # Each point's part of its group's mass.


#: Turns a coarse problem's u, and a fine column for each of its rows, into a guess at the fine v.
Lift = Callable[[Floats, Ids, Budget], Floats]


class PairCosts(ABC):
    n: int
    m: int

    @abstractmethod
    def pairs(self, row: Ids, col: Ids) -> Floats:
        """The exact costs of the given pairs."""


class Costs(PairCosts):
    #: How many arcs of each row are worth keeping at hand.
    width = 12
    #: Rows to scan in one go: few enough for Ctrl-C, enough to be worth a thread.
    rows_at_once: int
    #: Whether neighbours in the order of rows, and of columns, can stand in for one another.
    clustered = False
    #: The most points a side for which `table` may be asked.
    table_size = 1024

    @abstractmethod
    def scan(self, v: Floats, partner: Ids) -> Scan:
        """A scan of `cost - v`. `partner` is a hint: for each column, a row that it suits."""

    @abstractmethod
    def grouped(self, rows: Groups, cols: Groups) -> tuple["Costs", Lift]:
        """The costs between pairs of rows and groups of columns."""

    @abstractmethod
    def every_other(self) -> "Costs":
        """The costs between the even rows and the even columns, of those that have a successor."""

    @abstractmethod
    def transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        """About the least `cost - u` over `rows` in each column. `partner` is a column per row."""

    @abstractmethod
    def table(self, budget: Budget) -> Table:
        """All costs of a small problem."""

    def arcs(self, row: Ids, col: Ids) -> Arcs:
        return Arcs(row, col, self.pairs(row, col))

    def ask(self, scan: Scan, rows: Ids, limit: Floats, k: int, budget: Budget) -> Answer:
        def answer_from(start: int, _: Budget) -> Answer:
            part = slice(start, start + self.rows_at_once)
            query = Query(rows[part], limit[part], k)
            size = len(query.rows)
            row, col = np.empty(size * k, np.uint32), np.empty(size * k, np.uint32)
            answer = Answer(row, col, np.empty(size))
            count = scan(query, answer)
            return Answer(row[:count], col[:count], answer.least)

        if len(rows) <= self.rows_at_once:
            return answer_from(0, budget)
        parts = budget.map(answer_from, range(0, len(rows), self.rows_at_once))
        return concatenated(parts)

    def best(self, scan: Scan, rows: Ids, budget: Budget) -> Arcs:
        """The `width` most promising arcs of each of `rows`."""
        found = self.ask(scan, rows, np.full(len(rows), np.inf), min(self.width, LANES), budget)
        return self.arcs(found.row, found.col)

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> "Violations":
        """Check `u[i] + v[j] <= cost` on every pair."""
        found = self.ask(scan, ids(self.n), u, 1, budget)
        if len(found.row) == 0:
            return Violations(found.row, None, u)
        arcs = confirmed(self.arcs(found.row, found.col), u, v)
        return Violations(arcs.row, arcs, found.least)


class Violations(NamedTuple):
    rows: Ids  # Each row that has a violated pair.
    arcs: Arcs | None  # At least one such pair for each of them.
    u: Floats  # Lowered until no pair is violated.


def confirmed(arcs: Arcs, u: Floats, v: Floats) -> Arcs:
    """The arcs that their exact cost shows to be violated; a scan may round differently."""
    return take(arcs, arcs.cost - v[arcs.col] < u[arcs.row])


class MatrixCosts(Costs):
    def __init__(self, matrix: Floats, clustered: bool = False) -> None:
        self._matrix, self.clustered = matrix, clustered
        self.n, self.m = matrix.shape
        self.rows_at_once = max(1, (1 << 19) // self.m)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._matrix.take(keys_of(row, col, self.m))

    def scan(self, v: Floats, partner: Ids) -> Scan:
        return lambda query, answer: scan_matrix(self._matrix, query.rows, v, query, answer)

    def grouped(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        group = ids(len(cols.share)) // cols.size
        means = np.zeros((-(-len(rows.share) // 2), group[-1] + 1))
        average(self._matrix, rows.share, group, cols.share, means)

        def lift(u: Floats, partner: Ids, budget: Budget) -> Floats:
            # A row differs from its pair's mean by about a constant, read off at the partner.
            first = 2 * ids(len(u))
            second = np.minimum(first + 1, np.uint32(len(rows.share) - 1))
            excess = (self.pairs(first, partner) - self.pairs(second, partner)) * rows.share[second]
            return self.transform(first, u + excess, partner, budget)

        return MatrixCosts(means, clustered=True), lift

    def every_other(self) -> Costs:
        return MatrixCosts(self._matrix[:-1:2, :-1:2].copy())

    def transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        v = np.full(self.m, np.inf)
        column_minima(self._matrix, rows, u, v)
        return v

    def table(self, budget: Budget) -> Table:
        return Table(self._matrix)
