"""Squared distances between many clustered points in many dimensions, without a table.

They are filtered by products, but only in the tiles of columns that a row cannot rule out.
`kernels/tiles.py` explains the floors that rule them out.
"""

import numpy as np

from ..._common.arrays import Floats, Floats32, Ids, ids
from .. import route
from ..ground.base import GroundCost
from ..kernels.products import PANEL, products
from ..kernels.ranking import Answer, Query
from ..kernels.tiles import HIGHEST, TILE, Duals, empty_tile_work, scan_tiles
from .base import Scan
from .points import packed
from .products import ProductCosts

#: This bounds the rounding of a float32 product of up to 256 axes, between vectors of length 1.
_ROUNDING = 2.0**-15


class TileCosts(ProductCosts):
    kind: route.Pricing = "tiles"

    def __init__(
        self, x: Floats, y: Floats, ground: GroundCost, room: int, clustered: bool
    ) -> None:
        super().__init__(x, y, ground, room, clustered)
        self._firsts, self._kept = np.arange(0, self.m, TILE), self._blank(0)
        whole = np.arange(len(self._firsts) * TILE // PANEL)
        self._panels = self._panels.take(whole, axis=0, mode="clip")
        #: These are the floors, how far v has risen in each tile since they began, and the last v.
        self._floors: tuple[Floats32, Floats, Floats] | None = None

    def _scan_products(self, v: Floats, partner: Ids) -> Scan:
        """Bring the floors up to `v`. The scan holds until the next one is made."""
        padded = np.full(len(self._firsts) * TILE, -np.inf)
        padded[: self.m] = v
        if self._floors is None:
            floors, risen = self._first_floors(padded, partner), np.zeros(len(self._firsts))
        else:
            floors, risen, last = self._floors
            rise = np.maximum.reduceat(v - last, self._firsts)
            risen = risen + rise + 2.0**-50 * (np.abs(risen) + np.abs(rise))
        self._floors = floors, risen, v
        with np.errstate(over="ignore"):
            duals = Duals(padded, padded.astype(np.float32), risen)

        def read(query: Query, answer: Answer) -> int:
            work = empty_tile_work(len(query.rows))
            return scan_tiles(self._x, self._panels, duals, floors, query, work, answer)

        return read

    def _first_floors(self, v: Floats, partner: Ids) -> Floats32:
        """Bound each tile by a ball with centre c and radius r, and an anchor z among its partners.

        For every y in the ball, x·y - v >= x·c + (z·(y - c) - v) - |x - z| r.
        """
        tiles, d = len(self._firsts), self.y.shape[1]
        y = self._panels.transpose(0, 2, 1).reshape(tiles, TILE, d).astype(np.float64)
        rows = np.minimum(partner, np.uint32(self.n - 1)).take(np.arange(len(v)), mode="clip")
        anchors = self._x[rows, :d].reshape(tiles, TILE, d).mean(1)
        centres = y.mean(1).astype(np.float32)
        y -= centres[:, None]
        radii = np.sqrt(np.einsum("tjk,tjk->tj", y, y).max(1)).astype(np.float32)
        levels = (np.einsum("tjk,tk->tj", y, anchors) - v.reshape(tiles, TILE)).min(1)
        levels = np.minimum(levels - 2.0**-20 * np.abs(levels) - 2 * _ROUNDING, HIGHEST)
        levels[levels < -HIGHEST] = -np.inf
        apart = np.einsum("ik,ik->i", self._x[:, :d], self._x[:, :d]) - 2 * self._dots(anchors)
        apart += np.square(anchors).sum(1, keepdims=True) + np.float32(8 * _ROUNDING)
        floors = self._dots(centres) + levels.astype(np.float32)[:, None]
        floors -= np.sqrt(apart, out=apart) * radii[:, None]
        return floors

    def _dots(self, vectors: Floats32) -> Floats32:
        """Give the products of some vectors with all rows, in the shape of the floors."""
        d = vectors.shape[1]
        panels = packed(self._x[:, :d].copy(), PANEL, np.float32, np.zeros(d, np.float32), 1.0)
        out = np.empty((len(vectors), len(panels) * PANEL), np.float32)
        products(vectors, panels, ids(len(vectors)), out)
        return out[:, : self.n]
