"""Pricing one row: its (at most 16) columns of least `cost - v`, ranked in two vectors."""

from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids
from .jit import kernel, signed, step
from .lanes import (
    LANES,
    below,
    filled,
    first_lane,
    load,
    lowest,
    minimum,
    on_stack,
    shifted,
    where_below,
)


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
    earlier = shifted(best, -np.inf)
    placed = where_below(value, earlier, shifted(cols, 0.0), float(col))
    cols = where_below(value, best, placed, cols)
    return where_below(value, best, where_below(value, earlier, earlier, value), best), cols


@step
def rank(best: Any, cols: Any, cutoff: float, k: int, values: Any, first: int) -> Any:
    """Insert the `values` below `cutoff`, of columns from `first` on, into the sorted `best`."""
    hits = below(values, cutoff)
    while hits:
        lane = first_lane(hits)
        hits &= hits - 1
        best, cols = insert(best, cols, values[lane], first + lane)
    return best, cols, best[k - 1]


@step
def report(query: Query, at: int, best: Any, cols: Any, answer: Answer, count: int) -> int:
    answer.least[at] = best[0]
    for place in range(query.k):
        if not best[place] < query.limit[at]:
            break
        answer.row[count], answer.col[count] = query.rows[at], np.uint32(cols[place])
        count += 1
    return count


@step
def _first_cutoff(matrix: Any, first: int, v: Floats, k: int) -> float:
    """Give a cutoff that k values get under, but few more: just above the k-th lane minimum."""
    minima = filled(np.inf)
    for j in range(0, len(v) - LANES + 1, LANES):
        minima = minimum(minima, load(matrix, first + j) - load(v, j))
    under = filled(0.0)
    for lane in range(LANES):
        under = under + where_below(minima, minima[lane], 0.0, 1.0)
    return np.nextafter(lowest(where_below(under, float(k), np.inf, minima)), np.inf)


@kernel
def scan_matrix(matrix: Any, lines: Ids, v: Floats, query: Query, answer: Answer) -> int:
    """Answer `query` by reading row `lines[at]` of `matrix` for its row number `at`."""
    m, stride, count = len(v), matrix.shape[1], 0
    whole = m - m % LANES
    rest = on_stack(LANES)
    for lane in range(LANES):
        rest[lane] = np.inf
    for at in range(len(lines)):
        line, cutoff = signed(lines[at]), query.limit[at]
        if cutoff == np.inf:
            cutoff = _first_cutoff(matrix, line * stride, v, query.k)
        best, cols = filled(cutoff), filled(0.0)
        # Rows start at different columns, so that ties do not send all of them to the same ones.
        j = query.rows[at] * LANES % max(whole, 1)
        for _ in range(whole // LANES):
            values = load(matrix, line * stride + j) - load(v, j)
            if below(values, cutoff):
                best, cols, cutoff = rank(best, cols, cutoff, query.k, values, j)
            j = j + LANES if j + LANES < whole else 0
        for j in range(whole, m):
            rest[j - whole] = matrix[line, j] - v[j]
        best, cols, cutoff = rank(best, cols, cutoff, query.k, load(rest, 0), whole)
        count = report(query, at, best, cols, answer, count)
    return count
