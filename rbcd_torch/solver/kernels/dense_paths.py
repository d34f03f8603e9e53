"""Shortest augmenting paths on a dense matrix, 16 columns at a time.

Each free row runs Dijkstra's search under the reduced costs, until it reaches a free column. A
column is *open* until its distance is final. Three arrays have an entry for each column:

- `open_v` is v on the open columns, and -inf on the others, so that no arc can reach those again.
- `front` is the least distance known to each open column, and inf on the others.
- `taken` is 0 on the free columns, and inf on the matched ones.

A row's `base` is its distance less its dual u, so its arc reaches j at `cost - v[j] + base`.

The matrix has at least 16 columns, and any beyond `len(v)` are padding. Where the columns do not
fill whole vectors, the last vector overlaps the one before it.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ints
from .dense_auction import guess_duals
from .jit import allocating_kernel, routine, signed, step, unsigned
from .lanes import (
    ALL_LANES,
    LANES,
    below,
    broadcast,
    first_lane,
    load,
    lowest,
    minimum,
    store,
    where_below,
)
from .sparse_paths import FREE, Matching
from .tolerances import TINY

#: `assign` starts from nothing, from a guess at v, or from the rows that are matched.
AFRESH, FROM_DUALS, GO_ON = range(3)
#: An auction gains nothing on fewer rows than this.
_AUCTION_SIZE = 112
#: It gains if reading n rows has matched less than this share of them.
_SLOW_PROGRESS = 0.6
#: From an earlier solve's duals, the later paths are hardly longer than the first.
_SLOW_WARM_PROGRESS = 0.3


@step
def _reduce_columns(matrix: Any, open_v: Floats, front: Floats) -> None:
    """Lower `front` to the least of each column, once each row has lost its own least entry."""
    width = len(open_v)
    stride = matrix.shape[1]
    for i in range(len(matrix)):
        least = broadcast(np.inf)
        for start in range(0, width, LANES):
            j = min(start, width - LANES)
            least = minimum(least, load(matrix, i * stride + j) - load(open_v, j))
        u = broadcast(lowest(least))
        for start in range(0, width, LANES):
            j = min(start, width - LANES)
            store(front, j, minimum(load(matrix, i * stride + j) - u, load(front, j)))


@step
def _relax(matrix: Any, i: int, base: float, open_v: Floats, front: Floats) -> tuple[int, bool]:
    """Lower `front` by row i's arcs. Returns the nearest open column, and whether it is tied."""
    width = len(open_v)
    stride = matrix.shape[1]
    nearest = broadcast(np.inf)
    nearest_run = broadcast(0.0)  # In each lane, where the vector with that distance began.
    for start in range(0, width, LANES):
        j = min(start, width - LANES)
        distances = minimum(load(matrix, i * stride + j) - load(open_v, j) + base, load(front, j))
        store(front, j, distances)
        nearest_run = where_below(distances, nearest, float(j), nearest_run)
        nearest = minimum(distances, nearest)
    lanes = ~below(lowest(nearest), nearest) & ALL_LANES
    lane = first_lane(lanes)
    # One column can show in two lanes, where the last vector overlaps, so a tie takes three.
    other_lanes = lanes & (lanes - 1)
    is_tied = other_lanes & (other_lanes - 1) != 0
    return signed(nearest_run[lane]) + lane, is_tied


@step
def _first_free(front: Floats, taken: Floats, j: int) -> int:
    """Give the first free column that is as near as j, or else j.

    Among ties this ends the search at once, and it matches equal costs by the identity.
    """
    for start in range(0, len(front), LANES):
        run = min(start, len(front) - LANES)
        lanes = ~below(front[j], load(front, run) + load(taken, run)) & ALL_LANES
        if lanes:
            return run + first_lane(lanes)
    return j


@step
def _find_predecessor(matrix: Any, rows: Ints, bases: Floats, count: int, j: int, v: float) -> int:
    """Give the place among the first `count` of `rows` from which the search has reached column j.

    `v` is that column's dual. To record each column's predecessor would slow `_relax`.
    """
    nearest = 0
    least = np.inf
    for place in range(count):
        distance = matrix[unsigned(rows[place]), unsigned(j)] - v + bases[place]
        nearest = place if distance < least else nearest
        least = min(distance, least)
    return nearest


