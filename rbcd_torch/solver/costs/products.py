"""Squared distances in many dimensions. A float32 product filters, and float64 decides."""

import numpy as np

from ..._common.arrays import Floats, Ids, Singles, ids, keys_of, where
from ..._common.budget import Budget
from .. import route
from ..kernels.distances import PANEL, centre_as_singles, products
from ..kernels.lanes import LANES
from ..kernels.ranking import Answer, Query, scan_matrix
from .base import Scan, Table, Violations, confirmed, join
from .clouds import CloudCosts, Metric, packed
from .rows import RowCosts


class ProductCosts(CloudCosts):
    """With each cloud about centred, `cost = alpha[i] + beta[j] - 2 x[i]·y[j]`. Alpha and
    beta are lowered by a bound on the product's error, so a scan sees no more than the true cost.
    """

    kind = "products"

    def __init__(self, x: Floats, y: Floats, metric: Metric, clustered: bool = False) -> None:
        super().__init__(x, y, metric, clustered)
        d = x.shape[1]
        self.width = 12 if d <= 256 else 4  # An exact cost reads 2 d numbers.
        self.rows_at_once = max(4, min(1 << 22, (1 << 31) // d) // self.m)
        centres = np.stack([x[:: 1 + self.n // 32].mean(0), y[:: 1 + self.m // 32].mean(0)])
        (x_own, x_other), (y_other, y_own) = _squares_to(x, centres), _squares_to(y, centres)
        x_size, y_size = np.sqrt(x_own.max()) or 1.0, np.sqrt(y_own.max()) or 1.0
        self._x = np.empty(x.shape, np.float32)
        centre_as_singles(x, centres[0], -1 / x_size, self._x)
        self._panels = packed(y, PANEL, np.float32, centres[1], 1 / y_size)
        self._unit = 2 * x_size * y_size
        between = float(np.square(np.subtract(*centres, dtype=np.float64)).sum())
        single, double = (d + 6) * 2.0**-24 * 1.01, (d + 8) * 2.0**-52
        x_error = single * y_size / x_size * x_own + double * (x_other + between)
        y_error = single * x_size / y_size * y_own + double * (y_other + between)
        underflow = self._unit * d * 2.0**-120
        self._alpha = x_other - x_error - underflow
        self._beta, self._offset = y_other - y_error - between, y_other - between
        self._known = np.full(self.n * self.m, np.nan) if self.n * self.m <= 64 * d else None

    def pairs(self, row: Ids, col: Ids) -> Floats:
        """Where the points outweigh a table of all pairs, each cost is computed once."""
        if self._known is None:
            return super().pairs(row, col)
        keys = keys_of(row, col, self.m)
        new = np.isnan(self._known[keys])
        self._known[keys[new]] = super().pairs(row[new], col[new])
        return self._known[keys]

    def _products(self, rows: Ids, out: Singles | None = None) -> Singles:
        if out is None:
            out = np.empty((len(rows), len(self._panels) * PANEL), np.float32)
        products(self._x, self._panels, rows, out)
        return out

    def _keep_products(self, budget: Budget) -> None:
        if self._kept is None and self.n * self.m <= route.PRODUCT_TABLE_SIZE**2:
            table = np.empty((self.n, len(self._panels) * PANEL), np.float32)
            # After a torch operation its threads spin on the other cores, so share only long work.
            count = max(64, (1 << 26) // self.y.size)
            self._kept = self._filled(table, self._products, count, budget)

    def table(self, budget: Budget) -> Table:
        self._keep_products(budget)
        return Table(self._kept, self._unit, self._offset)

    def ask(self, scan: Scan, rows: Ids, limit: Floats, k: int, budget: Budget) -> Answer:
        self._keep_products(budget)
        return super().ask(scan, rows, limit, k, budget)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        scaled = (v - self._beta) / self._unit

        def read(query: Query, answer: Answer) -> int:
            rows, alpha = query.rows, self._alpha[query.rows]
            query = Query(rows, (query.limit - alpha) / self._unit, query.k)
            if self._kept is None:
                count = scan_matrix(self._products(rows), ids(len(rows)), scaled, query, answer)
            else:
                count = scan_matrix(self._kept, rows, scaled, query, answer)
            answer.least[:] = answer.least * self._unit + alpha
            return count

        return read

    def violations(self, scan: Scan, u: Floats, v: Floats, budget: Budget) -> Violations:
        found = self.ask(scan, ids(self.n), u, LANES, budget)
        arcs = confirmed(self.arcs(found.row, found.col), u, v)
        lowered = u.copy()
        np.minimum.at(lowered, arcs.row, arcs.cost - v[arcs.col])
        # A row that filled its 16 places may have more pairs that pass the filter.
        full = np.bincount(found.row, minlength=self.n) == LANES
        doubtful = where(full & (lowered == u))
        lowered[full] = np.minimum(found.least, lowered)[full]
        if len(doubtful):
            exact = RowCosts(self.x, self.y, self.metric)
            found = exact.ask(exact.row_scan(v), doubtful, u[doubtful], LANES, budget)
            lowered[doubtful] = found.least
            arcs = join(confirmed(self.arcs(found.row, found.col), u, v), arcs, self.m, LANES)
        return Violations(np.unique(arcs.row), arcs, lowered)


def _squares_to(points: Floats, centres: Floats) -> Floats:
    """The squared distances from each of two centres to the points."""
    point, centre = np.indices((len(points), 2), np.uint32).reshape(2, -1)
    return Metric(2.0, np.empty(0)).pairs(points, centres, point, centre).reshape(-1, 2).T
