"""Costs answer two questions: what does this pair cost, and which columns suit this row best?

A matrix and the kinds of point cloud answer them in their own ways. The descent asks nothing else.
The starts also read `kind`, to learn which route suits them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, concatenated, ids, take
from ..._common.budget import Budget
from .. import route
from ..kernels.auction import Shortlists, shortlist
from ..kernels.lanes import LANES
from ..kernels.pools import merge, row_starts
from ..kernels.ranking import Answer, Query
from ..kernels.tree import Arcs

#: Writes the answer to a query under some fixed v, and returns the number of arcs.
Scan = Callable[[Query, Answer], int]


@dataclass
class KnownScan:
    """This scan keeps its v, for costs that do more with it than `read`."""

    read: Scan
    v: Floats

    def __call__(self, query: Query, answer: Answer) -> int:
        return self.read(query, answer)


def merge_arcs(new: Arcs, old: Arcs | None, m: int, width: int) -> Arcs:
    """Merge two lists that are sorted by row. A row keeps old arcs until it has `width` in all."""
    if old is None:
        return new
    size = len(new.row) + len(old.row)
    out = Arcs(np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size))
    return take(out, slice(merge(new, old, np.zeros(m, np.uint32), width, out)))


def row_offsets(pool: Arcs, n: int) -> Ints:
    """Find where each row's arcs begin, and then where the last one's end."""
    start = np.empty(n + 1, np.int64)
    row_starts(pool.row, start)
    return start


class Table(NamedTuple):
    """The first rows' costs are `matrix[i, j] * unit + offset[j]`, plus a constant in each row."""

    matrix: Any  # Its columns may be padded.
    unit: float = 1.0
    offset: Floats | float = 0.0
    error: Floats | None = None  # About how far each row's entries are off, unless they are exact.


class Groups(NamedTuple):
    """Each group is `size` consecutive points. Points beyond `share` are left out."""

    size: int
    share: Floats  # Each point's part of its group's mass.


#: Turns a coarse problem's u, and a fine column for each of its rows, into a guess at the fine v.
Lift = Callable[[Floats, Ids, Budget], Floats]


class PairCosts(ABC):
    n: int
    m: int

    @abstractmethod
    def pairs(self, row: Ids, col: Ids) -> Floats:
        """Give the exact costs of the given pairs."""

    def arcs(self, row: Ids, col: Ids) -> Arcs:
        return Arcs(row, col, self.pairs(row, col))


class PricedCosts(PairCosts):
    """This is what the descent needs of costs."""

    kind: route.Pricing
    #: How many arcs of each row are worth keeping at hand.
    width = route.WIDTH
    #: Whether neighbours in the order of rows, and of columns, can stand in for one another.
    clustered = False
    #: Whether the last row, and the last column, is a dummy (`dummies.py`).
    dummies = (False, False)

    @abstractmethod
    def scan(self, v: Floats, partner: Ids) -> Scan:
        """Make a scan of `cost - v`. As a hint, `partner` has a good row for each column, or n."""

    @abstractmethod
    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> tuple[Arcs, Floats]:
        """Find the most promising arcs of each of `rows`, and a feasible u for those rows."""

    @abstractmethod
    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> "Violations":
        """Check `u[i] + v[j] <= cost` on every pair."""

    @abstractmethod
    def grouped(self, rows: Groups, cols: Groups) -> tuple["PricedCosts", Lift]:
        """Give the costs between groups of rows and of columns, and the way back for duals."""


class Costs(PricedCosts):
    """Costs without dummies have rows that can be scanned and tabled, as the matchings need."""

    #: Rows to scan in one go: few enough for Ctrl-C, enough to be worth a thread.
    rows_at_once: int
    #: Whether the costs are known to be squared distances, among which near ties are rare.
    squared = False
    #: Whether whole regions of pairs are known to tie exactly.
    tied = False

    @abstractmethod
    def grouped(self, rows: Groups, cols: Groups) -> tuple["Costs", Lift]: ...

    @abstractmethod
    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        """Estimate each column's least `cost - u` over `rows`. `partner` is a column per row."""

    @abstractmethod
    def table(self, budget: Budget) -> Table:
        """Give the costs of as many rows as may be kept."""

    def lines(self, rows: Ids) -> Any:
        """Give the costs of any rows, in the form of the table's."""
        return self.table(Budget(1)).matrix[rows]

    def shortlist(self, rows: Ids, v: Any, lists: Shortlists, budget: Budget) -> None:
        """Renew an auction's shortlists of `rows`. They and `v` are in the form of the table."""
        table, size = self.table(budget).matrix, self.rows_at_once

        def renew(part: Ids, _: Budget) -> None:
            tabled = part.max() < len(table)
            matrix, lines = (table, part) if tabled else (self.lines(part), ids(len(part)))
            shortlist(matrix, lines, part, v, lists)

        budget.map(renew, [rows[at : at + size] for at in range(0, len(rows), size)])

    def sharpen(self) -> None:  # noqa: B027
        """The table's error hides too much: go over to exact costs."""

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

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> tuple[Arcs, Floats]:
        return self._ranked(scan, rows, min(self.width, LANES), budget)

    def _ranked(self, scan: Scan, rows: Ids, k: int, budget: Budget) -> tuple[Arcs, Floats]:
        found = self.ask(scan, rows, np.full(len(rows), np.inf), k, budget)
        return self.arcs(found.row, found.col), found.least - 2.0**-46 * np.abs(found.least)

    def row_minima(self, v: Floats, partner: Ids, budget: Budget) -> Floats:
        """Estimate the least `cost - v` in each row."""
        limit = np.full(self.n, np.inf)
        return self.ask(self.scan(v, partner), ids(self.n), limit, 1, budget).least

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> "Violations":
        found = self.ask(scan, ids(self.n), u, 1, budget)
        if len(found.row) == 0:
            return Violations(found.row, None, u)
        arcs = violated_arcs(self.arcs(found.row, found.col), u, v)
        return Violations(arcs.row, arcs, found.least)


class Violations(NamedTuple):
    rows: Ids  # Each row that has a violated pair.
    arcs: Arcs | None  # At least one such pair for each of them.
    u: Floats  # Lowered until no pair is violated.


def violated_arcs(arcs: Arcs, u: Floats, v: Floats) -> Arcs:
    """Keep the arcs that their exact cost shows to be violated; a scan may round differently."""
    return take(arcs, arcs.cost - v[arcs.col] < u[arcs.row])
