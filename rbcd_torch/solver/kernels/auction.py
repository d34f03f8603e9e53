"""Bertsekas's auction, for a matching that is optimal to within `epsilon` for each row.

A waiting row takes its best column from the owner, and lowers that column's v until its second
best is better by `epsilon`. v only falls. A call returns how many rows still wait, and its bids.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, signed, step, unsigned
from .lanes import (
    LANES,
    below,
    first_lane,
    lane_numbers,
    load,
    lowest,
    maximum,
    minimum,
    prefetch,
    where_below,
)
from .sparse_paths import FREE
from .tree import Arcs

WIDTH = 2 * LANES
_CROWD = 256
_NONE: Any = np.uint32(0)  # It has the type of a column, so that a variable keeps one type.


class Auction(NamedTuple):
    v: Any  # It has the dtype of the costs.
    owner: Ids  # The row that holds each column, or FREE.
    waiting: Ids


class Shortlists(NamedTuple):
    """These were each row's best columns at its last scan. No other has since got below `bound`."""

    col: Ids  # (n, WIDTH)
    cost: Any
    length: Ids
    bound: Any


def empty_shortlists(n: int, dtype: Any) -> Shortlists:
    col, cost = np.zeros((n, WIDTH), np.uint32), np.zeros((n, WIDTH), dtype)
    return Shortlists(col, cost, np.zeros(n, np.uint32), np.full(n, -np.inf, dtype))


@step
def _outbid(auction: Auction, i: int, j: int, best: Any, second: Any, epsilon: Any) -> int:
    """Let row i take column j, and give its old owner. Rounding never swallows the bid."""
    v, owner = auction.v[j], auction.owner[j]
    least = (abs(v) + abs(best)) * (2.0**-22 if auction.v.itemsize == 4 else 2.0**-51)
    auction.v[j], auction.owner[j] = v - (second - best + max(epsilon, least)), i
    return owner


@step
def _two_best(value: Any, col: int, best: Any, second: Any, j: int) -> tuple[Any, Any, int]:
    """Update the two least values, without a branch, which would often be mispredicted."""
    worse = best if best > value else value
    return (
        value if value < best else best,
        worse if worse < second else second,
        col if value < best else j,
    )


@step
def _round(
    auction: Auction,
    arcs: Arcs,
    start: Ints,
    first: int,
    stop: int,
    to: int,
    epsilon: float,
    most: float,
) -> int:
    """Let `waiting[first:stop]` bid once. List those outbid from `to` on, and give their end."""
    v, waiting, outbid = auction.v, auction.waiting, unsigned(to)
    for at in range(first, stop):
        if at + 8 < stop:
            prefetch(start, waiting[unsigned(at + 8)])
            ahead = start[waiting[unsigned(at + 4)]]
            for offset in (0, 11):  # About the first and the last of its arcs.
                prefetch(arcs.cost, ahead + offset)
                prefetch(arcs.col, ahead + offset)
        i, best, second, j = waiting[unsigned(at)], np.inf, np.inf, _NONE
        for arc in range(unsigned(start[i]), unsigned(start[unsigned(i + 1)])):
            col = arcs.col[arc]
            best, second, j = _two_best(arcs.cost[arc] - v[col], col, best, second, j)
        second = min(second, best + most)
        owner = waiting[outbid] = _outbid(auction, i, j, best, second, epsilon)
        outbid += unsigned(owner != FREE)
    return signed(outbid)


