"""Shortest augmenting paths: the best perfect matching over a short list of arcs for each row.

Invariant: under `v`, each matched row's column is the cheapest of its arcs.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, signed, step, unsigned
from .tree import Arcs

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
    touched: Ids
    keys: Floats  # `keys` and `items` are a binary heap from position 1.
    items: Ids


def empty_search(n: int, arcs: int) -> Search:
    via, touched = np.empty((2, n + 1), np.uint32)
    return Search(
        np.full(n, np.inf), via, touched, np.empty(arcs + 2), np.empty(arcs + 2, np.uint32)
    )


@step
def _sift_up(search: Search, at: int, key: float, item: int) -> None:
    while at > 1 and key < search.keys[at >> 1]:
        search.keys[at], search.items[at] = search.keys[at >> 1], search.items[at >> 1]
        at >>= 1
    search.keys[at], search.items[at] = key, item


@step
def _drop_top(search: Search, size: int) -> None:
    at = 1
    while 2 * at < size:
        child = 2 * at + (search.keys[2 * at + 1] < search.keys[2 * at])
        search.keys[at], search.items[at] = search.keys[child], search.items[child]
        at = child
    _sift_up(search, at, search.keys[size], search.items[size])


@step
def _find_path(
    matching: Matching, arcs: Arcs, start: Ints, search: Search, source: int
) -> tuple[int, int]:
    """Find the nearest free column, and lower v on the nearer ones. Returns it and the work."""
    distance, v = search.distance, matching.v
    i, base, size, touched = source, 0.0, 0, 0
    end, length, reached = -1, np.inf, -np.inf
    while True:
        for arc in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            j = arcs.col[arc]
            # Rounding must not take a distance below the front, or columns would reopen.
            through = max(base + (arcs.cost[arc] - v[j]), reached)
            if through < min(distance[j], length):
                search.touched[touched] = j
                touched += distance[j] == np.inf
                distance[j], search.via[j] = through, arc
                if matching.row[j] == FREE:
                    end, length = signed(j), through
                else:
                    size += 1
                    _sift_up(search, size, through, j)
        while size > 0 and search.keys[1] > distance[search.items[1]]:
            _drop_top(search, size)
            size -= 1
        if size == 0 or search.keys[1] >= length:
            break
        reached, j = search.keys[1], search.items[1]
        _drop_top(search, size)
        size -= 1
        i = signed(matching.row[j])
        base = reached - (matching.cost[i] - v[j])
    for at in range(touched):
        j = search.touched[at]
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
    for at in range(len(free)):
        j, work = _find_path(matching, arcs, start, search, signed(free[at]))
        if j < 0:
            return -1
        while True:
            arc = search.via[j]
            i = arcs.row[arc]
            matching.row[j], matching.cost[i] = i, arcs.cost[arc]
            matching.col[i], j = j, signed(matching.col[i])
            if i == free[at]:
                break
        budget -= work
        if budget < 0:
            return at + 1
    return len(free)


@kernel
def find_unsettled(matching: Matching, arcs: Arcs, start: Ints, free: Ids) -> int:
    """List the rows whose column is not the cheapest of their arcs, and count them."""
    count = 0
    for i in range(len(matching.col)):
        best, held, listed = np.inf, matching.col[i], False
        for arc in range(unsigned(start[i]), unsigned(start[i + 1])):
            best = min(best, arcs.cost[arc] - matching.v[arcs.col[arc]])
            listed |= arcs.col[arc] == held
        free[count] = i
        count += best < matching.cost[i] - matching.v[held] or not listed
    return count
