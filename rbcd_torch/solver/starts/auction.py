"""Auctions with a falling epsilon. They settle a matching's long-range part in about linear time,
and leave to shortest paths only what is local.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, golden_ids, ids
from ..._common.budget import SLICE, Budget
from .. import route
from ..costs.base import Costs, merge_arcs, row_offsets
from ..kernels.auction import (
    WIDTH,
    Auction,
    Shortlists,
    bid_on_arcs,
    bid_on_table,
    empty_shortlists,
    near_arcs,
)
from ..kernels.sparse_paths import FREE
from ..kernels.tree import Arcs

#: Bids for each row. A first phase that needs more began with too small an epsilon, and a later
#: one is better left to the shortest paths.
_FIRST_BIDS, _LATER_BIDS = 12, 40
_PHASES, _BATCHES = 64, 10


#: It lets the first `count` waiting rows bid for a while, and gives the new count and the bids.
_Bid = Callable[[int, float], tuple[int, int]]


class _Bidding(NamedTuple):
    bid: _Bid
    #: A phase may end with this many rows waiting.
    unfinished: int = 0


def _let_bid(
    auction: Auction, bidding: _Bidding, count: int, epsilon: float, bids: int, budget: Budget
) -> bool:
    """Let `count` waiting rows make about this many bids, and tell whether that was enough."""
    while count > bidding.unfinished and bids > 0 and not budget.expired():
        count, made = bidding.bid(count, epsilon)
        bids -= made
    auction.owner[auction.owner == FREE] = auction.waiting[:count]  # So it is a matching anyway.
    return count <= bidding.unfinished


def _phase(
    auction: Auction, bidding: _Bidding, epsilon: float, patience: int, budget: Budget
) -> bool:
    n = len(auction.waiting)
    auction.owner[:], auction.waiting[:] = FREE, ids(n)
    return _let_bid(auction, bidding, n, epsilon, patience * n, budget)


def _first_phase(auction: Auction, bidding: _Bidding, epsilon: float, budget: Budget) -> float:
    """Raise epsilon until a phase ends soon. Returns that epsilon."""
    for _ in range(_PHASES):
        if _phase(auction, bidding, epsilon, _FIRST_BIDS, budget) or budget.expired():
            break
        epsilon = min(16 * epsilon, float(np.finfo(auction.v.dtype).max) / 2**20)
    return epsilon


def _scale(
    auction: Auction,
    bidding: _Bidding,
    epsilon: float,
    least: Callable[[], float],
    moving: float,
    budget: Budget,
) -> float:
    """Run phases until at most the share `moving` of the rows moves. Returns the last epsilon."""
    n = len(auction.owner)
    for _ in range(_PHASES):
        if epsilon <= least() or budget.expired():
            break
        before, epsilon = auction.owner.copy(), epsilon / 4
        done = _phase(auction, bidding, epsilon, _LATER_BIDS, budget)
        if not done or np.count_nonzero(auction.owner != before) <= moving * n:
            break
    return epsilon


def _opened(v: Any) -> Auction:
    return Auction(v, np.empty(len(v), np.uint32), np.empty(len(v), np.uint32))


def _columns(auction: Auction) -> Ids:
    col = np.empty_like(auction.owner)
    col[auction.owner] = ids(len(col))
    return col


def _middle(values: Any) -> float:
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0


def auction_on_arcs(
    costs: Costs, pool: Arcs, v: Floats, budget: Budget
) -> tuple[Ids, Floats, Arcs]:
    """Bid on a pool. Give a column for each row, v, and the pool, which may have grown.

    The pool must hold a perfect matching.
    """
    n, auction, start = costs.n, _opened(v.copy()), row_offsets(pool, costs.n)
    first, last = start[:-1][:: 1 + n // 256], start[1:][:: 1 + n // 256] - 1
    if costs.kind == "stored":  # The first arc is the one held, which need not be allowed.
        first = np.minimum(first + 1, last)
    gaps = np.abs((pool.cost[last] - v[pool.col[last]]) - (pool.cost[first] - v[pool.col[first]]))
    spread = _middle(gaps[gaps > 0]) or 1.0

    def bid(count: int, epsilon: float) -> tuple[int, int]:
        # A row may have only one arc that is allowed, and would then bid without bound.
        most, bids = 1024 * max(spread, epsilon), min(SLICE // 8, _FIRST_BIDS * n)
        return bid_on_arcs(auction, pool, start, count, epsilon, most, bids)

    bidding = _Bidding(bid)
    epsilon = _first_phase(auction, bidding, 4 * spread, budget)
    if route.reprices(n, costs.squared):
        epsilon = _scale(auction, bidding, epsilon, lambda: spread, 0.1, budget)
        pool = (
            pool if budget.expired() else merge_arcs(pool, _preferred(costs, auction, budget), n, n)
        )
        start = row_offsets(pool, n)
    _scale(auction, bidding, epsilon, lambda: spread / 4096, 0.1, budget)
    return _columns(auction), auction.v, pool


def _preferred(costs: Costs, auction: Auction, budget: Budget) -> Arcs:
    """Find the best few arcs that each row would rather have than its own."""
    rows, col = ids(costs.n), _columns(auction)
    u = costs.pairs(rows, col) - auction.v[col]
    found = costs.ask(costs.scan(auction.v, auction.owner), rows, u, costs.width, budget)
    return costs.arcs(found.row, found.col)


def _survey(sample: Any) -> tuple[Any, float]:
    """From a few rows of costs, guess v and the size of what it leaves of them."""
    sample = sample - sample.min(1, keepdims=True)
    some = sample[:, :: 1 + sample.shape[1] // 32]
    crossed = np.abs(np.diff(np.diff(some, axis=0), axis=1)).ravel()
    return sample.min(0), _middle(crossed[crossed > 0]) or float(sample.max()) or 1.0


def _finish_in_batches(
    auction: Auction, bid: _Bid, lists: Shortlists, costs: Costs, epsilon: float, budget: Budget
) -> None:
    """Place the rows that the phases have left, without waiting for any single row's costs.

    Each round renews all shortlists at once, and then trusts them while the unhappy rows bid.
    """
    for _ in range(_BATCHES):
        if budget.expired():
            return
        costs.shortlist(ids(costs.n), auction.v, lists, budget)
        listed, held = np.arange(WIDTH) < lists.length[:, None], _columns(auction)
        values = np.where(listed, lists.cost - auction.v.take(lists.col), np.inf)
        own = np.where(lists.col == held[:, None], values, np.inf).min(1)
        unhappy = np.flatnonzero(own > values.min(1) + 1.5 * epsilon)
        if len(unhappy) == 0:
            return
        bounds, lists.bound[:] = lists.bound.copy(), np.inf
        auction.owner[held[unhappy]], auction.waiting[: len(unhappy)] = FREE, unhappy
        _let_bid(auction, _Bidding(bid), len(unhappy), epsilon, _FIRST_BIDS * costs.n, budget)
        lists.bound[:] = bounds


def auction_on_table(
    costs: Costs, v: Floats | None, share: float, budget: Budget
) -> tuple[Ids, Floats, Arcs]:
    """Bid on all pairs. Give a column for each row, v, and the arcs that are about as good.

    `v` is a guess, whose error is about this `share` of that of no guess.
    """
    n, (table, unit, offset, error) = costs.n, costs.table(budget)
    tabled = len(table) > route.SURVEYED_TABLE
    sample = table[golden_ids(12, len(table))] if tabled else costs.lines(golden_ids(12, n))
    guess, size = _survey(sample[:, :n])
    if v is not None:
        guess = (v - offset) / unit
        guess = np.clip(guess - _middle(guess), -1e30, 1e30)
    auction = _opened(guess.astype(table.dtype))
    lists = empty_shortlists(n, table.dtype)

    def bid(count: int, epsilon: float) -> tuple[int, int]:
        count, bids, stuck = bid_on_table(
            auction, table, lists, count, epsilon, min(SLICE // 8, 40 * n)
        )
        if stuck:
            costs.shortlist(auction.waiting[:stuck], auction.v, lists, budget)
        return count, bids

    def least() -> float:
        """Give the least useful epsilon. A v that has drifted, and lost digits, is recentred."""
        level = _middle(auction.v[:: 1 + n // 64])
        if abs(level) > 64 * size:
            auction.v[:], lists.bound[:] = auction.v - level, -np.inf
        return max(size * 2.0**-36, blur)

    blur = 0.0 if error is None else _middle(error[:: 1 + n // 64]) / unit / 4
    bidding = _Bidding(bid, route.unfinished_rows(n, len(table)))
    epsilon = _first_phase(auction, bidding, share * size / 4, budget)
    epsilon = _scale(auction, bidding, epsilon, least, 1 / 128, budget)
    if bidding.unfinished:
        _finish_in_batches(auction, bid, lists, costs, epsilon, budget)
    held, (row, col) = _columns(auction), np.empty((2, n * (WIDTH + 1) + 1), np.uint32)
    errors = np.zeros(n) if error is None else error / unit
    count, doubtful = near_arcs(lists, auction.v, held, epsilon, errors, row, col)
    v = auction.v.astype(np.float64) * unit + offset
    if error is not None and doubtful > route.DOUBTFUL * n and not budget.expired():
        del table, lists
        costs.sharpen()
        return auction_on_table(costs, v, 16 * epsilon / size, budget)
    return held, v, costs.arcs(row[:count].copy(), col[:count].copy())
