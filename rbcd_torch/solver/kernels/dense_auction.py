"""An auction on a square matrix, which guesses the duals v for shortest paths.

Between points in few dimensions, the last paths from poor duals each read most of the matrix. From
the auction's duals they are short. `auction.py` explains bids. Here each bid scans its whole row,
so there is nothing to set up. No result depends on how good the guess is.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ints
from .jit import routine, signed, step, unsigned
from .lanes import (
    LANES,
    below,
    broadcast,
    first_lane,
    lane_numbers,
    load,
    lowest,
    maximum,
    minimum,
    where_below,
    where_set,
)

#: Each phase divides epsilon by this.
_FALL = 5.0
#: The phases end once no more than this share of the rows changes its column.
_SETTLED = 0.4
#: A phase ends once no more than this share of the rows waits. The last bids are the longest.
_UNFINISHED = 0.02
#: All phases together make at most this many bids for each row.
_MOST_BIDS = 60


@step
def _two_best(matrix: Any, i: int, v: Floats) -> tuple[int, float]:
    """Give row i's best column, and by how much its second best is worse."""
    first = second = broadcast(np.inf)
    first_run = broadcast(0.0)  # In each lane, where the vector with the best value began.
    for start in range(0, len(v), LANES):
        run = min(start, len(v) - LANES)  # The last vector may overlap the one before it.
        value = load(matrix, i * matrix.shape[1] + run) - load(v, run)
        if run < start:
            value = where_below(lane_numbers(value), start - run, np.inf, value)
        second = minimum(second, maximum(first, value))
        first_run = where_below(value, first, run, first_run)
        first = minimum(first, value)
    best = lowest(first)
    lane = first_lane(~below(best, first))
    second_best = lowest(where_set(1 << lane, second, first))
    return signed(first_run[lane]) + lane, second_best - best


@routine
def guess_duals(matrix: Any, v: Floats, epsilon: float, work: Ints) -> None:
    """Lower v by phases of bids, the first with this `epsilon`. `work` has 3 n entries."""
    n = len(v)
    owner = work[:n]
    old_owner = work[n : 2 * n]
    waiting = work[2 * n :]
    largest_bid = 16 * epsilon  # A row may have only one finite cost.
    bids_left = _MOST_BIDS * n
    for j in range(n):
        owner[j] = -1
    moved = n
    while moved > _SETTLED * n and bids_left > 0:
        for j in range(n):
            old_owner[j] = owner[j]
            owner[j] = -1
            waiting[j] = j
        count = n
        while count > _UNFINISHED * n and bids_left > 0:
            bids_left -= count
            outbid = 0
            for place in range(count):
                i = waiting[place]
                j, lead = _two_best(matrix, i, v)
                v[unsigned(j)] -= (lead if lead < largest_bid else largest_bid) + epsilon
                waiting[unsigned(outbid)] = owner[unsigned(j)]
                outbid += owner[unsigned(j)] >= 0
                owner[unsigned(j)] = i
            count = outbid
        moved = 0
        for j in range(n):
            moved += owner[j] != old_owner[j]
        epsilon /= _FALL
