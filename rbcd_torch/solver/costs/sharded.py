"""Costs between points whose rows lie with several processes. Each holds and prices its own.

One process runs the solver, on `ShardedCosts`. That puts each question to the `Shard` of every
process, and joins the answers. What travels is duals and short lists of arcs, and never a table.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, concatenated, take
from ..._common.budget import Budget
from .. import route
from ..ground.base import GroundCost
from ..kernels.auction import Shortlists, empty_shortlists
from ..kernels.ranking import Answer
from ..kernels.tree import Arcs
from .base import Costs, Groups, KnownScan, Lift, Scan, Table, Violations
from .products import ProductCosts


class Team(NamedTuple):
    #: `ask(name, *arguments)` calls that method of each shard with rows, and lists the results.
    ask: Callable[..., list[Any]]
    #: The number of rows that they hold together.
    n: int


class Shard:
    """A shard is one process's rows, from `first` on. Its methods number rows as the team does."""

    def __init__(self, x: Any, y: Any, ground: GroundCost, first: int, budget: Budget) -> None:
        dtype = np.float32 if x.dtype == y.dtype == np.float32 else np.float64
        x, y = np.ascontiguousarray(x, dtype), np.ascontiguousarray(y, dtype)
        self._costs, self._budget = ProductCosts(x, y, ground, budget.room, False), budget
        self._first, self._span = np.uint32(first), slice(first, first + len(x))

    def _own(self, rows: Ids) -> tuple[Any, Ids]:
        """Give the places of this shard's rows among `rows`, and their numbers within it."""
        places = np.flatnonzero((self._span.start <= rows) & (rows < self._span.stop))
        return places, rows[places] - self._first

    def _scan(self, v: Floats) -> Scan:
        return self._costs.scan(v, np.zeros(len(v), np.uint32))

    def _shifted(self, arcs: Any) -> Any:
        return arcs._replace(row=arcs.row + self._first)

    def pairs(self, row: Ids, col: Ids) -> tuple[Any, Floats]:
        places, own = self._own(row)
        return places, self._costs.pairs(own, col[places])

    def ask(self, v: Floats, rows: Ids, limit: Floats, k: int) -> Answer:
        places, own = self._own(rows)
        return self._shifted(self._costs.ask(self._scan(v), own, limit[places], k, self._budget))

    def best_arcs(self, v: Floats, rows: Ids) -> tuple[Arcs, Floats]:
        arcs, u = self._costs.best_arcs(self._scan(v), self._own(rows)[1], self._budget)
        return self._shifted(arcs), u

    def row_minima(self, v: Floats) -> Floats:
        return self._costs.row_minima(v, np.zeros(len(v), np.uint32), self._budget)

    def violations(self, u: Floats, v: Floats) -> tuple[Arcs, Floats]:
        _, arcs, lowered = self._costs.violations(self._scan(v), u[self._span], v, self._budget)
        none = np.empty(0, np.uint32)
        return self._shifted(arcs or Arcs(none, none, np.empty(0))), lowered

    def c_transform(self, rows: Ids, u: Floats) -> Floats:
        places, own = self._own(rows)
        if len(own) == 0:
            return np.full(self._costs.m, np.inf)
        return self._costs.c_transform(own, u[places], np.zeros_like(own), self._budget)

    def errors(self) -> Floats | None:
        return self._costs.table(self._budget).error

    def lines(self, rows: Ids) -> tuple[Any, Floats]:
        (places, own), (_, unit, offset, _) = self._own(rows), self._costs.table(self._budget)
        return places, self._costs.lines(own)[:, : self._costs.m].astype(np.float64) * unit + offset

    def shortlists(self, rows: Ids, v: Floats) -> tuple[Ids, Shortlists]:
        """Give some rows and their shortlists, in true costs less a constant in each row."""
        own, costs = self._own(rows)[1], self._costs
        table, unit, offset, _ = costs.table(self._budget)
        scaled = (v - offset) / unit
        level, lists = np.median(scaled), empty_shortlists(costs.n, table.dtype)
        costs.shortlist(own, (scaled - level).astype(table.dtype), lists, self._budget)
        col, cost, length, bound = take(lists, own)
        cost = cost.astype(np.float64) * unit + np.broadcast_to(offset, len(v)).take(col)
        bound = (bound.astype(np.float64) - level) * unit
        return own + self._first, Shortlists(col, cost, length, bound)

    def sharpen(self) -> None:
        self._costs.sharpen()


class ShardedCosts(Costs):
    """The rows of each question must ascend, as they do throughout the solver."""

    kind = "shards"

    def __init__(self, team: Team, m: int, d: int, ground: GroundCost) -> None:
        self._ask, self.n, self.m = team.ask, team.n, m
        self.width, self.squared = route.product_width(d), ground.is_squared()

    def _placed(self, out: Floats, name: str, *arguments: Any) -> Floats:
        for places, values in self._ask(name, *arguments):
            out[places] = values
        return out

    def _arcs_and_duals(self, name: str, *arguments: Any) -> tuple[Arcs, Floats]:
        arcs, duals = zip(*self._ask(name, *arguments), strict=True)
        return concatenated(arcs), np.concatenate(duals)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._placed(np.empty(len(row)), "pairs", row, col)

    def lines(self, rows: Ids) -> Floats:
        return self._placed(np.empty((len(rows), self.m)), "lines", rows)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        return KnownScan(_only_on_shards, v)

    def ask(self, scan: Scan, rows: Ids, limit: Floats, k: int, budget: Budget) -> Answer:
        return concatenated(self._ask("ask", _v_of(scan), rows, limit, k))

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> tuple[Arcs, Floats]:
        return self._arcs_and_duals("best_arcs", _v_of(scan), rows)

    def row_minima(self, v: Floats, partner: Ids, budget: Budget) -> Floats:
        return np.concatenate(self._ask("row_minima", v))

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> Violations:
        arcs, lowered = self._arcs_and_duals("violations", u, v)
        return Violations(np.unique(arcs.row), arcs, lowered)

    def c_transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        return np.min(self._ask("c_transform", rows, u), axis=0)

    def table(self, budget: Budget) -> Table:
        """Have the shards fill their tables. None of the rows is here."""
        errors = self._ask("errors")
        if all(error is None for error in errors):
            return Table(np.empty((0, self.m)))
        typical = np.median(np.concatenate([error for error in errors if error is not None]))
        return Table(np.empty((0, self.m)), error=np.full(self.n, typical))

    def shortlist(self, rows: Ids, v: Any, lists: Shortlists, budget: Budget) -> None:
        for own, found in self._ask("shortlists", rows, v):
            for field, part in zip(lists, found, strict=True):
                field[own] = part

    def sharpen(self) -> None:
        self._ask("sharpen")

    def grouped(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        raise NotImplementedError("shards have no order, so no route groups their rows")


def _v_of(scan: Scan) -> Floats:
    assert isinstance(scan, KnownScan)
    return scan.v


def _only_on_shards(*_: Any) -> int:
    raise NotImplementedError("the shards read their own rows, so put the query to `ask`")