@allocating_kernel
def assign(matrix: Any, matching: Matching, start: int, budget: int) -> int:
    """Match the free rows in order, until `budget` rows have been read.

    `start` tells how much of `matching` holds. Returns the number of leading rows that are matched,
    which is n at the end, or -1 if infinite costs leave a row without a column. With more columns
    than rows, v is never positive, and zero on free columns.

    With all rows of a square matrix free, it first reads n rows. If those paths were long, it
    begins again from an auction's duals. The most that they have lowered a dual is the auction's
    first epsilon.
    """
    n = len(matrix)
    v = matching.v
    reals = np.empty(3 * max(len(v), LANES) + 2 * n)
    integers = np.empty(3 * n, np.int64)
    if start != GO_ON:
        _free_all(matrix, matching, start == AFRESH, reals)
    if start != GO_ON and n == len(v) and n >= _AUCTION_SIZE:
        first_v = np.empty(n)
        for j in range(n):
            first_v[j] = v[j]
        matched = _match_free_rows(matrix, matching, n, reals, integers)
        epsilon = 0.0
        for j in range(n):
            epsilon = max(epsilon, first_v[j] - v[j])
        slow_share = _SLOW_PROGRESS if start == AFRESH else _SLOW_WARM_PROGRESS
        if 0 <= matched < slow_share * n and epsilon > TINY:
            table = np.empty((n + 1, (n + LANES - 1) // LANES * LANES), np.float32)
            guess_duals(matrix, v, epsilon, table, integers)
            _free_all(matrix, matching, False, reals)
    return _match_free_rows(matrix, matching, budget, reals, integers)


@routine
def _free_all(matrix: Any, matching: Matching, resets_duals: bool, reals: Floats) -> None:
    """Free all rows and columns. The duals of a square matrix are reset by column reduction."""
    m = len(matching.v)
    width = max(m, LANES)
    open_v = reals[:width]
    front = reals[width : 2 * width]
    for j in range(width):
        open_v[j] = 0.0 if j < m else -np.inf
        front[j] = np.inf
    if resets_duals and len(matrix) == m:
        _reduce_columns(matrix, open_v, front)
    for j in range(m):
        matching.row[j] = FREE
        if resets_duals:
            matching.v[j] = front[j] if front[j] < np.inf else 0.0
    for i in range(len(matrix)):
        matching.col[i] = FREE


@routine
def _match_free_rows(
    matrix: Any, matching: Matching, budget: int, reals: Floats, integers: Ints
) -> int:
    """Do the work of `assign`. Since this part does not allocate, it counts no references."""
    v = matching.v
    n = len(matrix)
    m = len(v)
    width = max(m, LANES)
    open_v = reals[:width]
    front = reals[width : 2 * width]
    taken = reals[2 * width : 3 * width]
    # One search lists the columns that it has closed, and the rows that it has read, in order.
    closed = integers[:n]
    closed_distances = reals[3 * width : 3 * width + n]
    rows = integers[n : 2 * n]
    bases = reals[3 * width + n :]

    for j in range(width):
        open_v[j] = v[j] if j < m else -np.inf
        taken[j] = 0.0 if j < m and matching.row[j] == FREE else np.inf

    for source in range(n):
        if matching.col[source] != FREE:
            continue

        # Search until the nearest open column j is free.
        for j in range(width):
            front[j] = np.inf
        i = source
        base = 0.0
        count = 0
        while True:
            rows[count] = i
            bases[count] = base
            j, is_tied = _relax(matrix, i, base, open_v, front)
            if not front[j] < np.inf:
                return -1
            if is_tied:
                j = _first_free(front, taken, j)
            if matching.row[j] == FREE:
                break
            distance = front[j]
            closed[count] = j
            closed_distances[count] = distance
            count += 1
            i = signed(matching.row[j])
            base = distance - (matching.cost[i] - v[j])
            open_v[j] = -np.inf
            front[j] = np.inf
        length = front[j]
        taken[j] = np.inf

        # Go back along the path. Each row takes the column after it, and gives up its own.
        place = count + 1
        while place > 0:
            place = _find_predecessor(matrix, rows, bases, place, j, v[j])
            i = rows[place]
            matching.row[j] = i
            matching.cost[i] = matrix[i, j]
            matching.col[i], j = j, signed(matching.col[i])

        # Lower v on the closed columns, so that the path is tight, and open them again.
        for k in range(count):
            v[closed[k]] -= length - closed_distances[k]
            open_v[closed[k]] = v[closed[k]]
        budget -= count + 1
        if budget < 0:
            return source + 1
    return n
