"""Pricing in many dimensions, tile by tile, where most tiles can be ruled out for most rows.

The columns come in k-d order, and a tile is a run of 128 of them. Each row keeps a floor for each
tile: a lower bound on its `cost - v` there. When v changes, the floors fall by the most that v has
risen in their tile. A scan computes a row's products only in the tiles whose floor is below the
row's cutoff, and then raises those floors to the least value that it has found there.

Costs are in the units of `costs/products.py`: products of vectors that are at most 1 long.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Floats32, Ids
from .jit import kernel, signed, step
from .lanes import LANES, below, broadcast, load, lowest, minimum, store
from .products import PANEL, panel_products
from .ranking import Answer, Query, rank, report
from .tolerances import FLOOR_MARGIN

TILE = 128
#: No floor is higher, so that none overflows float32.
HIGHEST = 1e38


class TileWork(NamedTuple):
    """This is work space for each row of a query."""

    best: Floats  # (rows, 16): the least values so far, as in `ranking.py`.
    cols: Floats  # Their columns.
    cutoff: Floats
    first_tile: Ids  # The tile with the row's lowest floor.
    places: Ids  # The rows that need the current tile, as places in the query.
    rows: Ids  # The same rows, by their numbers.
    products: Floats32  # (rows, TILE)


def empty_tile_work(count: int) -> TileWork:
    best, cols = np.empty((2, count, LANES))
    ids = np.empty((3, count), np.uint32)
    products = np.empty((count, TILE), np.float32)
    return TileWork(best, cols, np.empty(count), ids[0], ids[1], ids[2], products)


class Duals(NamedTuple):
    """Both forms of v are padded with -inf to whole tiles."""

    v: Floats
    v_float32: Floats32
    risen: Floats  # The most that v has risen in each tile, summed over its changes.


@step
def _price_tile(
    tile: int, count: int, duals: Duals, floors: Floats32, k: int, work: TileWork
) -> None:
    """Rank the tile's columns for the first `count` of `work.rows`, and renew their floors."""
    v = duals.v
    risen = duals.risen[tile]
    for line in range(count):
        place = signed(work.places[line])
        least = broadcast(np.float32(np.inf))
        for j in range(0, TILE, LANES):
            dual = load(duals.v_float32, tile * TILE + j)
            least = minimum(least, load(work.products, line * TILE + j) - dual)
        cutoff = work.cutoff[place]
        floor = min(np.float64(lowest(least)), HIGHEST)
        floor -= FLOOR_MARGIN * (abs(floor) + 1)  # No product is larger than 1.
        floors[tile, work.rows[line]] = min(floor + risen - FLOOR_MARGIN * abs(risen), HIGHEST)
        if floor < cutoff:
            best = load(work.best, place * LANES)
            cols = load(work.cols, place * LANES)
            for j in range(0, TILE, LANES):
                values = load(work.products, line * TILE + j) - load(v, tile * TILE + j)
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
    work: TileWork,
    answer: Answer,
) -> int:
    """Answer `query`, and count its arcs. `floors[tile, i] - risen[tile]` is row i's floor.

    A query without a limit takes two passes over the tiles. In the first, each row takes only the
    tile of its lowest floor, which gives it a cutoff. Any other query takes only the second pass.
    """
    rows = query.rows
    tiles = len(floors)
    risen = duals.risen
    is_unlimited = len(rows) > 0 and query.limit[0] == np.inf
    for place in range(len(rows)):
        work.cutoff[place] = np.inf  # Until the passes begin, it holds the row's lowest floor.
        work.first_tile[place] = tiles
    if is_unlimited:
        for tile in range(tiles):
            for place in range(len(rows)):
                floor = floors[tile, rows[place]] - risen[tile]
                is_lower = floor < work.cutoff[place]
                work.first_tile[place] = tile if is_lower else work.first_tile[place]
                work.cutoff[place] = min(floor, work.cutoff[place])
    for place in range(len(rows)):
        work.cutoff[place] = query.limit[place]
        store(work.best, place * LANES, broadcast(query.limit[place]))
        store(work.cols, place * LANES, broadcast(0.0))

    for turn in range(0 if is_unlimited else tiles, 2 * tiles):
        tile = turn % tiles
        is_first_pass = turn < tiles
        count = 0
        for place in range(len(rows)):
            work.places[count] = place
            work.rows[count] = rows[place]
            is_due = (work.first_tile[place] == tile) == is_first_pass
            is_ruled_out = floors[tile, rows[place]] - risen[tile] >= work.cutoff[place]
            count += is_due & (not is_ruled_out)
        if count:
            tile_panels = panels[tile * (TILE // PANEL) : (tile + 1) * (TILE // PANEL)]
            panel_products(x, tile_panels, work.rows[:count], work.products)
            _price_tile(tile, count, duals, floors, query.k, work)

    arcs = 0
    for place in range(len(rows)):
        best = load(work.best, place * LANES)
        cols = load(work.cols, place * LANES)
        arcs = report(query, place, best, cols, answer, arcs)
    return arcs
