"""An auction on a square matrix, which guesses the duals v for shortest paths.

Between points in few dimensions, the last paths from poor duals each read most of the matrix. From
the auction's duals they are short. `auction.py` explains bids. Here each bid scans its whole row,
in a float32 copy of the reduced costs, whose unit is the first epsilon. No result depends on how
good the guess is.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Floats32, Ints
from .dense_simplex import least_in_row
from .jit import routine, signed, step
from .lanes import (
    LANES,
    below,
    broadcast,
    first_lane,
    load,
    lowest,
    maximum,
    minimum,
    store,
    where_below,
    where_set,
)

#: Each phase divides epsilon by this.
_FALL = 4.0
#: The phases end once no more than this share of the rows changes its column.
_SETTLED = 0.25
#: A phase ends once no more than this share of the rows waits. The last bids are the longest.
_UNFINISHED = 0.005
#: All phases together make at most this many bids for each row.
_MOST_BIDS = 60
#: No bid is higher, since a row may have only one finite cost.
_LARGEST_BID = 16.0
#: Larger entries of the table, which no row bids for, are cut to this.
_LARGEST_ENTRY = 1e30


@step
def _two_best(table: Floats32, i: int, v: Floats32) -> tuple[int, float]:
    """Give row i's best column, and by how much its second best is worse."""
    first = second = broadcast(np.float32(np.inf))
    run = first_run = broadcast(np.float32(0))  # In each lane, where the best value's vector began.
    for j in range(0, len(v), LANES):
        value = load(table, i * len(v) + j) - load(v, j)
        second = minimum(second, maximum(first, value))
        first_run = where_below(value, first, run, first_run)
        first = minimum(first, value)
        run = run + LANES
    best = lowest(first)
    lane = first_lane(~below(best, first))
    second_best = lowest(where_set(1 << lane, second, first))
    return signed(first_run[lane]) + lane, second_best - best


@step
def _fill_table(matrix: Any, v: Floats, unit: float, table: Floats32) -> None:
    """Write each `cost - v`, less the least of its row, in this `unit`. The padding is inf."""
    n, width = table.shape
    for i in range(n):
        u = least_in_row(matrix, i, v)
        for start in range(0, n, LANES):
            j = min(start, n - LANES)  # The last vector may overlap the one before it.
            reduced = load(matrix, i * matrix.shape[1] + j) - load(v, j) - u
            store(table, i * width + j, minimum(reduced * (1 / unit), _LARGEST_ENTRY))
        for j in range(n, width):
            table[i, j] = np.inf


@routine
def guess_duals(matrix: Any, v: Floats, first_epsilon: float, reals: Floats32, work: Ints) -> None:
    """Lower v by phases of bids. `reals` has n + 1 padded rows, and `work` 3 n entries."""
    n = len(v)
    table = reals[:n]
    change = reals[n]  # This is the change of v, in the table's unit.
    owner = work[:n]
    old_owner = work[n : 2 * n]
    waiting = work[2 * n :]
    _fill_table(matrix, v, first_epsilon, table)
    for j in range(len(change)):
        change[j] = 0
    for j in range(n):
        owner[j] = -1
    epsilon = 1.0
    bids_left = _MOST_BIDS * n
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
                j, lead = _two_best(table, i, change)
                change[j] -= (lead if lead < _LARGEST_BID else _LARGEST_BID) + epsilon
                waiting[outbid] = owner[j]
                outbid += owner[j] >= 0
                owner[j] = i
            count = outbid
        moved = 0
        for j in range(n):
            moved += owner[j] != old_owner[j]
        epsilon /= _FALL
    for j in range(n):
        v[j] += change[j] * first_epsilon
