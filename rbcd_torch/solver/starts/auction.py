"""Auctions with a falling epsilon, which find a matching that is nearly optimal.

They settle its long-range part in about linear time, and leave to shortest paths only what is
local. A row bids for a column by lowering that column's dual v: the literature calls -v its price.
A *phase* frees all rows, and lets them bid under one epsilon until each has a column.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._common.arrays import Floats, golden_ids, ids
from ..._common.budget import SLICE, Budget
from .. import route
from ..costs.base import Costs, merge_arcs
from ..kernels.auction import (
    FIRST_BIDS,
    LATER_BIDS,
    MOST_PHASES,
    SETTLED_ON_ARCS,
    WIDTH,
    Auction,
    Shortlists,
    bid_on_arcs,
    bid_on_table,
    close_phase,
    empty_shortlists,
    near_arcs,
)
from ..kernels.basis_tree import Arcs
from ..kernels.matchings import typical_spread
from ..kernels.pools import row_offsets
from ..kernels.sparse_paths import FREE, Matching
from ..kernels.tolerances import LEAST_AUCTION_EPSILON

#: The most rounds of `_finish_in_batches`.
_MOST_BATCHES = 10
#: This takes the place of `SETTLED_ON_ARCS` on a table of all pairs.
_SETTLED_ON_TABLE = 1 / 128
#: The rows from which an auction on a table guesses its first duals.
_SAMPLED_ROWS = 12

#: Given the number of waiting rows and epsilon, it lets those rows bid for a while. It returns how
#: many rows then wait, and how many bids were made.
_Bid = Callable[[int, float], tuple[int, int]]


class _Phases:
    """This runs the phases of one auction. A phase may end with `unfinished` rows still waiting."""

    def __init__(self, auction: Auction, bid: _Bid, budget: Budget, unfinished: int = 0) -> None:
        self._auction = auction
        self._bid = bid
        self._budget = budget
        self._unfinished = unfinished
        self._rows = ids(len(auction.owner))
        #: How many rows have changed their column in the last phase.
        self._moved = 0

    def collect_bids(self, waiting: int, epsilon: float, bids_per_row: int) -> bool:
        """Let the first `waiting` rows of the queue bid. Tell whether the allowed bids sufficed."""
        auction = self._auction
        bids_left = bids_per_row * len(auction.owner)
        while waiting > self._unfinished and bids_left > 0 and not self._budget.expired():
            waiting, bids = self._bid(waiting, epsilon)
            bids_left -= bids
        self._moved = close_phase(auction.owner, auction.waiting, auction.held)
        return waiting <= self._unfinished

    def _run_phase(self, epsilon: float, bids_per_row: int) -> bool:
        self._auction.owner.fill(FREE)
        self._auction.waiting[:] = self._rows
        return self.collect_bids(len(self._rows), epsilon, bids_per_row)

    def raise_epsilon(self, epsilon: float) -> float:
        """Raise epsilon until a phase ends within a few bids for each row, and return it."""
        for _ in range(MOST_PHASES):
            if self._run_phase(epsilon, FIRST_BIDS) or self._budget.expired():
                break
            largest = float(np.finfo(self._auction.v.dtype).max) / 2**20  # So v cannot overflow.
            epsilon = min(16 * epsilon, largest)
        return epsilon

    def lower_epsilon(
        self,
        epsilon: float,
        least_epsilon: float,
        settled_share: float,
        prepare: Callable[[], None] = lambda: None,
    ) -> float:
        """Run phases until at most `settled_share` of the rows moves, and give the last epsilon.

        `prepare` is called ahead of each phase.
        """
        for _ in range(MOST_PHASES):
            prepare()
            if epsilon <= least_epsilon or self._budget.expired():
                break
            epsilon /= 4
            finished = self._run_phase(epsilon, LATER_BIDS)
            if not finished or self._moved <= settled_share * len(self._rows):
                break
        return epsilon


def _new_auction(v: Any) -> Auction:
    return Auction(v, ids(len(v)), ids(len(v)), ids(len(v)))


def _matching_of(auction: Auction, costs: Costs, v: Floats) -> Matching:
    return Matching(auction.held, auction.owner, costs.pairs(ids(costs.n), auction.held), v)


def _median(values: Any) -> float:
    """Give the upper median, or zero if there are no values."""
    ordered = values.copy()
    ordered.sort()
    return float(ordered[len(values) // 2]) if len(values) else 0.0


def auction_on_arcs(costs: Costs, pool: Arcs, v: Floats, budget: Budget) -> tuple[Matching, Arcs]:
    """Bid on a pool, from a guess at v. Give the matching, and the pool, which may grow.

    The pool must hold a perfect matching. A few rows may end on an arc that is not in it.
    """
    n = costs.n
    auction = _new_auction(v.copy())
    offsets = row_offsets(pool, n)
    # Among stored pairs a row's first arc is the one that it holds, which may be forbidden.
    spread = typical_spread(pool, offsets, v, int(costs.kind == "stored"))
    unfinished = route.unfinished_on_arcs(n, costs.squared and costs.kind == "index")

    def bid(waiting: int, epsilon: float) -> tuple[int, int]:
        # A row may have only one arc that is allowed, and would then bid without bound.
        largest_bid = 1024 * max(spread, epsilon)
        most_bids = min(SLICE // 8, FIRST_BIDS * n)
        return bid_on_arcs(
            auction, pool, offsets, waiting, epsilon, largest_bid, unfinished, most_bids
        )

    phases = _Phases(auction, bid, budget, unfinished)
    epsilon = phases.raise_epsilon(4 * spread)
    if route.reprices(n, costs.kind, costs.squared, costs.tied):
        epsilon = phases.lower_epsilon(epsilon, spread, SETTLED_ON_ARCS)
        if not budget.expired():  # From here on, `bid` reads the larger pool.
            pool = merge_arcs(pool, _better_arcs(costs, auction, budget), n, n)
            offsets = row_offsets(pool, n)
    phases.lower_epsilon(epsilon, spread / 4096, SETTLED_ON_ARCS)
    return _matching_of(auction, costs, auction.v), pool


def _better_arcs(costs: Costs, auction: Auction, budget: Budget) -> Arcs:
    """Find the best few arcs of each row, among those that are better than the one it holds."""
    rows = ids(costs.n)
    col = auction.held
    u = costs.pairs(rows, col) - auction.v[col]
    return costs.ask(costs.scan(auction.v, auction.owner), rows, u, costs.width, budget)[0]


def auction_on_table(
    costs: Costs, v: Floats | None, share: float, budget: Budget
) -> tuple[Matching, Arcs]:
    """Bid on all pairs. Give the matching, and the arcs that are about as good as its own.

    `v` is a guess, if there is one. Its error is about this `share` of the error without a guess.
    The auction itself runs in the table's units and dtype.
    """
    n = costs.n
    matrix, unit, offset, error = costs.table(budget)
    if len(matrix) > route.SURVEYED_TABLE:
        sample = matrix[golden_ids(_SAMPLED_ROWS, len(matrix))]
    else:
        sample = costs.table_rows(golden_ids(_SAMPLED_ROWS, n))
    table_v, cost_scale = _guess_duals_and_scale(sample[:, :n])
    if v is not None:
        table_v = (v - offset) / unit
        table_v = np.clip(table_v - _median(table_v), -1e30, 1e30)  # It must fit float32.
    auction = _new_auction(table_v.astype(matrix.dtype))
    lists = empty_shortlists(n, matrix.dtype)
    stride = 1 + n // 64

    def bid(waiting: int, epsilon: float) -> tuple[int, int]:
        most_bids = min(SLICE // 8, LATER_BIDS * n)
        waiting, bids, stuck = bid_on_table(auction, matrix, lists, waiting, epsilon, most_bids)
        if stuck:  # These rows have used up their shortlists, and are not in the table.
            costs.renew_shortlists(auction.waiting[:stuck], auction.v, lists, budget)
        return waiting, bids

    def recentre_duals() -> None:
        """Bids only lower v. Once it has drifted far from zero, it holds too few digits."""
        drift = _median(auction.v[::stride])
        if abs(drift) > 64 * cost_scale:
            auction.v[:] = auction.v - drift
            lists.bound[:] = -np.inf  # Every row must scan again.

    least_epsilon = cost_scale * LEAST_AUCTION_EPSILON
    if error is not None:
        least_epsilon = max(least_epsilon, _median(error[::stride]) / unit / 4)
    unfinished = route.unfinished_on_table(n, len(matrix))
    phases = _Phases(auction, bid, budget, unfinished)
    epsilon = phases.raise_epsilon(share * cost_scale / 4)
    epsilon = phases.lower_epsilon(epsilon, least_epsilon, _SETTLED_ON_TABLE, recentre_duals)
    if unfinished:
        _finish_in_batches(auction, bid, lists, costs, epsilon, budget)

    held = auction.held
    row, col = np.empty((2, n * (WIDTH + 1) + 1), np.uint32)
    table_error = np.zeros(n) if error is None else error / unit
    count, doubtful_rows = near_arcs(lists, auction.v, held, epsilon, table_error, row, col)
    v = auction.v.astype(np.float64) * unit + offset
    if error is not None and doubtful_rows > route.DOUBTFUL * n and not budget.expired():
        del matrix, lists  # The exact table needs their memory.
        costs.use_exact_costs()
        return auction_on_table(costs, v, 16 * epsilon / cost_scale, budget)
    return _matching_of(auction, costs, v), costs.arcs(row[:count].copy(), col[:count].copy())


def _guess_duals_and_scale(sample: Any) -> tuple[Any, float]:
    """From a few rows of costs, guess v, and the size of the reduced costs.

    That size is the typical `C[i, j] - C[i, l] - C[k, j] + C[k, l]`, which no duals can change.
    """
    sample = sample - sample.min(1, keepdims=True)
    some_cols = sample[:, :: 1 + sample.shape[1] // 32]
    differences = np.abs(np.diff(np.diff(some_cols, axis=0), axis=1)).ravel()
    scale = _median(differences[differences > 0]) or float(sample.max()) or 1.0
    return sample.min(0), scale


def _finish_in_batches(
    auction: Auction, bid: _Bid, lists: Shortlists, costs: Costs, epsilon: float, budget: Budget
) -> None:
    """Place the rows that the phases have left, without computing any single row's costs alone.

    Each round renews all shortlists at once. The rows whose column is not within about epsilon of
    their best then bid, on their shortlists only.
    """
    phases = _Phases(auction, bid, budget)
    for _ in range(_MOST_BATCHES):
        if budget.expired():
            return
        costs.renew_shortlists(ids(costs.n), auction.v, lists, budget)
        held = auction.held
        is_listed = ids(WIDTH) < lists.length[:, None]
        values = np.where(is_listed, lists.cost - auction.v.take(lists.col), np.inf)
        held_value = np.where(lists.col == held[:, None], values, np.inf).min(1)
        bidders = np.flatnonzero(held_value > values.min(1) + 1.5 * epsilon)
        if len(bidders) == 0:
            return
        auction.owner[held[bidders]] = FREE
        auction.waiting[: len(bidders)] = bidders
        true_bounds = lists.bound.copy()
        lists.bound[:] = np.inf  # No shortlist then counts as used up.
        phases.collect_bids(len(bidders), epsilon, FIRST_BIDS)
        lists.bound[:] = true_bounds
