"""Bertsekas's auction, for a matching that is optimal to within `epsilon` for each row.

A row values column j at `cost - v[j]`, and the least value is best. A waiting row bids: it takes
its best column from the owner, who then waits, and lowers that column's dual v until its second
best column is better by `epsilon`. So v only falls. The literature calls -v the prices.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .basis_tree import Arcs
from .jit import kernel, signed, step, unsigned
from .lanes import (
    ALL_LANES,
    LANES,
    below,
    first_lane,
    lane_numbers,
    load,
    lowest,
    maximum,
    minimum,
    where_below,
)
from .sparse_paths import FREE, prefetch_row
from .tolerances import FLOAT32_SUM_ROUNDING, SUM_ROUNDING

#: The bids for each row in the first phase. One that needs more began with too small an epsilon.
FIRST_BIDS = 12
#: The bids for each row in a later phase. One that needs more is better left to shortest paths.
LATER_BIDS = 40
#: The most phases in which epsilon rises, and the most in which it falls.
MOST_PHASES = 64
#: The phases on a pool end once no more than this share of the rows changes its column.
SETTLED_ON_ARCS = 0.1
#: The most columns in a shortlist.
WIDTH = 2 * LANES
#: The arcs of this many rows stay in the cache together.
_GROUP = 256
#: A group and the rows that it outbids bid this often before the next group does.
_ROUNDS = 64
#: A scan of this many columns takes about as long as a bid.
_COLUMNS_PER_BID = 256
#: A row's best column before it has seen any. It has a column's type, so a variable keeps one type.
_NO_COLUMN: Any = np.uint32(0)


class Auction(NamedTuple):
    v: Any  # It has the dtype of the costs.
    owner: Ids  # The row that holds each column, or FREE.
    waiting: Ids  # The rows without a column come first. The kernels take their number as `count`.
    held: Ids  # The column that each row held when the last phase ended.


class Shortlists(NamedTuple):
    """These were each row's best columns at its last scan.

    Since v only falls, no other column's value is below the row's `bound`.
    """

    col: Ids  # (n, WIDTH)
    cost: Any
    length: Ids
    bound: Any


def empty_shortlists(n: int, dtype: Any) -> Shortlists:
    return Shortlists(
        col=np.zeros((n, WIDTH), np.uint32),
        cost=np.zeros((n, WIDTH), dtype),
        length=np.zeros(n, np.uint32),
        bound=np.full(n, -np.inf, dtype),
    )


@kernel
def close_phase(owner: Ids, waiting: Ids, held: Ids) -> int:
    """Give the free columns to the rows that still wait, so that the result is a matching.

    It renews `held`, and counts the rows whose column has changed.
    """
    placed = moved = 0
    for j in range(len(owner)):
        if owner[j] == FREE:
            owner[j] = waiting[placed]
            placed += 1
        moved += held[owner[j]] != j
        held[owner[j]] = j
    return moved


@step
def _bid(auction: Auction, i: int, j: int, best: Any, second: Any, epsilon: Any) -> int:
    """Let row i take column j, and give its old owner. Even after rounding, v[j] falls."""
    v = auction.v[j]
    old_owner = auction.owner[j]
    rounding = FLOAT32_SUM_ROUNDING if auction.v.itemsize == 4 else SUM_ROUNDING
    least_fall = (abs(v) + abs(best)) * rounding
    auction.v[j] = v - (second - best + max(epsilon, least_fall))
    auction.owner[j] = i
    return old_owner


@step
def _two_best(value: Any, col: int, best: Any, second: Any, best_col: int) -> tuple[Any, Any, int]:
    """Update the two least values and the best column, given the `value` of one more column.

    It compiles without a branch, which would often be mispredicted.
    """
    worse = best if best > value else value
    new_best = value if value < best else best
    new_second = worse if worse < second else second
    new_best_col = col if value < best else best_col
    return new_best, new_second, new_best_col


@step
def _bid_once_each(
    auction: Auction,
    arcs: Arcs,
    start: Ints,
    first: int,
    stop: int,
    first_outbid: int,
    epsilon: float,
    largest_bid: float,
) -> int:
    """Let the rows `waiting[first:stop]` bid once.

    The rows that they outbid go into `waiting` from `first_outbid` on. Returns where those end.
    """
    v, _, waiting, _ = auction
    outbid_end = unsigned(first_outbid)
    for place in range(first, stop):
        i = waiting[unsigned(place)]
        best = second = np.inf
        j = _NO_COLUMN
        for arc in range(unsigned(start[i]), unsigned(start[unsigned(i + 1)])):
            col = arcs.col[arc]
            best, second, j = _two_best(arcs.cost[arc] - v[col], col, best, second, j)
        second = min(second, best + largest_bid)
        old_owner = _bid(auction, i, j, best, second, epsilon)
        prefetch_row(arcs, start, i if old_owner == FREE else old_owner)
        waiting[outbid_end] = old_owner
        outbid_end += unsigned(old_owner != FREE)
    return signed(outbid_end)


@kernel
def bid_on_arcs(
    auction: Auction,
    arcs: Arcs,
    start: Ints,
    count: int,
    epsilon: float,
    largest_bid: float,
    unfinished: int,
    budget: int,
) -> tuple[int, int]:
    """Let the `count` waiting rows bid on fixed lists of arcs, until `unfinished` are left.

    Row i's arcs begin at `start[i]`. No bid lowers v by more than `largest_bid + epsilon`. Each
    group of rows bids for several rounds, while its arcs are in the cache. It stops after about
    `budget` bids, and returns how many rows still wait, and the number of bids.
    """
    bids = 0
    while count > unfinished and bids < budget:
        still_waiting = 0  # The earlier groups have left this many rows, at the front of `waiting`.
        for group_start in range(0, count, _GROUP):
            first = group_start
            stop = min(group_start + _GROUP, count)
            for _ in range(_ROUNDS):
                bids += stop - first
                stop = _bid_once_each(
                    auction, arcs, start, first, stop, still_waiting, epsilon, largest_bid
                )
                first = still_waiting
            still_waiting = stop
        count = still_waiting
    return count, bids


@step
def _renew_shortlist(matrix: Any, line: int, i: int, v: Any, lists: Shortlists) -> None:
    """Scan row i, whose costs are `matrix[line]`, and keep the two best columns of each lane.

    The least of the lanes' third best values bounds all the other columns.
    """
    zeros = load(v, 0) * 0.0  # These have the dtype of v.
    first = second = third = zeros + np.inf
    first_run = second_run = zeros  # In each lane, where the vector with that value began.
    for start in range(0, len(v), LANES):
        run = min(start, len(v) - LANES)  # The last vector may overlap the one before it.
        value = load(matrix, line * matrix.shape[1] + run) - load(v, run)
        if run < start:
            value = where_below(lane_numbers(value), start - run, np.inf, value)
        third = minimum(third, maximum(second, value))
        second_run = where_below(value, second, run, second_run)
        second_run = where_below(value, first, first_run, second_run)
        second = minimum(second, maximum(first, value))
        first_run = where_below(value, first, run, first_run)
        first = minimum(first, value)
    bound = lowest(third)
    length = 0
    for values, runs in ((first, first_run), (second, second_run)):
        hits = ~below(bound, values) & ALL_LANES
        while hits:
            lane = first_lane(hits)
            j = signed(runs[lane]) + lane
            lists.col[i, length] = j
            lists.cost[i, length] = matrix[line, j]
            hits &= hits - 1
            length += 1
    lists.length[i] = length
    lists.bound[i] = bound


@kernel
def shortlist(matrix: Any, lines: Ids, rows: Ids, v: Any, lists: Shortlists) -> None:
    """Renew the shortlists of `rows`, whose costs are these `lines` of `matrix`."""
    for k in range(len(rows)):
        _renew_shortlist(matrix, signed(lines[k]), signed(rows[k]), v, lists)


@kernel
def bid_on_table(
    auction: Auction, table: Any, lists: Shortlists, count: int, epsilon: float, budget: int
) -> tuple[int, int, int]:
    """Let the `count` waiting rows bid on all columns, of which there are at least 48.

    A row bids from its shortlist, and needs a scan once the best value there is above its bound.
    `table` holds the costs of the first rows, which are scanned here. Any other row is then stuck:
    it moves to the front of `waiting`, until the caller runs `shortlist` for it.

    `budget` counts bids, and scans by their length. Returns how many rows still wait, the number of
    bids, and how many of the waiting rows are known to be stuck.
    """
    v, _, waiting, _ = auction
    bids = stuck = 0
    while count > stuck and budget > 0:
        outbid_end = stuck
        for place in range(stuck, count):
            i = waiting[place]
            is_fresh = False
            while True:
                best = v.dtype.type(np.inf)
                second = lists.bound[i]
                j = _NO_COLUMN
                for k in range(lists.length[i]):
                    col = lists.col[i, k]
                    best, second, j = _two_best(lists.cost[i, k] - v[col], col, best, second, j)
                can_bid = is_fresh or best <= lists.bound[i] + epsilon / 2
                if can_bid or i >= len(table) or budget < 0:
                    break
                _renew_shortlist(table, signed(i), signed(i), v, lists)
                is_fresh = True
                budget -= len(v) // _COLUMNS_PER_BID
            if can_bid:
                waiting[outbid_end] = _bid(auction, i, j, best, second, epsilon)
                outbid_end += waiting[outbid_end] != FREE
                bids += 1
                budget -= 1
            elif i < len(table):  # The budget did not allow its scan.
                waiting[outbid_end] = i
                outbid_end += 1
            else:
                waiting[outbid_end] = waiting[stuck]
                waiting[stuck] = i
                outbid_end += 1
                stuck += 1
        count = outbid_end
    return count, bids, stuck


@kernel
def near_arcs(
    lists: Shortlists, v: Any, held: Ids, epsilon: float, error: Floats, row: Ids, col: Ids
) -> tuple[int, int]:
    """List each row's `held` column, and the shortlisted ones that may be as good.

    `error` is that of each row's costs. Returns the number of arcs, and the number of rows whose
    error is so large that it cannot tell any two values in their shortlist apart.
    """
    count = uncertain_rows = 0
    for i in range(len(held)):
        best = np.inf
        worst = lists.bound[i]
        for k in range(lists.length[i]):
            value = lists.cost[i, k] - v[lists.col[i, k]]
            best = min(best, value)
            worst = max(worst, value)
        row[count] = i
        col[count] = held[i]
        count += 1
        cutoff = best + 2 * (epsilon + error[i])
        for k in range(lists.length[i]):
            j = lists.col[i, k]
            row[count] = i
            col[count] = j
            count += (lists.cost[i, k] - v[j] <= cutoff) & (j != held[i])
        uncertain_rows += worst - best < 2 * error[i]
    return count, uncertain_rows
