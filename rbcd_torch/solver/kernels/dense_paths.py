"""Shortest augmenting paths on a dense matrix, 16 columns at a time.

The matrix has at least 16 columns, and any beyond `len(v)` are padding. Where the columns do not
fill whole vectors, the last vector overlaps the one before it.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ints
from .jit import allocating_kernel, routine, signed, step, unsigned
from .lanes import LANES, below, filled, first_lane, load, lowest, minimum, store, where_below
from .sparse_paths import FREE, Matching


@step
def _reduce(matrix: Any, open_v: Floats, front: Floats) -> None:
    """Set `front` to the least of each column, once each row has lost its own least entry."""
    width, stride = len(open_v), matrix.shape[1]
    for i in range(len(matrix)):
        least = filled(np.inf)
        for start in range(0, width, LANES):
            j = min(start, width - LANES)
            least = minimum(least, load(matrix, i * stride + j) - load(open_v, j))
        u = filled(lowest(least))
        for start in range(0, width, LANES):
            j = min(start, width - LANES)
            store(front, j, minimum(load(matrix, i * stride + j) - u, load(front, j)))


@step
def _relax(matrix: Any, i: int, base: float, open_v: Floats, front: Floats) -> tuple[int, bool]:
    """Offer row i's arcs to the open columns. Returns the nearest, and whether it is in a tie."""
    width, stride = len(open_v), matrix.shape[1]
    nearest, run = filled(np.inf), filled(0.0)
    for start in range(0, width, LANES):
        j = min(start, width - LANES)
        known = minimum(load(matrix, i * stride + j) - load(open_v, j) + base, load(front, j))
        store(front, j, known)
        run, nearest = where_below(known, nearest, float(j), run), minimum(known, nearest)
    lanes = ~below(lowest(nearest), nearest) & (1 << LANES) - 1
    lane = first_lane(lanes)
    # One column can show in two lanes, where the last vector overlaps, so a tie takes three.
    others = lanes & lanes - 1
    return signed(run[lane]) + lane, others & others - 1 != 0


@step
def _first_free(front: Floats, taken: Floats, j: int) -> int:
    """Give the first free column that is as near as j, or else j. `taken` is 0 if free, or inf.

    Among ties this ends the search at once, and it matches equal costs by the identity.
    """
    for start in range(0, len(front), LANES):
        at = min(start, len(front) - LANES)
        lanes = ~below(front[j], load(front, at) + load(taken, at)) & (1 << LANES) - 1
        if lanes:
            return at + first_lane(lanes)
    return j


@step
def _reached_from(matrix: Any, rows: Ints, bases: Floats, count: int, j: int, v: float) -> int:
    """Find which of the first rows is nearest to column j. To record that would slow `_relax`."""
    nearest, least = 0, np.inf
    for at in range(count):
        through = matrix[unsigned(rows[at]), unsigned(j)] - v + bases[at]
        nearest, least = at if through < least else nearest, min(through, least)
    return nearest


@allocating_kernel
def assign(matrix: Any, matching: Matching, fresh: bool, budget: int) -> int:
    """Match the free rows, until `budget` rows have been read. If `fresh`, all are free.

    Returns n once all are matched, and -1 if infinite costs leave a row without a column. With more
    columns than rows, v is never positive, and zero on those that stay free.
    """
    n, width = len(matrix), max(len(matching.v), LANES)
    reals, places = np.empty(3 * width + 2 * n), np.empty(2 * n, np.int64)
    return _assign(matrix, matching, fresh, budget, reals, places)


@routine
def _assign(
    matrix: Any, matching: Matching, fresh: bool, budget: int, reals: Floats, places: Ints
) -> int:
    n, m, v, width = len(matrix), len(matching.v), matching.v, max(len(matching.v), LANES)
    open_v = reals[:width]  # v on the open columns, and -inf on those whose distance is final.
    front, taken = reals[width : 2 * width], reals[2 * width : 3 * width]
    distance, bases = reals[3 * width : 3 * width + n], reals[3 * width + n :]
    closed, rows = places[:n], places[n:]
    for j in range(width):
        open_v[j], front[j], taken[j] = 0.0 if j < m else -np.inf, np.inf, np.inf
    if fresh and n == m:
        _reduce(matrix, open_v, front)
    for j in range(m):
        if fresh:
            v[j], matching.row[j] = front[j] if front[j] < np.inf else 0.0, FREE
        open_v[j], taken[j] = v[j], 0.0 if matching.row[j] == FREE else np.inf
    for i in range(n if fresh else 0):
        matching.col[i] = FREE
    for source in range(n):
        if matching.col[source] != FREE:
            continue
        for j in range(width):
            front[j] = np.inf
        i, base, count = source, 0.0, 0
        while True:
            rows[count], bases[count] = i, base
            j, tied = _relax(matrix, i, base, open_v, front)
            if not front[j] < np.inf:
                return -1
            if tied:
                j = _first_free(front, taken, j)
            if matching.row[j] == FREE:
                break
            closed[count], distance[count], count = j, front[j], count + 1
            i = signed(matching.row[j])
            base = front[j] - (matching.cost[i] - v[j])
            open_v[j], front[j] = -np.inf, np.inf
        before, length, taken[j] = count + 1, front[j], np.inf
        while before > 0:
            before = _reached_from(matrix, rows, bases, before, j, v[j])
            i = rows[before]
            matching.row[j], matching.cost[i] = i, matrix[i, j]
            matching.col[i], j = j, signed(matching.col[i])
        for at in range(count):
            v[closed[at]] -= length - distance[at]
            open_v[closed[at]] = v[closed[at]]
        budget -= count + 1
        if budget < 0:
            return source + 1
    return n
