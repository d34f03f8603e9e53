"""Any costs, plus a dummy row and a dummy column for the mass that stays and pays a penalty.

A dummy has an arc to every point of the other side, and none can be ruled out by position. So
pricing offers all of them, without a search. Each dummy comes after the real points of its side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, concatenated, ids, take, where
from ..._common.budget import Budget
from ..kernels.basis_tree import Arcs
from ..kernels.groups import Groups, group_means
from ..kernels.pools import rows_with_arcs, violated_arcs
from .base import (
    Costs,
    Found,
    Lift,
    PricedCosts,
    Scan,
    ScanWithDuals,
    Violations,
    merge_arcs,
)


class DummyPenalties(NamedTuple):
    """These are the costs of the dummies' arcs."""

    rows: Floats  # From each real row to the dummy column.
    cols: Floats  # From the dummy row to each real column.
    corner: float  # Between the two dummies. Flow there means that more real mass moves.

    def pairs(self, real_pairs: Callable[[Ids, Ids], Floats], row: Ids, col: Ids) -> Floats:
        """Give the costs of any pairs. `real_pairs` gives those between real points."""
        row_is_real = row < len(self.rows)
        col_is_real = col < len(self.cols)
        costs = np.full(len(row), self.corner)
        real = where(row_is_real & col_is_real)
        costs[real] = real_pairs(row.take(real), col.take(real))
        to_dummy = where(row_is_real > col_is_real)
        costs[to_dummy] = self.rows[row[to_dummy]]
        from_dummy = where(col_is_real > row_is_real)
        costs[from_dummy] = self.cols[col[from_dummy]]
        return costs


class DummyCosts(PricedCosts):
    def __init__(self, real: Costs, dummies: tuple[bool, bool], penalties: DummyPenalties) -> None:
        """`dummies` tells whether there is a dummy row, and whether there is a dummy column."""
        self.real = real
        self.dummies = dummies
        self._has_dummy_row, self._has_dummy_col = dummies
        self._penalties = penalties
        self.n = real.n + self._has_dummy_row
        self.m = real.m + self._has_dummy_col
        self.kind = real.kind
        self.width = real.width
        self.clustered = real.clustered

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._penalties.pairs(self.real.pairs, row, col)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        m = self.real.m
        return ScanWithDuals(self.real.scan(v[:m], partner[:m]), v)

    def _add_dummy_column(
        self, arcs: Arcs | None, u: Floats, rows: Ids, v: Floats
    ) -> tuple[Arcs, Floats]:
        """Add the arc from each of the real `rows` to any dummy column, and lower u to suit it."""
        if not self._has_dummy_col:
            rows = rows[:0]
        col = np.full(len(rows), self.real.m, np.uint32)
        to_dummy = Arcs(rows, col, self._penalties.rows[rows])
        if len(rows):
            u = np.minimum(u, to_dummy.cost - v[-1])
        return merge_arcs(to_dummy, arcs, self.m, self.m), u

    def _add_dummy_row(self, arcs: Arcs, u: Floats, v: Floats) -> tuple[Arcs, Floats]:
        """Append all arcs of the dummy row, and its feasible dual."""
        from_dummy = self.arcs(np.full(self.m, self.real.n, np.uint32), ids(self.m))
        return concatenated([arcs, from_dummy]), np.append(u, (from_dummy.cost - v).min())

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> Found:
        assert isinstance(scan, ScanWithDuals)
        real_rows = rows[rows < self.real.n]
        arcs, u = self.real.best_arcs(scan.read, real_rows, budget)
        arcs, u = self._add_dummy_column(arcs, u, real_rows, scan.v)
        if len(real_rows) < len(rows):
            arcs, u = self._add_dummy_row(arcs, u, scan.v)
        return arcs, u

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> Violations:
        assert isinstance(scan, ScanWithDuals)
        real = self.real.violations(scan.read, u[: self.real.n], v[: self.real.m], budget)
        arcs, feasible_u = self._add_dummy_column(real.arcs, real.u, ids(self.real.n), v)
        if self._has_dummy_row:
            arcs, feasible_u = self._add_dummy_row(arcs, feasible_u, v)
        arcs = violated_arcs(arcs, u, v)
        return Violations(rows_with_arcs(arcs.row, self.m), arcs, np.minimum(feasible_u, u))

    def coarsen(self, rows: Groups, cols: Groups) -> tuple[PricedCosts, Lift]:
        """A dummy is a group of its own. Each other group gets its members' mean penalty."""
        rows = take(rows, slice(len(rows.first) - self._has_dummy_row))
        cols = take(cols, slice(len(cols.first) - self._has_dummy_col))
        coarse_real, lift_real = self.real.coarsen(rows, cols)
        coarse_penalties = DummyPenalties(
            group_means(rows, self._penalties.rows[:, None]).ravel(),
            group_means(cols, self._penalties.cols[:, None]).ravel(),
            self._penalties.corner,
        )

        def lift(u: Floats, partner: Ids, budget: Budget) -> Floats:
            n = coarse_real.n
            v = lift_real(u[:n], partner[:n], budget)
            if self._has_dummy_row:
                v = np.minimum(v, self._penalties.cols - u[-1])
            if self._has_dummy_col:
                v = np.append(v, (coarse_penalties.rows - u[:n]).min())
            return v

        return DummyCosts(coarse_real, self.dummies, coarse_penalties), lift