@kernel
def bid_on_arcs(
    auction: Auction, arcs: Arcs, start: Ints, count: int, epsilon: float, most: float, budget: int
) -> tuple[int, int]:
    """Let the waiting rows bid, on fixed lists of arcs. No bid exceeds `most` by over epsilon.

    Once few rows wait, each crowd of them bids for several rounds, while its arcs are in the cache.
    """
    n, bids = len(auction.v), 0
    while count > 0 and bids < budget:
        rounds, kept = min(2 * n // count - 1, 64), 0
        for begin in range(0, count, _CROWD):
            first, stop = begin, min(begin + _CROWD, count)
            for _ in range(rounds):
                bids += stop - first
                first, stop = kept, _round(auction, arcs, start, first, stop, kept, epsilon, most)
            kept = stop
        count = kept
    return count, bids


@step
def _scan(matrix: Any, line: int, i: int, v: Any, lists: Shortlists) -> None:
    """Keep the two best of each lane. The least of the lanes' third best bounds all the others."""
    first = second = third = load(v, 0) * 0.0 + np.inf
    at_first = at_second = load(v, 0) * 0.0
    for start in range(0, len(v), LANES):
        j = min(start, len(v) - LANES)  # The last vector may overlap the one before it.
        value = load(matrix, line * matrix.shape[1] + j) - load(v, j)
        if j < start:
            value = where_below(lane_numbers(value), start - j, np.inf, value)
        third = minimum(third, maximum(second, value))
        at_second = where_below(value, first, at_first, where_below(value, second, j, at_second))
        second = minimum(second, maximum(first, value))
        at_first, first = where_below(value, first, j, at_first), minimum(first, value)
    bound, count = lowest(third), 0
    for values, places in ((first, at_first), (second, at_second)):
        hits = ~below(bound, values) & (1 << LANES) - 1
        while hits:
            lane = first_lane(hits)
            j = signed(places[lane]) + lane
            lists.col[i, count], lists.cost[i, count] = j, matrix[line, j]
            hits, count = hits & hits - 1, count + 1
    lists.length[i], lists.bound[i] = count, bound


@kernel
def shortlist(matrix: Any, lines: Ids, rows: Ids, v: Any, lists: Shortlists) -> None:
    """Scan `rows`, whose costs are these `lines` of `matrix`."""
    for at in range(len(rows)):
        _scan(matrix, signed(lines[at]), signed(rows[at]), v, lists)


@kernel
def bid_on_table(
    auction: Auction, table: Any, lists: Shortlists, count: int, epsilon: float, budget: int
) -> tuple[int, int, int]:
    """Let the waiting rows bid on all of 48 or more columns. A row rescans once its list is out.

    `table` holds the first rows; the others then wait for `shortlist`. Also returns how many of
    the waiting rows are known to do so. `budget` counts a scan as a bid for each 256 columns.
    """
    v, waiting, bids, stuck = auction.v, auction.waiting, 0, 0
    while count > stuck and budget > 0:
        outbid = stuck
        for at in range(stuck, count):
            i, scanned = waiting[at], False
            while True:
                best, second, j = v.dtype.type(np.inf), lists.bound[i], _NONE
                for k in range(lists.length[i]):
                    col = lists.col[i, k]
                    best, second, j = _two_best(lists.cost[i, k] - v[col], col, best, second, j)
                usable = scanned or best <= lists.bound[i] + epsilon / 2
                if usable or i >= len(table) or budget < 0:
                    break
                _scan(table, signed(i), signed(i), v, lists)
                scanned, budget = True, budget - len(v) // 256
            if usable:
                waiting[outbid] = _outbid(auction, i, j, best, second, epsilon)
                outbid, bids, budget = outbid + (waiting[outbid] != FREE), bids + 1, budget - 1
            elif i < len(table):
                waiting[outbid], outbid = i, outbid + 1
            else:
                waiting[outbid], waiting[stuck] = waiting[stuck], i
                outbid, stuck = outbid + 1, stuck + 1
        count = outbid
    return count, bids, stuck


@kernel
def near_arcs(
    lists: Shortlists, v: Any, held: Ids, epsilon: float, error: Floats, row: Ids, col: Ids
) -> tuple[int, int]:
    """List each row's `held` column, and the shortlisted ones that may be as good.

    Returns their number, and that of the rows whose `error` blurs their whole list.
    """
    count = open_rows = 0
    for i in range(len(held)):
        best, worst = np.inf, lists.bound[i]
        for k in range(lists.length[i]):
            value = lists.cost[i, k] - v[lists.col[i, k]]
            best, worst = min(best, value), max(worst, value)
        row[count], col[count], count = i, held[i], count + 1
        for k in range(lists.length[i]):
            j = lists.col[i, k]
            row[count], col[count] = i, j
            count += (lists.cost[i, k] - v[j] <= best + 2 * (epsilon + error[i])) & (j != held[i])
        open_rows += worst - best < 2 * error[i]
    return count, open_rows
