"""Sharing out the rows among compact blocks, and cutting out a block's subproblem."""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Ids, Ints
from .basis_tree import Arcs
from .jit import kernel, unsigned

#: The block of a row that no seed has reached yet.
_NO_BLOCK = np.uint32(2**32 - 1)


class Listed(NamedTuple):
    """The members of group k are `members[start[k] : start[k + 1]]`."""

    members: Ids
    start: Ints


@kernel
def grow(pool: Arcs, start: Ints, partner: Ids, seeds: Ids, queue: Ids, block: Ids) -> None:
    """Give each row the `block` of the seed that reaches it first, breadth first.

    A row's neighbours are the partners of its columns in the pool, so this needs no coordinates.
    A row that no seed reaches joins the row before it. `queue` is work space for each row.
    """
    count = 0
    for i in range(len(block)):
        block[i] = _NO_BLOCK
    for k in range(len(seeds)):
        block[seeds[k]] = k
        queue[count] = seeds[k]
        count += 1
    visited = 0
    while visited < count:
        i = queue[visited]
        visited += 1
        for arc in range(unsigned(start[i]), unsigned(start[i + 1])):
            neighbour = partner[pool.col[arc]]
            if block[neighbour] == _NO_BLOCK:
                block[neighbour] = block[i]
                queue[count] = neighbour
                count += 1
    for i in range(len(block)):
        if block[i] == _NO_BLOCK:
            block[i] = block[i - 1] if i else 0


@kernel
def list_groups(group: Ids, out: Listed) -> None:
    """List the members of each group, by a counting sort. `out.start` begins as zeros."""
    for k in group:
        out.start[k] += 1
    for k in range(1, len(out.start)):
        out.start[k] += out.start[k - 1]
    for member in range(len(group) - 1, -1, -1):
        out.start[group[member]] -= 1
        out.members[out.start[group[member]]] = member


@kernel
def cut_out(
    rows: Ids, place: Ids, plan: Arcs, pool: Arcs, start: Ints, cols: Ids, local: Ids, out: Arcs
) -> tuple[int, int]:
    """Number a block's columns, renumber its `plan`, and write the pool's arcs inside it to `out`.

    `rows` are the block's, and `place` has each row's number within its block. `cols` gets the
    block's columns, and `local` each one's number among them. `local` may hold anything beforehand:
    an entry counts only if `cols` points back to it. Returns the numbers of columns and of arcs.
    """
    width = count = 0
    for arc in range(len(plan.row)):
        j = plan.col[arc]
        if local[j] >= width or cols[local[j]] != j:
            local[j] = width
            cols[width] = j
            width += 1
        plan.row[arc] = place[plan.row[arc]]
        plan.col[arc] = local[j]
    for i in range(len(rows)):
        for arc in range(unsigned(start[rows[i]]), unsigned(start[rows[i] + 1])):
            j = pool.col[arc]
            if local[j] < width and cols[local[j]] == j:
                out.row[count] = i
                out.col[count] = local[j]
                out.cost[count] = pool.cost[arc]
                count += 1
    return width, count
