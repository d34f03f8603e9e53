"""Pricing in many dimensions, tile by tile, where most tiles can be ruled out for most rows.

The columns come in cells, and a tile is a run of 128 of them. Each row keeps a floor for each tile:
a lower bound on its `cost - v` there. When v changes, the floors fall by the most that v has risen
in their tile. A scan computes a row's products only in the tiles whose floor is below the row's
cutoff, and then raises those floors to the truth. The terms are those of `costs/products.py`.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Floats32, Ids
from .jit import kernel, signed, step
from .lanes import LANES, below, filled, load, lowest, minimum, store
from .products import PANEL, panel_products
from .ranking import Answer, Query, rank, report

TILE = 128
#: No floor is higher, so that none overflows float32.
HIGHEST = 1e38
#: A floor gives way by this share for the roundings of float32.
_ROUNDING = 2.0**-21


class Work(NamedTuple):
    """This is work space for each row of a query."""

    best: Floats  # (rows, 16)
    cols: Floats
    cutoff: Floats
    first: Ids  # The tile with the row's lowest floor.
    places: Ids  # The rows that need the current tile, as places in the query and as numbers.
    rows: Ids
    products: Floats32  # (rows, TILE)


def empty_work(count: int) -> Work:
    (best, cols), ids = np.empty((2, count, LANES)), np.empty((3, count), np.uint32)
    products = np.empty((count, TILE), np.float32)
    return Work(best, cols, np.empty(count), ids[0], ids[1], ids[2], products)


class Duals(NamedTuple):
    """Both forms of v are padded with -inf to whole tiles."""

    v: Floats
    rounded: Floats32
    risen: Floats  # The most that v has risen in each tile, summed over its changes.


@step
def _price(tile: int, count: int, duals: Duals, floors: Floats32, k: int, work: Work) -> None:
    """Rank the tile's columns from the listed rows' products, and renew those rows' floors."""
    v, risen = duals.v, duals.risen[tile]
    for at in range(count):
        place, least = signed(work.places[at]), filled(np.float32(np.inf))
        for j in range(0, TILE, LANES):
            dual = load(duals.rounded, tile * TILE + j)
            least = minimum(least, load(work.products, at * TILE + j) - dual)
        floor, cutoff = min(np.float64(lowest(least)), HIGHEST), work.cutoff[place]
        floor -= _ROUNDING * (abs(floor) + 1)  # No product is larger than 1.
        floors[tile, work.rows[at]] = min(floor + risen - _ROUNDING * abs(risen), HIGHEST)
        if floor < cutoff:
            best, cols = load(work.best, place * LANES), load(work.cols, place * LANES)
            for j in range(0, TILE, LANES):
                values = load(work.products, at * TILE + j) - load(v, tile * TILE + j)
                if below(values, cutoff):
                    best, cols, cutoff = rank(best, cols, cutoff, k, values, tile * TILE + j)
            store(work.best, place * LANES, best)
            store(work.cols, place * LANES, cols)
            work.cutoff[place] = cutoff


@kernel
def scan_tiles(
    x: Floats32,
    panels: Floats32,
    duals: Duals,
    floors: Floats32,
    query: Query,
    work: Work,
    answer: Answer,
) -> int:
    """Answer `query`. `floors[tile, i] - risen[tile]` is row i's floor.

    Without a limit, each row first takes the tile of its lowest floor, which gives it a cutoff.
    """
    rows, tiles, risen = query.rows, len(floors), duals.risen
    unlimited = len(rows) > 0 and query.limit[0] == np.inf
    for at in range(len(rows)):
        work.cutoff[at], work.first[at] = np.inf, tiles
    for tile in range(tiles if unlimited else 0):
        for at in range(len(rows)):
            floor = floors[tile, rows[at]] - risen[tile]
            work.first[at] = tile if floor < work.cutoff[at] else work.first[at]
            work.cutoff[at] = min(floor, work.cutoff[at])
    for at in range(len(rows)):
        work.cutoff[at] = query.limit[at]
        store(work.best, at * LANES, filled(query.limit[at]))
        store(work.cols, at * LANES, filled(0.0))
    for turn in range(0 if unlimited else tiles, 2 * tiles):
        tile, count = turn % tiles, 0
        for at in range(len(rows)):
            work.places[count], work.rows[count] = at, rows[at]
            due = (work.first[at] == tile) == (turn < tiles)
            count += due & (not floors[tile, rows[at]] - risen[tile] >= work.cutoff[at])
        if count:
            own = panels[tile * (TILE // PANEL) : (tile + 1) * (TILE // PANEL)]
            panel_products(x, own, work.rows[:count], work.products)
            _price(tile, count, duals, floors, query.k, work)
    count = 0
    for at in range(len(rows)):
        best, cols = load(work.best, at * LANES), load(work.cols, at * LANES)
        count = report(query, at, best, cols, answer, count)
    return count
