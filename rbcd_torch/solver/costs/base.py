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

from ..._common.arrays import Floats, Ids, Ints, concatenated, ids, take
from ..._common.budget import Budget
from .. import route
from ..kernels.auction import Shortlists, shortlist
from ..kernels.basis_tree import Arcs
from ..kernels.lanes import LANES
from ..kernels.plans import Plan
from ..kernels.pools import merge, row_starts
from ..kernels.ranking import Answer, Query
from ..kernels.tolerances import DUAL_MARGIN

#: It writes the answer to a query under its own fixed v, and returns the number of arcs.
Scan = Callable[[Query, Answer], int]
#: It guesses a problem's v from the u of its coarse problem, and a fine column for each coarse row.
Lift = Callable[[Floats, Ids, Budget], Floats]


@dataclass
class ScanWithDuals:
    """This scan shows its v, for costs that need v again when they are handed the scan."""

    read: Scan
    v: Floats

    def __call__(self, query: Query, answer: Answer) -> int:
        return self.read(query, answer)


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


class Groups(NamedTuple):
    """Each group is one point or two consecutive ones."""

    first: Ids  # Each group's first point.
    last: Ids  # Its last point, which may be the same.
    share: Floats  # The last point's share of the group's mass, or zero in a group of one.

    def means(self, values: Floats) -> Floats:
        """Give each group's mean of numbers or of points."""
        share = self.share.reshape(-1, *[1] * (values.ndim - 1))
        return values.take(self.first, 0) * (1 - share) + values.take(self.last, 0) * share


def empty_arcs(count: int) -> Arcs:
    """Allocate arcs for a kernel to write."""
    return Arcs(np.empty(count, np.uint32), np.empty(count, np.uint32), np.empty(count))


def merge_arcs(new: Arcs, old: Arcs | None, m: int, width: int) -> Arcs:
    """Merge two lists that are sorted by row, without repeats. The problem has m columns.

    A row keeps all of its new arcs, and then old ones until it has `width` in all.
    """
    if old is None:
        return new
    merged = empty_arcs(len(new.row) + len(old.row))
    count = merge(new, old, np.zeros(m, np.uint32), width, merged)
    return take(merged, slice(count))


def row_offsets(pool: Arcs, n: int) -> Ints:
    """Index arcs that are sorted by row: row i has those from `offsets[i]` to `offsets[i + 1]`."""
    offsets = np.empty(n + 1, np.int64)
    row_starts(pool.row, offsets)
    return offsets


def violated_arcs(arcs: Arcs, u: Floats, v: Floats) -> Arcs:
    """Keep the arcs that their exact cost shows to be violated. A scan may round differently."""
    return take(arcs, arcs.cost - v[arcs.col] < u[arcs.row])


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
    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> tuple[Arcs, Floats]:
        """Find the best few arcs of each of `rows`, and a feasible u for those rows."""

    def best_arcs_of_columns(self, u: Floats, v: Floats, plan: Plan, budget: Budget) -> Arcs | None:
        """Find the most violated arc of each column, sorted by row, if that is cheap to do.

        `plan` is a hint, which changes only the time.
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

    def ask(self, scan: Scan, rows: Ids, limit: Floats, k: int, budget: Budget) -> Answer:
        """Find for each of `rows` its best k arcs, among those with a value below its `limit`."""

        def answer_part(first: int, _: Budget) -> Answer:
            part = slice(first, first + self.rows_at_once)
            query = Query(rows[part], limit[part], k)
            row = np.empty(len(query.rows) * k, np.uint32)
            col = np.empty(len(query.rows) * k, np.uint32)
            least = np.empty(len(query.rows))
            count = scan(query, Answer(row, col, least))
            return Answer(row[:count], col[:count], least)

        if len(rows) <= self.rows_at_once:
            return answer_part(0, budget)
        return concatenated(budget.map(answer_part, range(0, len(rows), self.rows_at_once)))

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> tuple[Arcs, Floats]:
        return self._best_k_arcs(scan, rows, min(self.width, LANES), budget)

    def _best_k_arcs(self, scan: Scan, rows: Ids, k: int, budget: Budget) -> tuple[Arcs, Floats]:
        answer = self.ask(scan, rows, np.full(len(rows), np.inf), k, budget)
        u = answer.least - DUAL_MARGIN * np.abs(answer.least)
        return self.arcs(answer.row, answer.col), u

    def row_minima(self, v: Floats, partner: Ids, budget: Budget) -> Floats:
        """Estimate the least `cost - v` in each row."""
        limit = np.full(self.n, np.inf)
        return self.ask(self.scan(v, partner), ids(self.n), limit, 1, budget).least

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> Violations:
        answer = self.ask(scan, ids(self.n), u, 1, budget)
        if len(answer.row) == 0:
            return Violations(answer.row, None, u)
        arcs = violated_arcs(self.arcs(answer.row, answer.col), u, v)
        return Violations(arcs.row, arcs, answer.least)
