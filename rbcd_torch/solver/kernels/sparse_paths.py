"""Shortest augmenting paths: the best perfect matching over a short list of arcs for each row.

Invariant: under `v`, each matched row's column is the cheapest of its arcs.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, signed, step, unsigned
from .lanes import prefetch
from .tree import Arcs

#: This stands for the partner of a point that has none.
FREE = np.uint32(2**32 - 1)


class Matching(NamedTuple):
    col: Ids  # The column of each row. A free row remembers its last one.
    row: Ids  # The row of each column, or FREE.
    cost: Floats  # The cost of each row's arc.
    v: Floats


class Search(NamedTuple):
    """This is Dijkstra's work space. Between searches every distance is infinite."""

    distance: Floats
    via: Ids  # The arc that reached each column.
    touched: Ids  # The columns whose distance is finite.
    keys: Floats  # `keys` and `items` are a binary heap from position 1.
    items: Ids


def empty_search(n: int, arcs: int) -> Search:
    via, touched = np.empty((2, n + 1), np.uint32)
    keys = np.empty(arcs + 2)
    items = np.empty(arcs + 2, np.uint32)
    return Search(np.full(n, np.inf), via, touched, keys, items)


@step
def prefetch_row(arcs: Arcs, start: Ints, i: int) -> None:
    """Start to fetch the dozen or so arcs of row i, which a large pool keeps in main memory."""
    first = start[i]
    for offset in (0, 6, 12):
        prefetch(arcs.cost, first + offset)
    for offset in (0, 12):
        prefetch(arcs.col, first + offset)


@step
def _sift_up(search: Search, place: int, key: float, item: int) -> None:
    """Put an item into the heap, whose position `place` is empty."""
    while place > 1 and key < search.keys[place >> 1]:
        search.keys[place] = search.keys[place >> 1]
        search.items[place] = search.items[place >> 1]
        place >>= 1
    search.keys[place] = key
    search.items[place] = item


@step
def _drop_top(search: Search, size: int) -> None:
    """Remove the least item from a heap of this `size`."""
    place = 1
    while 2 * place < size:
        child = 2 * place + (search.keys[2 * place + 1] < search.keys[2 * place])
        search.keys[place] = search.keys[child]
        search.items[place] = search.items[child]
        place = child
    _sift_up(search, place, search.keys[size], search.items[size])


@step
def _find_path(
    matching: Matching, arcs: Arcs, start: Ints, search: Search, source: int
) -> tuple[int, int]:
    """Find the free column that is nearest to row `source`, and lower v on the nearer ones.

    Returns that column, or -1 if none can be reached, and the number of columns touched.
    """
    distance = search.distance
    v = matching.v
    i = source
    base = 0.0  # Row i's distance less its dual u.
    front = -np.inf  # The distance of the last column that was taken from the heap.
    end = -1  # The nearest free column so far.
    length = np.inf  # Its distance.
    size = touched = 0
    while True:
        for arc in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            j = arcs.col[arc]
            # Rounding must not take a distance below the front, or columns would reopen.
            new_distance = max(base + (arcs.cost[arc] - v[j]), front)
            if new_distance < min(distance[j], length):
                search.touched[touched] = j
                touched += distance[j] == np.inf
                distance[j] = new_distance
                search.via[j] = arc
                if matching.row[j] == FREE:
                    end = signed(j)
                    length = new_distance
                else:
                    prefetch_row(arcs, start, matching.row[j])
                    size += 1
                    _sift_up(search, size, new_distance, j)
        # A column is in the heap once for each time that its distance fell. Skip the old entries.
        while size > 0 and search.keys[1] > distance[search.items[1]]:
            _drop_top(search, size)
            size -= 1
        if size == 0 or search.keys[1] >= length:
            break
        front = search.keys[1]
        j = search.items[1]
        _drop_top(search, size)
        size -= 1
        i = signed(matching.row[j])
        base = front - (matching.cost[i] - v[j])
    for place in range(touched):
        j = search.touched[place]
        if end >= 0:
            v[j] -= max(length - distance[j], 0.0)
        distance[j] = np.inf
    return end, touched


@kernel
def augment(
    matching: Matching, arcs: Arcs, start: Ints, search: Search, free: Ids, budget: int
) -> int:
    """Match the rows of `free` in turn, until `budget` columns have been visited.

    Returns how many it has matched, or -1 if the arcs hold no perfect matching.
    """
    for place in range(len(free)):
        j, touched = _find_path(matching, arcs, start, search, signed(free[place]))
        if j < 0:
            return -1
        while True:  # Back along the path, each row takes the next column and gives up its own.
            arc = search.via[j]
            i = arcs.row[arc]
            matching.row[j] = i
            matching.cost[i] = arcs.cost[arc]
            matching.col[i], j = j, signed(matching.col[i])
            if i == free[place]:
                break
        budget -= touched
        if budget < 0:
            return place + 1
    return len(free)


@kernel
def find_unsettled(matching: Matching, arcs: Arcs, start: Ints, free: Ids) -> int:
    """List the rows whose column is not the cheapest of their arcs, and count them."""
    count = 0
    for i in range(len(matching.col)):
        held = matching.col[i]
        best = np.inf
        is_listed = False
        for arc in range(unsigned(start[i]), unsigned(start[i + 1])):
            best = min(best, arcs.cost[arc] - matching.v[arcs.col[arc]])
            is_listed |= arcs.col[arc] == held
        free[count] = i
        count += best < matching.cost[i] - matching.v[held] or not is_listed
    return count
