"""Distances in many dimensions. A float32 product filters, and float64 decides.

With each cloud about centred, a squared distance is `alpha[i] + beta[j] - 2 x[i]·y[j]`. Alpha and
beta are lowered by a bound on the product's error, so a scan sees no more than the true cost.
"""

from functools import partial
from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids, block_of, concatenated, ids, take, where
from ..._common.budget import Budget
from .. import route
from ..ground.base import GroundCost
from ..ground.euclidean import SQUARED
from ..kernels.lanes import LANES
from ..kernels.products import DEPTH, PANEL, centre_in_float32, products, to_costs
from ..kernels.ranking import Answer, Query
from ..kernels.tree import Arcs
from .base import KnownScan, Scan, Table, Violations, merge_arcs, violated_arcs
from .points import packed
from .rows import RowCosts


class ProductCosts(RowCosts):
    kind: route.Pricing = "products"

    def __init__(
        self, x: Floats, y: Floats, ground: GroundCost, room: int, clustered: bool
    ) -> None:
        super().__init__(x, y, ground, room, clustered)
        d = x.shape[1]
        self.width = route.product_width(d)
        centres = np.stack([_centre(x), _centre(y)])
        (x_own, x_other), (y_other, y_own) = _squares_to(x, centres), _squares_to(y, centres)
        x_size, y_size = np.sqrt(x_own.max()) or 1.0, np.sqrt(y_own.max()) or 1.0
        self._x = np.empty((self.n, d + LANES * (d % 256 == 0)), np.float32)  # See `_blank`.
        centre_in_float32(x, centres[0], -1 / x_size, self._x)
        self._panels = packed(y, PANEL, np.float32, centres[1], 1 / y_size)
        self._unit = 2 * x_size * y_size
        between = float(np.square(np.subtract(*centres, dtype=np.float64)).sum())
        single, double = (min(d, DEPTH + d / DEPTH) + 6) * 2.0**-24 * 1.01, (d + 8) * 2.0**-52
        # 2 |x| |y| <= r |x|² + |y|² / r for any r. This one suits the typical points.
        r = np.sqrt((_typical(y_own) or y_size**2) / (_typical(x_own) or x_size**2))
        r = min(max(r, 1e-30), 1e30)
        x_error = single * r * x_own + double * (x_other + between) + self._unit * d * 2.0**-120
        y_error = single / r * y_own + double * (y_other + between)
        self._alpha, self._beta = x_other - x_error, y_other - y_error - between
        # Roundings mostly cancel, so a guess may trust the table well beyond what is proved.
        self._offset, self._error = y_other - between, (x_error + _typical(y_error)) / 16
        if not self.squared:
            self._fold_in((x_size + y_size + between**0.5) ** 2)
        self._exact: RowCosts | None = None

    def _fold_in(self, largest: float) -> None:
        """For other costs the table holds the costs themselves, in units of about the largest."""
        p, beta = self.ground.p, np.resize(self._beta, len(self._panels) * PANEL)
        size, top = (largest, 1.0) if self.ground.is_norm() else (1.0, largest ** (p / 2))
        self._terms = self._alpha / size, beta / size, self._unit / size, 1 / max(top, 1e-300)
        square = np.maximum(self._alpha + _typical(self._beta), self._error)
        self._error = square ** (p / 2) * (2 * p * self._error / square + 2.0**-22)
        self._offset = np.zeros(self.m)
        self._alpha, self._beta = np.zeros(self.n), np.zeros(self.m)
        self._unit = size ** (p / 2) / self._terms[-1]

    def _blank(self, count: int) -> Any:
        """Allocate rows, padded so that a length of 2^k does not make them collide in the cache."""
        width = len(self._panels) * PANEL
        return np.empty((count, width + LANES * (width % 256 == 0)), np.float32)

    def _write(self, rows: Ids, out: Any) -> None:
        products(self._x, self._panels, rows, out)
        if not self.squared:
            alpha, beta, unit, scale = self._terms
            to_costs(self.ground, out, alpha[rows], beta, unit, scale)

    def lines(self, rows: Ids) -> Any:
        return self._exact.lines(rows) if self._exact else super().lines(rows)

    def table(self, budget: Budget) -> Table:
        if self._exact:
            return self._exact.table(budget)
        return Table(self._keep(budget), self._unit, self._offset, self._error)

    def sharpen(self) -> None:
        self._kept = None
        self._exact = self._exact or RowCosts(
            self.x, self.y, self.ground, self.room, self.clustered
        )

    def ask(self, scan: Scan, rows: Ids, limit: Floats, k: int, budget: Budget) -> Answer:
        ask = self._exact.ask if self._exact else super().ask
        return ask(scan, rows, limit, k, budget)

    def best_arcs(self, scan: Scan, rows: Ids, budget: Budget) -> tuple[Arcs, Floats]:
        arcs, u = super().best_arcs(scan, rows, budget)
        assert isinstance(scan, KnownScan)
        if not self._exact and _misranked(arcs, scan.v, len(rows)) > route.MISRANKED * self.n:
            self.sharpen()
            return super().best_arcs(scan, rows, budget)
        return arcs, u

    def row_minima(self, v: Floats, partner: Ids, budget: Budget) -> Floats:
        """Use exact costs, since an outlier's error would put its bound first in all rows."""
        arcs = self.best_arcs(self.scan(v, partner), ids(self.n), budget)[0]
        least = np.full(self.n, np.inf)
        np.minimum.at(least, arcs.row, arcs.cost - v[arcs.col])
        return least

    def _scan_products(self, v: Floats, partner: Ids) -> Scan:
        return super().scan(v, partner)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        rough = self._scan_products((v - self._beta) / self._unit, partner)

        def read(query: Query, answer: Answer) -> int:
            if self._exact:
                return self._exact.scan(v, partner)(query, answer)
            alpha = self._alpha[query.rows]
            count = rough(query._replace(limit=(query.limit - alpha) / self._unit), answer)
            answer.least[:] = answer.least * self._unit + alpha
            return count

        return KnownScan(read, v)

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> Violations:
        if self._exact:
            return super().violations(scan, u, v, budget)
        found = self.ask(scan, ids(self.n), u, LANES, budget)
        arcs = violated_arcs(self.arcs(found.row, found.col), u, v)
        lowered = u.copy()
        np.minimum.at(lowered, arcs.row, arcs.cost - v[arcs.col])
        # A row that filled its 16 places may have more pairs that pass the filter.
        full = np.bincount(found.row, minlength=self.n) == LANES
        doubtful = where(full & (lowered == u))
        full[doubtful] = False
        lowered[full] = np.minimum(found.least, lowered)[full]
        if len(doubtful):
            size, shifted = max(1, min(self.rows_at_once, (1 << 19) // self.m)), v - self._beta
            runs = [doubtful[at : at + size] for at in range(0, len(doubtful), size)]
            parts = budget.map(lambda rows, _: self._worst(rows, u, v, shifted), runs)
            worst = concatenated([part for part, _ in parts])
            lowered[worst.row] = worst.cost - v[worst.col]
            arcs = merge_arcs(worst, arcs, self.m, LANES)
            if sum(count for _, count in parts) > route.DOUBTFUL * self.n * self.m:
                self.sharpen()
        return Violations(where(np.bincount(arcs.row)), arcs, lowered)

    def _worst(self, rows: Ids, u: Floats, v: Floats, shifted: Floats) -> tuple[Arcs, int]:
        """Find each row's most violated pair, if any, and count the pairs that pass the filter."""
        lines = self._kept[rows] if rows[-1] < len(self._kept) else self.lines(rows)
        limit = (u[rows] - self._alpha[rows]) / self._unit
        at, passed = np.nonzero(lines[:, : self.m] - shifted / self._unit < limit[:, None])
        row, col = rows[at], passed.astype(np.uint32)
        arcs = violated_arcs(self.arcs(row, col), u, v)
        order = np.lexsort((arcs.cost - v[arcs.col], arcs.row))
        return take(arcs, order[np.unique(arcs.row[order], return_index=True)[1]]), len(row)


def _misranked(arcs: Arcs, v: Floats, rows: int) -> int:
    """Count the rows whose first-ranked arc is far from the best of those listed."""
    if rows == 0 or len(arcs.row) % rows:
        return 0
    excess = (arcs.cost - v[arcs.col]).reshape(rows, -1)
    least, rounding = excess.min(1), 2.0**-44 * arcs.cost[:: excess.shape[1]]
    return int(np.count_nonzero(excess[:, 0] - least > (excess.max(1) - least) / 8 + rounding))


def _typical(values: Floats) -> float:
    sample = np.sort(values[:: 1 + len(values) // 32])
    return float(sample[len(sample) // 2])


def _centre(points: Floats) -> Floats:
    """Give the mean of a sample, less its outliers, which would make every point's error large."""
    sample = points[:: 1 + len(points) // 24]
    seen = sample[:, :: 1 + sample.shape[1] // 256]  # Some axes are enough to show an outlier.
    reach = np.abs(seen - seen.mean(0)).max(1)
    near = (reach <= 3 * _typical(reach)).astype(points.dtype)
    return np.einsum("i,ik->k", near / near.sum(), sample)


def _squares_to(points: Floats, centres: Floats) -> Floats:
    """Give the squared distances from each of two centres to the points."""
    return block_of(partial(SQUARED.pairs, points, centres), ids(len(points)), ids(2)).T
