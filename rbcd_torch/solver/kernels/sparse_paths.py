"""Shortest augmenting paths: the best perfect matching over a short list of arcs for each row.

Invariant: under `v`, each matched row's column is the cheapest of its arcs.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .basis_tree import Arcs
from .jit import kernel, signed, step, unsigned
from .lanes import prefetch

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
    distance = np.full(n, np.inf)
    via = np.empty(n + 1, np.uint32)
    touched = np.empty(n + 1, np.uint32)
    return Search(distance, via, touched, np.empty(arcs + 2), np.empty(arcs + 2, np.uint32))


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
    matching: Matching, arcs: Arcs, start: Ints, search: Search, source: int, most_touched: int
) -> tuple[int, int]:
    """Find the free column that is nearest to row `source`, and lower v on the nearer ones.

    Returns that column and the number of columns touched. The column is -1 if none can be reached,
    or if the search has touched more than `most_touched`.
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
        if touched > most_touched:
            end = -1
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


@step
def _flip_path(matching: Matching, arcs: Arcs, search: Search, j: int, source: int) -> None:
    """Go back from the free column j. Each row takes the column after it, and gives up its own."""
    while True:
        arc = search.via[j]
        i = arcs.row[arc]
        matching.row[j] = i
        matching.cost[i] = arcs.cost[arc]
        search.distance[j] = np.inf
        matching.col[i], j = j, signed(matching.col[i])
        if i == source:
            break


@kernel
def augment(
    matching: Matching,
    arcs: Arcs,
    start: Ints,
    search: Search,
    free: Ids,
    most_touched: int,
    budget: int,
) -> int:
    """Match the rows of `free` in turn, until `budget` columns have been touched.

    A row stays free if its search touches over `most_touched` columns. Returns how many rows it has
    tried, or -1 if the arcs hold no perfect matching.
    """
    for place in range(len(free)):
        source = signed(free[place])
        j, touched = _find_path(matching, arcs, start, search, source, most_touched)
        if j >= 0:
            _flip_path(matching, arcs, search, j, source)
        elif touched <= most_touched:
            return -1
        budget -= touched
        if budget < 0:
            return place + 1
    return len(free)


@step
def _grow_forest(
    matching: Matching, arcs: Arcs, start: Ints, search: Search, free: Ids, ends: Ids
) -> tuple[int, int, float]:
    """Search from all rows of `free` at once, and list the free columns in `ends`, nearest first.

    Returns the number of those that it has found, the number of columns touched, and the distance
    of the last column that it has taken from the heap.
    """
    distance = search.distance
    v = matching.v
    front = 0.0
    size = touched = found = sources = 0
    while found < len(ends):
        if sources < len(free):  # A source's best arc has the length zero.
            i = signed(free[sources])
            sources += 1
            base = -np.inf
            for arc in range(start[i], start[i + 1]):
                base = max(base, v[arcs.col[arc]] - arcs.cost[arc])
        elif size == 0:
            break
        else:
            key = search.keys[1]
            j = search.items[1]
            _drop_top(search, size)
            size -= 1
            if key > distance[j]:  # This is an old entry.
                continue
            front = key
            if matching.row[j] == FREE:
                ends[found] = j
                found += 1
                continue
            i = signed(matching.row[j])
            base = front - (matching.cost[i] - v[j])
        for arc in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            j = arcs.col[arc]
            new_distance = max(base + (arcs.cost[arc] - v[j]), front)
            if new_distance < distance[j]:
                search.touched[touched] = j
                touched += distance[j] == np.inf
                distance[j] = new_distance
                search.via[j] = arc
                prefetch_row(arcs, start, i if matching.row[j] == FREE else matching.row[j])
                size += 1
                _sift_up(search, size, new_distance, j)
    return found, touched, front


@kernel
def augment_together(
    matching: Matching, arcs: Arcs, start: Ints, search: Search, free: Ids, ends: Ids
) -> int:
    """Match some rows of `free` by one search from all of them, and count those.

    The search makes all of its paths tight, and those that share no column are flipped. It also
    lowers v on free columns, which needs equally many rows and columns. `ends` is work space, as
    long as `free`.
    """
    found, touched, front = _grow_forest(matching, arcs, start, search, free, ends)
    for j in search.touched[:touched]:
        matching.v[j] -= max(front - search.distance[j], 0.0)
    matched = 0
    for end in ends[:found]:
        j = signed(end)
        while search.distance[j] < np.inf:  # It is infinite on the paths that have been flipped.
            i = signed(arcs.row[search.via[j]])
            j = signed(matching.col[i])
            if matching.row[j] != i:  # So row i is free.
                _flip_path(matching, arcs, search, signed(end), i)
                matched += 1
                break
    for j in search.touched[:touched]:
        search.distance[j] = np.inf
    return matched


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
