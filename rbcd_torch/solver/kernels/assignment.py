"""Shortest augmenting paths on a dense matrix, 16 columns at a time.

The matrix has at least 16 columns, and any beyond `len(v)` are padding. Where the columns do not
fill whole vectors, the last vector overlaps the one before it.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ints
from .jit import kernel, signed, step, unsigned
from .lanes import LANES, below, filled, first_lane, load, lowest, minimum, store, where_below
from .paths import FREE, Matching


@step
def _reduce(matrix: Any, shut: Floats, front: Floats) -> None:
    """Set `front` to the least of each column, once each row has lost its own least entry."""
    width, stride = len(shut), matrix.shape[1]
    for i in range(len(matrix)):
        least = filled(np.inf)
        for start in range(0, width, LANES):
            j = min(start, width - LANES)
            least = minimum(least, load(matrix, i * stride + j) - load(shut, j))
        u = filled(lowest(least))
        for start in range(0, width, LANES):
            j = min(start, width - LANES)
            store(front, j, minimum(load(matrix, i * stride + j) - u, load(front, j)))


@step
def _relax(matrix: Any, i: int, base: float, shut: Floats, front: Floats) -> int:
    """Offer row i's arcs to the columns still open, and return the nearest of those."""
    width, stride = len(shut), matrix.shape[1]
    nearest, run = filled(np.inf), filled(0.0)
    for start in range(0, width, LANES):
        j = min(start, width - LANES)
        known = minimum(load(matrix, i * stride + j) - load(shut, j) + base, load(front, j))
        store(front, j, known)
        run, nearest = where_below(known, nearest, float(j), run), minimum(known, nearest)
    lane = first_lane(~below(lowest(nearest), nearest))
    return signed(run[lane]) + lane


@step
def _reached_from(matrix: Any, rows: Ints, bases: Floats, count: int, j: int, v: float) -> int:
    """Which of the first rows is nearest to column j. A record of that would slow `_relax` more."""
    nearest, least = 0, np.inf
    for at in range(count):
        through = matrix[unsigned(rows[at]), unsigned(j)] - v + bases[at]
        nearest, least = at if through < least else nearest, min(through, least)
    return nearest


@kernel
def assign(matrix: Any, matching: Matching, fresh: bool, budget: int) -> int:
    """Match the free rows, until `budget` rows have been read. If `fresh`, all are free.

    Returns n once all are matched, and -1 if infinite costs leave a row without a column. With more
    columns than rows, v is never positive, and zero on those that stay free.
    """
    n, m, v = len(matrix), len(matching.v), matching.v
    width = max(m, LANES)
    shut = np.empty(width)  # v on the open columns, and -inf on those whose distance is final.
    front, distance, bases = np.empty(width), np.empty(n), np.empty(n)
    closed, rows = np.empty(n, np.int64), np.empty(n, np.int64)
    for j in range(width):
        shut[j], front[j] = 0.0 if j < m else -np.inf, np.inf
    if fresh and n == m:
        _reduce(matrix, shut, front)
    for j in range(m):
        if fresh:
            v[j], matching.row[j] = front[j] if front[j] < np.inf else 0.0, FREE
        shut[j] = v[j]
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
            j = _relax(matrix, i, base, shut, front)
            if not front[j] < np.inf:
                return -1
            if matching.row[j] == FREE:
                break
            closed[count], distance[count], count = j, front[j], count + 1
            i = signed(matching.row[j])
            base = front[j] - (matching.cost[i] - v[j])
            shut[j], front[j] = -np.inf, np.inf
        before, length = count + 1, front[j]
        while before > 0:
            before = _reached_from(matrix, rows, bases, before, j, v[j])
            i = rows[before]
            matching.row[j], matching.cost[i] = i, matrix[i, j]
            matching.col[i], j = j, signed(matching.col[i])
        for at in range(count):
            v[closed[at]] -= length - distance[at]
            shut[closed[at]] = v[closed[at]]
        budget -= count + 1
        if budget < 0:
            return source + 1
    return n
