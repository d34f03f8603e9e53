"""Sharing out the rows among compact blocks, and cutting out a block's subproblem."""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Ids, Ints
from .jit import kernel, unsigned
from .tree import Arcs

_NONE = np.uint32(2**32 - 1)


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
        block[i] = _NONE
    for at in range(len(seeds)):
        block[seeds[at]], queue[count], count = at, seeds[at], count + 1
    done = 0
    while done < count:
        i, done = queue[done], done + 1
        for arc in range(unsigned(start[i]), unsigned(start[i + 1])):
            other = partner[pool.col[arc]]
            if block[other] == _NONE:
                block[other], queue[count], count = block[i], other, count + 1
    for i in range(len(block)):
        if block[i] == _NONE:
            block[i] = block[i - 1] if i else 0


@kernel
def list_groups(group: Ids, out: Listed) -> None:
    """List the members of each group, by a counting sort. `out.start` begins as zeros."""
    for k in group:
        out.start[k] += 1
    for k in range(1, len(out.start)):
        out.start[k] += out.start[k - 1]
    for at in range(len(group) - 1, -1, -1):
        out.start[group[at]] -= 1
        out.members[out.start[group[at]]] = at


@kernel
def cut_out(
    rows: Ids, place: Ids, plan: Arcs, pool: Arcs, start: Ints, cols: Ids, local: Ids, out: Arcs
) -> tuple[int, int]:
    """Number a block's columns, renumber its `plan`, and write the pool's arcs inside it to `out`.

    `place` numbers the rows. `local` is work space for each column, and may hold anything: an entry
    counts only if `cols` points back to it. Returns the numbers of columns and of arcs.
    """
    width = count = 0
    for arc in range(len(plan.row)):
        j = plan.col[arc]
        if local[j] >= width or cols[local[j]] != j:
            local[j], cols[width], width = width, j, width + 1
        plan.row[arc], plan.col[arc] = place[plan.row[arc]], local[j]
    for at in range(len(rows)):
        for arc in range(unsigned(start[rows[at]]), unsigned(start[rows[at] + 1])):
            j = pool.col[arc]
            if local[j] < width and cols[local[j]] == j:
                out.row[count], out.col[count], out.cost[count] = at, local[j], pool.cost[arc]
                count += 1
    return width, count
