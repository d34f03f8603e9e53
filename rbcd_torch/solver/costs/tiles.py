"""Squared distances between many clustered points in many dimensions, without a table.

They are filtered as in `products.py`, but only in the tiles of columns that a row cannot rule out.
`kernels/tiles.py` explains the floors that rule them out. Here x, y and v are in the table's units,
so that a pair's value is x·y - v.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Floats32, Ids, ids
from .. import route
from ..ground.base import GroundCost
from ..kernels.products import PANEL, products
from ..kernels.ranking import Answer, Query
from ..kernels.tiles import HIGHEST, TILE, Duals, empty_tile_work, scan_tiles
from ..kernels.tolerances import FIRST_FLOOR_MARGIN, FLOAT32_PRODUCT_ERROR, SHIFT_MARGIN
from .base import Reader
from .points import pack_points
from .products import ProductCosts


class _LastScan(NamedTuple):
    """Each scan goes on from the floors of the one before."""

    floors: Floats32  # (tiles, n)
    risen: Floats  # The most that v has risen in each tile, summed over the scans so far.
    v: Floats


class TileCosts(ProductCosts):
    kind: route.Pricing = "tiles"

    def __init__(
        self, x: Floats, y: Floats, ground: GroundCost, room: int, clustered: bool
    ) -> None:
        super().__init__(x, y, ground, room, clustered)
        self._matrix = self._allocate_rows(0)  # The table holds no rows.
        self._first_cols = np.arange(0, self.m, TILE, dtype=np.int64)  # Those of the tiles.
        # Copies of the last panel fill the last tile.
        panels = np.arange(len(self._first_cols) * TILE // PANEL, dtype=np.int64)
        self._y_panels = self._y_panels.take(panels, axis=0, mode="clip")
        self._last_scan: _LastScan | None = None

    def _read_table(self, v: Floats, partner: Ids) -> Reader:
        """Bring the floors up to date with `v`. The scan is valid until the next one is made."""
        tiles = len(self._first_cols)
        padded_v = np.full(tiles * TILE, -np.inf)
        padded_v[: self.m] = v
        if self._last_scan is None:
            floors = self._first_floors(padded_v, partner)
            risen = np.zeros(tiles)
        else:
            floors, risen, last_v = self._last_scan
            rise = np.maximum.reduceat(v - last_v, self._first_cols)
            risen = risen + rise + SHIFT_MARGIN * (np.abs(risen) + np.abs(rise))
        self._last_scan = _LastScan(floors, risen, v)
        with np.errstate(over="ignore"):
            duals = Duals(padded_v, padded_v.astype(np.float32), risen)

        def read(query: Query, answer: Answer) -> int:
            work = empty_tile_work(len(query.rows))
            return scan_tiles(self._x32, self._y_panels, duals, floors, query, work, answer)

        return read

    def _first_floors(self, v: Floats, partner: Ids) -> Floats32:
        """Bound each tile by a ball with centre c and radius r. z is the mean of its partners.

        For every y in the ball, x·y - v >= x·c + (z·(y - c) - v) - |x - z| r. The tile's `level` is
        the least of the middle term over its columns.
        """
        tiles = len(self._first_cols)
        d = self.y.shape[1]
        x = self._x32[:, :d]
        y = self._y_panels.transpose(0, 2, 1).reshape(tiles, TILE, d).astype(np.float64)
        padded_partner = np.minimum(partner, np.uint32(self.n - 1)).take(ids(len(v)), mode="clip")
        z = x[padded_partner].reshape(tiles, TILE, d).mean(1)
        c = y.mean(1).astype(np.float32)
        y -= c[:, None]  # From here on, this is y - c.
        r = np.sqrt(np.einsum("tjk,tjk->tj", y, y).max(1)).astype(np.float32)

        level = (np.einsum("tjk,tk->tj", y, z) - v.reshape(tiles, TILE)).min(1)
        level = level - FIRST_FLOOR_MARGIN * np.abs(level) - 2 * FLOAT32_PRODUCT_ERROR
        level = np.minimum(level, HIGHEST)
        level[level < -HIGHEST] = -np.inf

        # This is |x - z|², rounded up. It has the size of the floors, and so is updated in place.
        squares = np.einsum("ik,ik->i", x, x) - 2 * self._products_with_rows(z)
        squares += np.square(z).sum(1, keepdims=True) + np.float32(8 * FLOAT32_PRODUCT_ERROR)
        floors = self._products_with_rows(c) + level.astype(np.float32)[:, None]
        floors -= np.sqrt(squares, out=squares) * r[:, None]
        return floors

    def _products_with_rows(self, vectors: Floats32) -> Floats32:
        """Give the dot product of each vector with each row's x."""
        d = vectors.shape[1]
        x = self._x32[:, :d].copy()
        x_panels = pack_points(x, PANEL, np.float32, np.zeros(d, np.float32), 1.0)
        dots = np.empty((len(vectors), len(x_panels) * PANEL), np.float32)
        products(vectors, x_panels, ids(len(vectors)), dots)
        return dots[:, : self.n]
