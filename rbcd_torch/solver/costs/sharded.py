"""Costs between points whose rows lie with several processes. Each holds and prices its own.

One process runs the solver, on `ShardedCosts`. That puts each question to the `Shard` of every
process, and joins the answers. Only duals and short lists of arcs are sent, and never a table.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, concatenated, take
from ..._common.budget import Budget
from .. import route
from ..ground.base import GroundCost
from ..kernels.auction import Shortlists, empty_shortlists
from ..kernels.ranking import Answer
from ..kernels.tree import Arcs
from .base import Costs, Groups, Lift, Scan, ScanWithDuals, Table, Violations, empty_arcs
from .products import ProductCosts


class Team(NamedTuple):
    """A team is the shards of all processes, in the order of their rows."""

    #: `ask(name, *arguments)` calls that method of each shard with rows, and lists the results.
    ask: Callable[..., list[Any]]
    #: The number of rows that they hold together.
    n: int


class Shard:
    """A shard is one process's rows, from the team's row `first` on.

    Each method gives this shard's part of the answer to its namesake in `Costs`. Arguments and
    results number rows as the team does. *Local* rows count from the shard's first.
    """

    def __init__(self, x: Any, y: Any, ground: GroundCost, first: int, budget: Budget) -> None:
        dtype = np.float32 if x.dtype == y.dtype == np.float32 else np.float64
        x = np.ascontiguousarray(x, dtype)
        y = np.ascontiguousarray(y, dtype)
        self._costs = ProductCosts(x, y, ground, budget.room, False)
        self._budget = budget
        self._first = np.uint32(first)
        self._span = slice(first, first + len(x))

    def _select(self, rows: Ids) -> tuple[Ints, Ids]:
        """Give the positions of this shard's rows among `rows`, and their local numbers."""
        positions = np.flatnonzero((self._span.start <= rows) & (rows < self._span.stop))
        return positions, rows[positions] - self._first

    def _scan(self, v: Floats) -> Scan:
        return self._costs.scan(v, np.zeros(len(v), np.uint32))

    def _with_team_rows(self, arcs: Any) -> Any:
        return arcs._replace(row=arcs.row + self._first)

    def pairs(self, row: Ids, col: Ids) -> tuple[Ints, Floats]:
        positions, local = self._select(row)
        return positions, self._costs.pairs(local, col[positions])

    def ask(self, v: Floats, rows: Ids, limit: Floats, k: int) -> Answer:
        positions, local = self._select(rows)
        answer = self._costs.ask(self._scan(v), local, limit[positions], k, self._budget)
        return self._with_team_rows(answer)

    def best_arcs(self, v: Floats, rows: Ids) -> tuple[Arcs, Floats]:
        _, local = self._select(rows)
        arcs, u = self._costs.best_arcs(self._scan(v), local, self._budget)
        return self._with_team_rows(arcs), u

    def row_minima(self, v: Floats) -> Floats:
        return self._costs.row_minima(v, np.zeros(len(v), np.uint32), self._budget)

    def violations(self, u: Floats, v: Floats) -> tuple[Arcs, Floats]:
        _, arcs, feasible_u = self._costs.violations(self._scan(v), u[self._span], v, self._budget)
        return self._with_team_rows(arcs or empty_arcs(0)), feasible_u

    def c_transform(self, rows: Ids, u: Floats) -> Floats:
        positions, local = self._select(rows)
        if len(local) == 0:
            return np.full(self._costs.m, np.inf)
        return self._costs.c_transform(local, u[positions], np.zeros_like(local), self._budget)

    def table(self) -> Floats | None:
        """Fill the table, and give only its rows' errors."""
        return self._costs.table(self._budget).error

    def table_rows(self, rows: Ids) -> tuple[Ints, Floats]:
        """Each shard's table has its own units, so give true costs less a constant in each row."""
        positions, local = self._select(rows)
        table = self._costs.table(self._budget)
        matrix = self._costs.table_rows(local)[:, : self._costs.m]
        return positions, matrix.astype(np.float64) * table.unit + table.offset

    def renew_shortlists(self, rows: Ids, v: Floats) -> tuple[Ids, Shortlists]:
        """Give this shard's rows among `rows`, and their shortlists in `table_rows`'s units."""
        _, local = self._select(rows)
        matrix, unit, offset, _ = self._costs.table(self._budget)
        table_v = (v - offset) / unit
        median = np.median(table_v)  # Without it, v keeps more digits in float32.
        centred_v = (table_v - median).astype(matrix.dtype)
        lists = empty_shortlists(self._costs.n, matrix.dtype)
        self._costs.renew_shortlists(local, centred_v, lists, self._budget)
        col, cost, length, bound = take(lists, local)
        cost = cost.astype(np.float64) * unit + np.broadcast_to(offset, len(v)).take(col)
        bound = (bound.astype(np.float64) - median) * unit
        return local + self._first, Shortlists(col, cost, length, bound)

    def use_exact_costs(self) -> None:
        self._costs.use_exact_costs()


