"""Costs answer two questions: what does this pair cost, and which columns suit this row best?

Under the column duals v, the *value* of an arc is `cost - v`, and a row's best arcs are those of
least value. An arc is *violated* if its value is below its row's dual u. To *price* is to search
for such arcs. A *scan* does that search for one fixed v, each kind of costs in its own way.

The descent needs only `PricedCosts`. The starts use the rest of `Costs`, and read `kind` to learn
which route suits them. Rows and columns are numbered as the layout's nodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, concatenated, ids
from ..._common.budget import Budget
from .. import route
from ..kernels.auction import Shortlists, shortlist
from ..kernels.basis_tree import Arcs, Tree
from ..kernels.groups import Groups
from ..kernels.lanes import LANES
from ..kernels.pools import merge, violated_arcs
from ..kernels.ranking import Answer, Query

#: The arcs that a query finds, with their exact costs, and the least value of each of its rows.
Found = tuple[Arcs, Floats]
#: It answers a query under its own fixed v.
Scan = Callable[[Query], Found]
#: It does so without the costs: it writes the answer, and returns the number of arcs.
Reader = Callable[[Query, Answer], int]
#: It guesses a problem's v from the u of its coarse problem, and a fine column for each coarse row.
Lift = Callable[[Floats, Ids, Budget], Floats]


@dataclass
class ScanWithDuals:
    """This scan shows its v, for costs that need v again when they are handed the scan."""

    read: Scan
    v: Floats

    def __call__(self, query: Query) -> Found:
        return self.read(query)


class Violations(NamedTuple):
    rows: Ids  # Each row that has a violated arc.
    arcs: Arcs | None  # At least one such arc for each of those rows.
    u: Floats  # The duals of all rows, lowered until no arc is violated.


class Table(NamedTuple):
    """The first rows' costs are `matrix[i, j] * unit + offset[j]`, plus a constant in each row."""

    matrix: Any  # It may have more columns than the costs, as padding.
    unit: float = 1.0
    offset: Floats | float = 0.0
    error: Floats | None = None  # About how far each row's costs are off. None if they are exact.


def merge_arcs(new: Arcs, old: Arcs | None, m: int, width: int) -> Arcs:
    """Merge two lists that are sorted by row, without repeats. The problem has m columns.

    A row keeps all of its new arcs, and then old ones until it has `width` in all.
    """
    if old is None:
        return new
    return merge(new, old, m, width)


def no_limit(count: int) -> Floats:
    """Give the limits of a query for the best arcs of so many rows, whatever their values."""
    limit = np.empty(count)
    limit.fill(np.inf)
    return limit


class PricedCosts(ABC):
    """This is what the descent needs of the costs between n rows and m columns."""

    n: int
    m: int
    kind: route.Pricing
    #: How many arcs of each row are worth keeping in the pool.
    width = route.WIDTH
    #: Whether rows with close numbers have similar costs, and columns too.
    clustered = False
    #: Whether the last row is a dummy, and whether the last column is (`dummies.py`).
    dummies = (False, False)

    @abstractmethod
    def pairs(self, row: Ids, col: Ids) -> Floats:
        """Give the exact cost of each pair `(row[k], col[k])`."""

    def arcs(self, row: Ids, col: Ids) -> Arcs:
        return Arcs(row, col, self.pairs(row, col))

    @abstractmethod
    def scan(self, v: Floats, partner: Ids) -> Scan:
        """Make a scan of `cost - v`.

        `partner` is a hint, which changes only the time: a good row for each column, or n for none.
        """

    @abstractmethod
    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> Found:
        """Find the best few arcs of each of `rows`, and the least value of each."""

    def best_arcs_of_columns(self, u: Floats, v: Floats, tree: Tree, budget: Budget) -> Arcs | None:
        """Find the most violated arc of each column, sorted by row, if that is cheap to do.

        The plan on `tree` is a hint, which changes only the time.
        """
        return None

    @abstractmethod
    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> Violations:
        """Check `u[i] + v[j] <= cost` on every pair. `scan` must have been made for this v."""

    @abstractmethod
    def coarsen(self, rows: Groups, cols: Groups) -> tuple["PricedCosts", Lift]:
        """Give the costs between groups of rows and of columns, and the lift for their duals."""


class Costs(PricedCosts):
    """Costs without dummies also answer any query and fill a table, as the matchings need."""

    #: The rows to scan in one call: few enough for Ctrl-C, and enough to be worth a thread.
    rows_at_once: int
    #: Whether the costs are known to be squared distances, among which near ties are rare.
    squared = False
    #: Whether whole regions of pairs are known to tie exactly.
    tied = False

    @abstractmethod
    def coarsen(self, rows: Groups, cols: Groups) -> tuple["Costs", Lift]: ...

    @abstractmethod
    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        """Estimate each column's least `cost - u` over `rows`.

        `u` has the dual of each of those rows, and `partner` has a good column for each, as a hint.
        """

    @abstractmethod
    def table(self, budget: Budget) -> Table:
        """Give the costs of as many rows as may be kept."""

    def table_rows(self, rows: Ids) -> Any:
        """Give any rows as the table's matrix would hold them, whether it does or not."""
        return self.table(Budget(1)).matrix[rows]

    def renew_shortlists(self, rows: Ids, v: Any, lists: Shortlists, budget: Budget) -> None:
        """Renew an auction's shortlists of `rows`. They and `v` are in the table's units."""
        matrix = self.table(budget).matrix

        def renew(part: Ids, _: Budget) -> None:
            if part.max() < len(matrix):
                shortlist(matrix, part, part, v, lists)
            else:
                shortlist(self.table_rows(part), ids(len(part)), part, v, lists)

        count = self.rows_at_once
        budget.map(renew, [rows[first : first + count] for first in range(0, len(rows), count)])

    def use_exact_costs(self) -> None:  # noqa: B027
        """Scan and table exact costs from now on, if rounded ones have been used so far."""

    def _scan_by(self, read: Reader) -> Scan:
        def scan(query: Query) -> Found:
            row = np.empty(len(query.rows) * query.k, np.uint32)
            col = np.empty(len(row), np.uint32)
            least = np.empty(len(query.rows))
            count = read(query, Answer(row, col, least))
            return self.arcs(row[:count], col[:count]), least

        return scan

    def ask(self, scan: Scan, rows: Ids, limit: Floats, k: int, budget: Budget) -> Found:
        """Find for each of `rows` its best k arcs, among those with a value below its `limit`."""
        count = self.rows_at_once
        if len(rows) <= count:
            return scan(Query(rows, limit, k))
        parts = [slice(first, first + count) for first in range(0, len(rows), count)]
        queries = [Query(rows[part], limit[part], k) for part in parts]
        arcs, least = zip(*budget.map(lambda query, _: scan(query), queries), strict=True)
        return concatenated(arcs), np.concatenate(least)

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> Found:
        return self.ask(scan, rows, no_limit(len(rows)), min(self.width, LANES), budget)

    def row_minima(self, v: Floats, partner: Ids, budget: Budget) -> Floats:
        """Estimate the least `cost - v` in each row."""
        return self.ask(self.scan(v, partner), ids(self.n), no_limit(self.n), 1, budget)[1]

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> Violations:
        arcs, least = self.ask(scan, ids(self.n), u, 1, budget)
        if len(arcs.row) == 0:
            return Violations(arcs.row, None, u)
        arcs = violated_arcs(arcs, u, v)
        return Violations(arcs.row, arcs, least)
