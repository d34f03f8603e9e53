"""Any costs, with a dummy row and a dummy column where mass stays for free.

A dummy is a neighbour of every point, so all of its arcs are offered, without a search.
"""

from collections.abc import Callable

import numpy as np

from ..._common.arrays import Floats, Ids, concatenated, ids, where
from ..._common.budget import Budget
from ..kernels.tree import Arcs
from .base import Costs, Groups, KnownScan, Lift, Priced, Scan, Violations, confirmed, join


def pairs_with_dummies(
    real_pairs: Callable[[Ids, Ids], Floats], n: int, m: int, corner: float, row: Ids, col: Ids
) -> Floats:
    """Give the costs of pairs among which row n and column m are dummies.

    `corner` is the cost between the two dummies, where any flow would move more mass.
    """
    real_row, real_col = row < n, col < m
    out, both = np.where(real_row | real_col, 0.0, corner), where(real_row & real_col)
    out[both] = real_pairs(row.take(both), col.take(both))
    return out


class DummyCosts(Priced):
    def __init__(self, real: Costs, dummies: tuple[bool, bool], corner: float) -> None:
        """`dummies` tells whether there is a dummy row, and whether there is a dummy column."""
        self.real, self.dummies, self._corner = real, dummies, corner
        self.n, self.m = real.n + dummies[0], real.m + dummies[1]
        self.kind, self.width, self.clustered = real.kind, real.width, real.clustered

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return pairs_with_dummies(self.real.pairs, self.real.n, self.real.m, self._corner, row, col)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        return KnownScan(self.real.scan(v[: self.real.m], partner[: self.real.m]), v)

    def _completed(
        self, arcs: Arcs | None, u: Floats, rows: Ids, v: Floats, dummy_row: bool
    ) -> tuple[Arcs, Floats]:
        """Add the arcs from the real `rows` to the dummy column, and those from the dummy row."""
        count = len(rows) * self.dummies[1]
        staying = Arcs(rows[:count], np.full(count, self.real.m, np.uint32), np.zeros(count))
        arcs, u = join(staying, arcs, self.m, self.m), np.minimum(u, -v[-1]) if count else u
        if not dummy_row:
            return arcs, u
        unserved = self.arcs(np.full(self.m, self.real.n, np.uint32), ids(self.m))
        return concatenated([arcs, unserved]), np.append(u, (unserved.cost - v).min())

    def best(self, scan: Scan, rows: Ids, budget: Budget) -> tuple[Arcs, Floats]:
        assert isinstance(scan, KnownScan)
        real = rows[rows < self.real.n]
        found = self.real.best(scan.read, real, budget)
        return self._completed(*found, real, scan.v, len(real) < len(rows))

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> Violations:
        assert isinstance(scan, KnownScan)
        n, m = self.real.n, self.real.m
        found = self.real.violations(scan.read, u[:n], v[:m], budget)
        arcs, least = self._completed(found.arcs, found.u, ids(n), v, self.dummies[0])
        arcs = confirmed(arcs, u, v)
        return Violations(where(np.bincount(arcs.row)), arcs, np.minimum(least, u))

    def grouped(self, rows: Groups, cols: Groups) -> tuple[Priced, Lift]:
        """The groups are those of the real points."""
        smaller, real_lift = self.real.grouped(rows, cols)

        def lift(u: Floats, partner: Ids, budget: Budget) -> Floats:
            n = smaller.n
            v = real_lift(u[:n], partner[:n], budget)
            v = np.minimum(v, -u[-1]) if self.dummies[0] else v
            return np.append(v, -u[:n].max()) if self.dummies[1] else v

        return DummyCosts(smaller, self.dummies, self._corner), lift
