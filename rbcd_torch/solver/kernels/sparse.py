"""Reading costs that are stored for some pairs only. They are sorted by row, and then by column."""

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .basis_tree import Arcs
from .jit import kernel, signed, unsigned
from .lanes import broadcast
from .ranking import Answer, Query, insert, report


@kernel
def look_up(stored: Arcs, start: Ints, missing: float, row: Ids, col: Ids, out: Floats) -> None:
    """Write the cost of each listed pair, or `missing` if it is not stored."""
    for place in range(len(row)):
        low = unsigned(start[row[place]])  # Bisect the row's stored columns.
        size = unsigned(start[row[place] + 1] - start[row[place]])
        while size > 1:
            half = size >> unsigned(1)
            low = low + half if stored.col[low + half] <= col[place] else low
            size -= half
        out[place] = stored.cost[low] if size and stored.col[low] == col[place] else missing


@kernel
def scan_stored(
    stored: Arcs, start: Ints, missing: float, v: Floats, query: Query, answer: Answer
) -> int:
    """Answer `query` from the stored pairs. A row without any has the least value `missing`."""
    count = 0
    for place in range(len(query.rows)):
        i = signed(query.rows[place])
        cutoff = query.limit[place]
        best = broadcast(cutoff)
        cols = broadcast(0.0)
        for arc in range(unsigned(start[i]), unsigned(start[i + 1])):
            value = stored.cost[arc] - v[stored.col[arc]]
            if value < cutoff:
                best, cols = insert(best, cols, value, signed(stored.col[arc]))
                cutoff = best[query.k - 1]
        count = report(query, place, best, cols, answer, count)
        if answer.least[place] == np.inf:
            answer.least[place] = missing
    return count
