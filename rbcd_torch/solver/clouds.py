"""Costs between point clouds, computed on demand. `cloud_costs` picks the fastest kind."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .arrays import ids, keys_of, where
from .budget import Budget
from .costs import Costs, Groups, Lift, Scan, Table, Violations, confirmed, join
from .kernels.distances import PANEL, centre_as_singles, cost_rows, pack, pair_costs, products
from .kernels.index import Index, build_index, fit_floors, search
from .kernels.jit import Floats, Ids, Singles
from .kernels.lanes import LANES
from .kernels.line import best_on_line
from .kernels.ranking import Answer, Query, scan_matrix

#: Up to this dimension, boxes prune well and neighbours can stand in for one another.
LOW_DIMENSION = 5


class Metric(NamedTuple):
    """The cost is the distance to the power `p`. On a torus, points lie within one period."""

    p: float
    period: Floats

    def pairs(self, x: Floats, y: Floats, row: Ids, col: Ids) -> Floats:
        out = np.empty(len(row))
        pair_costs(x, y, self.period, self.p, row, col, out)
        return out


def cloud_costs(x: Floats, y: Floats, metric: Metric, clustered: bool = False) -> "CloudCosts":
    """The index expects `y` in k-d order; any other order only makes it slower."""
    pairs, d = len(x) * len(y), x.shape[1]
    kind = CloudCosts
    if metric.p == 2 and (d <= LOW_DIMENSION or len(metric.period)):
        kind = IndexedCosts if pairs > 1 << 16 else kind
    elif metric.p == 2 and pairs * d > 1 << 22:
        kind = ProductCosts
    return kind(x, y, metric, clustered)


def _packed(points: Floats, width: int, dtype: type, centre: Floats, scale: float) -> Any:
    out: Any = np.empty((-(-len(points) // width), points.shape[1], width), dtype)
    pack(points, centre, scale, out)
    return out


def _centroids(points: Floats, groups: Groups) -> Floats:
    weighted = points[: len(groups.share)] * groups.share[:, None]
    if groups.size == 1:
        return weighted
    centroids = weighted[::2].copy()
    centroids[: len(weighted) // 2] += weighted[1::2]
    return centroids


class CloudCosts(Costs):
    """Computes whole rows of costs, and scans them."""

    def __init__(self, x: Floats, y: Floats, metric: Metric, clustered: bool = False) -> None:
        self.x, self.y, self.metric = x, y, metric
        self.n, self.m = len(x), len(y)
        effort = x.shape[1] + (0 if metric.p in (1, 2) else 100)
        self.rows_at_once = max(1, min(1 << 18, (1 << 26) // effort) // self.m)
        self.clustered = clustered
        self._kept: Any = None

    @cached_property
    def _runs(self) -> Floats:
        return _packed(self.y, LANES, np.float64, np.zeros(self.y.shape[1]), 1.0)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self.metric.pairs(self.x, self.y, row, col)

    def _exact_rows(self, rows: Ids, out: Floats | None = None) -> Floats:
        if out is None:
            out = np.empty((len(rows), len(self._runs) * LANES))
        cost_rows(self.x, self._runs, self.metric.period, self.metric.p, rows, out)
        return out

    def scan(self, v: Floats, partner: Ids) -> Scan:
        if self._kept is not None or self.n <= self.rows_at_once:
            table = self.table(Budget(1)).matrix
            return lambda query, answer: scan_matrix(table, query.rows, v, query, answer)
        return self._row_scan(v)

    def _row_scan(self, v: Floats) -> Scan:
        return lambda query, answer: scan_matrix(
            self._exact_rows(query.rows), ids(len(query.rows)), v, query, answer
        )

    def table(self, budget: Budget) -> Table:
        if self._kept is None:
            table = np.empty((self.n, len(self._runs) * LANES))
            self._kept = self._filled(table, self._exact_rows, self.rows_at_once, budget)
        return Table(self._kept)

    def _filled(self, table: Any, write: Callable[..., Any], count: int, budget: Budget) -> Any:
        rows, parts = ids(self.n), [slice(at, at + count) for at in range(0, self.n, count)]
        budget.map(lambda part, _: write(rows[part], table[part]), parts)
        return table

    def grouped(self, rows: Groups, cols: Groups) -> tuple[Costs, Lift]:
        x, y = _centroids(self.x, rows), _centroids(self.y, cols)
        return cloud_costs(x, y, self.metric, True), partial(self.transform_from, x)

    def every_other(self) -> "CloudCosts":
        return cloud_costs(self.x[:-1:2].copy(), self.y[:-1:2].copy(), self.metric)

    def transform(self, rows: Ids, u: Floats, partner: Ids, budget: Budget) -> Floats:
        return self.transform_from(self.x[rows], u, partner, budget)

    def transform_from(self, points: Floats, u: Floats, partner: Ids, budget: Budget) -> Floats:
        """Like `transform`, for rows at any `points`."""
        back = cloud_costs(self.y, points, self.metric)
        limit = np.full(self.m, np.inf)
        return back.ask(back.scan(u, partner), ids(self.m), limit, 1, budget).least


class IndexedCosts(CloudCosts):
    """Squared distances in few dimensions, through a spatial index."""

    def __init__(self, x: Floats, y: Floats, metric: Metric, clustered: bool = False) -> None:
        super().__init__(x, y, metric, clustered)
        # Ties can defeat all pruning, so the bound on one call's time assumes none.
        self.rows_at_once = max(1, min(1024, (1 << 30) // y.size))

    @cached_property
    def _index(self) -> Index:
        return build_index(self._runs, self.metric.period)

    def scan(self, v: Floats, partner: Ids) -> Scan:
        """The scan holds until the next one is made."""
        padded = np.full(len(self._runs) * LANES, -np.inf)
        padded[: self.m] = v
        fit_floors(self._index, self.x, partner, padded)
        return lambda query, answer: search(self._index, self.x, padded, query, answer)


class LineCosts(CloudCosts):
    """Sorted points on a line."""

    def scan(self, v: Floats, partner: Ids) -> Scan:
        best, least = np.empty(self.n, np.uint32), np.empty(self.n)
        best_on_line(self.x[:, 0], self.y[:, 0], self.metric.p, v, best, least)

        def read(query: Query, answer: Answer) -> int:
            np.minimum(least[query.rows], query.limit, out=answer.least)
            rows = query.rows[answer.least < query.limit]
            answer.row[: len(rows)], answer.col[: len(rows)] = rows, best[rows]
            return len(rows)

        self.rows_at_once = self.n
        return read


class ProductCosts(CloudCosts):
    """Squared distances in many dimensions. A float32 product filters, and float64 decides.

    With each cloud about centred, `cost = alpha[i] + beta[j] - 2 x[i]·y[j]`. Alpha and
    beta are lowered by a bound on the product's error, so a scan sees no more than the true cost.
    """

    table_size = 2048  # 16 MB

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
        self._panels = _packed(y, PANEL, np.float32, centres[1], 1 / y_size)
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
        if self._kept is None and self.n * self.m <= self.table_size**2:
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
            exact = CloudCosts(self.x, self.y, self.metric)
            found = exact.ask(exact._row_scan(v), doubtful, u[doubtful], LANES, budget)
            lowered[doubtful] = found.least
            arcs = join(confirmed(self.arcs(found.row, found.col), u, v), arcs, self.m, LANES)
        return Violations(np.unique(arcs.row), arcs, lowered)


def _squares_to(points: Floats, centres: Floats) -> Floats:
    """The squared distances from each of two centres to the points."""
    point, centre = np.indices((len(points), 2), np.uint32).reshape(2, -1)
    return Metric(2.0, np.empty(0)).pairs(points, centres, point, centre).reshape(-1, 2).T
