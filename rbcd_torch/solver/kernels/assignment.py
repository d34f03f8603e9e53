"""Shortest augmenting paths on a small dense matrix, 16 columns at a time."""

import numpy as np

from .jit import Floats, kernel, step
from .lanes import LANES, below, filled, first_lane, load, lowest, minimum, store, where_below
from .paths import FREE, Matching


@step
def _relax(matrix: Floats, i: int, base: float, shut: Floats, front: Floats, via: Floats) -> int:
    """Offer row i's arcs to the columns still open, and return the nearest of those."""
    width = matrix.shape[1]
    nearest, run = filled(np.inf), filled(0.0)
    for j in range(0, width, LANES):
        through, known = load(matrix, i * width + j) - load(shut, j) + base, load(front, j)
        store(via, j, where_below(through, known, float(i), load(via, j)))
        known = minimum(through, known)
        store(front, j, known)
        run, nearest = where_below(known, nearest, float(j), run), minimum(known, nearest)
    lane = first_lane(~below(lowest(nearest), nearest))
    return np.int64(run[lane]) + lane


@kernel
def assign(matrix: Floats, matching: Matching) -> None:
    """Find the best matching. `matrix` is padded to whole runs; `matching.v` is any guess."""
    n, width = matrix.shape
    v = matching.v
    shut = np.empty(width)  # v on the open columns, and -inf on those whose distance is final.
    front, via, distance = np.empty(width), np.empty(width), np.empty(n)
    closed = np.empty(n, np.int64)
    for j in range(width):
        shut[j] = v[j] if j < n else -np.inf
    for j in range(n):
        matching.row[j] = FREE
    for source in range(n):
        for j in range(width):
            front[j] = np.inf
        i, base, count = source, 0.0, 0
        while True:
            j = _relax(matrix, i, base, shut, front, via)
            if matching.row[j] == FREE:
                break
            closed[count], distance[count], count = j, front[j], count + 1
            i = np.int64(matching.row[j])
            base = front[j] - (matching.cost[i] - v[j])
            shut[j], front[j] = -np.inf, np.inf
        for at in range(count):
            v[closed[at]] -= front[j] - distance[at]
            shut[closed[at]] = v[closed[at]]
        while True:
            i = np.int64(via[j])
            matching.row[j], matching.cost[i] = i, matrix[i, j]
            matching.col[i], j = j, np.int64(matching.col[i])
            if i == source:
                break
