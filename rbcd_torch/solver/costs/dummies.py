"""Any costs, with a dummy row and a dummy column where mass stays, at a price.

A dummy is a neighbour of every point, so all of its arcs are offered, without a search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, concatenated, ids, sums_by, where
from ..._common.budget import Budget
from ..kernels.tree import Arcs
from .base import (
    Costs,
    Groups,
    KnownScan,
    Lift,
    PricedCosts,
    Scan,
    Violations,
    merge_arcs,
    violated_arcs,
)


class DummyPenalties(NamedTuple):
    """These are the costs from each row to the dummy column, and from the dummy row to each column.

    `corner` is the cost between the two dummies, where any flow means that more mass moves.
    """

    rows: Floats
    cols: Floats
    corner: float

    def pairs(self, real_pairs: Callable[[Ids, Ids], Floats], row: Ids, col: Ids) -> Floats:
        """Give the costs of pairs among which the dummies come after the real points."""
        real_row, real_col = row < len(self.rows), col < len(self.cols)
        out, both = np.full(len(row), self.corner), where(real_row & real_col)
        out[both] = real_pairs(row.take(both), col.take(both))
        staying, unserved = where(real_row > real_col), where(real_col > real_row)
        out[staying], out[unserved] = self.rows[row[staying]], self.cols[col[unserved]]
        return out


class DummyCosts(PricedCosts):
    def __init__(self, real: Costs, dummies: tuple[bool, bool], prices: DummyPenalties) -> None:
        """`dummies` tells whether there is a dummy row, and whether there is a dummy column."""
        self.real, self.dummies, self._prices = real, dummies, prices
        self.n, self.m = real.n + dummies[0], real.m + dummies[1]
        self.kind, self.width, self.clustered = real.kind, real.width, real.clustered

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._prices.pairs(self.real.pairs, row, col)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        return KnownScan(self.real.scan(v[: self.real.m], partner[: self.real.m]), v)

    def _completed(
        self, arcs: Arcs | None, u: Floats, rows: Ids, v: Floats, dummy_row: bool
    ) -> tuple[Arcs, Floats]:
        """Add the arcs from the real `rows` to the dummy column, and those from the dummy row."""
        rows = rows[: len(rows) * self.dummies[1]]
        staying = Arcs(rows, np.full(len(rows), self.real.m, np.uint32), self._prices.rows[rows])
        arcs = merge_arcs(staying, arcs, self.m, self.m)
        u = np.minimum(u, staying.cost - v[-1]) if len(rows) else u
        if not dummy_row:
            return arcs, u
        unserved = self.arcs(np.full(self.m, self.real.n, np.uint32), ids(self.m))
        return concatenated([arcs, unserved]), np.append(u, (unserved.cost - v).min())

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> tuple[Arcs, Floats]:
        assert isinstance(scan, KnownScan)
        real = rows[rows < self.real.n]
        found = self.real.best_arcs(scan.read, real, budget)
        return self._completed(*found, real, scan.v, len(real) < len(rows))

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> Violations:
        assert isinstance(scan, KnownScan)
        n, m = self.real.n, self.real.m
        found = self.real.violations(scan.read, u[:n], v[:m], budget)
        arcs, least = self._completed(found.arcs, found.u, ids(n), v, self.dummies[0])
        arcs = violated_arcs(arcs, u, v)
        return Violations(where(np.bincount(arcs.row)), arcs, np.minimum(least, u))

    def grouped(self, rows: Groups, cols: Groups) -> tuple[PricedCosts, Lift]:
        """The groups are those of the real points."""
        smaller, real_lift = self.real.grouped(rows, cols)
        means = [
            sums_by(ids(len(side.share)) // side.size, side.share * prices, 0)
            for side, prices in ((rows, self._prices.rows), (cols, self._prices.cols))
        ]

        def lift(u: Floats, partner: Ids, budget: Budget) -> Floats:
            n = smaller.n
            v = real_lift(u[:n], partner[:n], budget)
            v = np.minimum(v, self._prices.cols - u[-1]) if self.dummies[0] else v
            return np.append(v, (means[0] - u[:n]).min()) if self.dummies[1] else v

        return DummyCosts(
            smaller, self.dummies, DummyPenalties(means[0], means[1], self._prices.corner)
        ), lift