class ShardedCosts(Costs):
    """The shards' answers are joined end to end, so the rows of each query must ascend."""

    kind = "shards"

    def __init__(self, team: Team, m: int, d: int, ground: GroundCost) -> None:
        self._ask_shards = team.ask
        self.n = team.n
        self.m = m
        self.width = route.product_width(d)
        self.squared = ground.is_squared()

    def _collect_values(self, out: Floats, name: str, *arguments: Any) -> Floats:
        """Fill `out` from a method of the shards that gives positions and values."""
        for positions, values in self._ask_shards(name, *arguments):
            out[positions] = values
        return out

    def _collect_arcs_and_duals(self, name: str, *arguments: Any) -> tuple[Arcs, Floats]:
        arcs, duals = zip(*self._ask_shards(name, *arguments), strict=True)
        return concatenated(arcs), np.concatenate(duals)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._collect_values(np.empty(len(row)), "pairs", row, col)

    def table_rows(self, rows: Ids) -> Floats:
        return self._collect_values(np.empty((len(rows), self.m)), "table_rows", rows)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        """This scan only carries v. Each shard makes its own from that."""
        return ScanWithDuals(_refuse_query, v)

    def ask(self, scan: Scan, rows: Ids, limit: Floats, k: int, budget: Budget) -> Answer:
        assert isinstance(scan, ScanWithDuals)
        return concatenated(self._ask_shards("ask", scan.v, rows, limit, k))

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> tuple[Arcs, Floats]:
        assert isinstance(scan, ScanWithDuals)
        return self._collect_arcs_and_duals("best_arcs", scan.v, rows)

    def row_minima(self, v: Floats, partner: Ids, budget: Budget) -> Floats:
        return np.concatenate(self._ask_shards("row_minima", v))

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> Violations:
        arcs, feasible_u = self._collect_arcs_and_duals("violations", u, v)
        return Violations(np.unique(arcs.row), arcs, feasible_u)

    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        return np.min(self._ask_shards("c_transform", rows, u), axis=0)

    def table(self, budget: Budget) -> Table:
        """Have the shards fill their tables. The table here has no rows, only a typical error."""
        no_rows = np.empty((0, self.m))
        errors = [error for error in self._ask_shards("table") if error is not None]
        if not errors:
            return Table(no_rows)
        return Table(no_rows, error=np.full(self.n, np.median(np.concatenate(errors))))

    def renew_shortlists(self, rows: Ids, v: Any, lists: Shortlists, budget: Budget) -> None:
        for shard_rows, shard_lists in self._ask_shards("renew_shortlists", rows, v):
            for field, values in zip(lists, shard_lists, strict=True):
                field[shard_rows] = values

    def use_exact_costs(self) -> None:
        self._ask_shards("use_exact_costs")

    def coarsen(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        raise NotImplementedError("shards have no order, so no route groups their rows")


def _refuse_query(*_: Any) -> int:
    raise NotImplementedError("the shards read their own rows, so put the query to `ask`")
