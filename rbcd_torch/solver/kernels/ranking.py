"""Pricing one row: its (at most 16) columns of least value, which is `cost - v`.

The vector `best` holds the least values so far, in ascending order, and `cols` their columns. The
*cutoff* is the value that a column must be below to be among the best k.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids
from .jit import kernel, signed, step
from .lanes import (
    LANES,
    below,
    broadcast,
    first_lane,
    load,
    lowest,
    minimum,
    on_stack,
    shift_in,
    where_below,
)
from .tolerances import TINY


class Query(NamedTuple):
    """For each of `rows`, find the `k` columns of least value among those below its `limit`."""

    rows: Ids
    limit: Floats
    k: int


class Answer(NamedTuple):
    row: Ids  # The arcs found, row by row and best first.
    col: Ids
    least: Floats  # For each row of the query, its least value, or its limit if that is less.


@step
def insert(best: Any, cols: Any, value: float, col: int) -> Any:
    """Insert one value into the sorted `best`, and its column into `cols`."""
    # Each lane above `value` takes the entry before it, or `value` itself if it is the first such.
    earlier = shift_in(best, -np.inf)
    new_cols = where_below(value, earlier, shift_in(cols, 0.0), float(col))
    new_best = where_below(value, earlier, earlier, value)
    return where_below(value, best, new_best, best), where_below(value, best, new_cols, cols)


@step
def rank(best: Any, cols: Any, cutoff: float, k: int, values: Any, first: int) -> Any:
    """Insert the `values` below `cutoff`, of columns from `first` on, into the sorted `best`.

    Returns the new `best`, `cols` and cutoff.
    """
    hits = below(values, cutoff)
    while hits:
        lane = first_lane(hits)
        hits &= hits - 1
        best, cols = insert(best, cols, values[lane], first + lane)
    return best, cols, best[k - 1]


@step
def report(query: Query, place: int, best: Any, cols: Any, answer: Answer, count: int) -> int:
    """Append the arcs of the row at this `place` of the query, and give the new `count` of arcs."""
    answer.least[place] = best[0]
    for lane in range(query.k):
        if not best[lane] < query.limit[place]:
            break
        answer.row[count] = query.rows[place]
        answer.col[count] = np.uint32(cols[lane])
        count += 1
    return count


@step
def _first_cutoff(matrix: Any, first: int, v: Floats, k: int) -> float:
    """Give a cutoff that k values get under, but few more: just above the k-th lane minimum."""
    minima = broadcast(np.inf)
    for j in range(0, len(v) - LANES + 1, LANES):
        minima = minimum(minima, load(matrix, first + j) - load(v, j))
    ranks = broadcast(0.0)  # For each lane, how many of the minima are at most its own.
    for lane in range(LANES):
        ranks = ranks + where_below(minima, minima[lane], 0.0, 1.0)
    kth_minimum = lowest(where_below(ranks, float(k), np.inf, minima))
    # The next float after zero is subnormal, and so is zero again if the processor flushes those.
    return max(np.nextafter(kth_minimum, np.inf), kth_minimum + TINY)


@kernel
def scan_matrix(matrix: Any, lines: Ids, v: Floats, query: Query, answer: Answer) -> int:
    """Answer `query`, and count its arcs. The costs of `query.rows[k]` are `matrix[lines[k]]`."""
    m = len(v)
    stride = matrix.shape[1]
    vector_end = m - m % LANES
    rest = on_stack(LANES)  # The values of the last few columns, padded to a vector.
    for lane in range(LANES):
        rest[lane] = np.inf
    count = 0
    for place in range(len(lines)):
        line = signed(lines[place])
        cutoff = query.limit[place]
        if cutoff == np.inf:
            cutoff = _first_cutoff(matrix, line * stride, v, query.k)
        best = broadcast(cutoff)
        cols = broadcast(0.0)
        # Rows start at different columns, so that ties do not send all of them to the same ones.
        j = query.rows[place] * LANES % max(vector_end, 1)
        for _ in range(vector_end // LANES):
            values = load(matrix, line * stride + j) - load(v, j)
            if below(values, cutoff):
                best, cols, cutoff = rank(best, cols, cutoff, query.k, values, j)
            j = j + LANES if j + LANES < vector_end else 0
        for j in range(vector_end, m):
            rest[j - vector_end] = matrix[line, j] - v[j]
        best, cols, cutoff = rank(best, cols, cutoff, query.k, load(rest, 0), vector_end)
        count = report(query, place, best, cols, answer, count)
    return count
