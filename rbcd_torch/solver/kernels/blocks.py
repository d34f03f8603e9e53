"""Sharing out the rows among compact blocks, and cutting out a block's subproblem."""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .basis_tree import Arcs
from .jit import allocating_kernel, kernel, routine, unsigned
from .plans import Plan, empty_plan
from .pools import empty_arcs, leading_arcs

#: The block of a row that no seed has reached yet.
_NO_BLOCK = np.uint32(2**32 - 1)


class Listed(NamedTuple):
    """The members of group k are `members[start[k] : start[k + 1]]`."""

    members: Ids
    start: Ints
    place: Ids  # Each member's number within its group.


class Subproblem(NamedTuple):
    """A block's plan, that plan's costs, its duals and its pool, in its own numbering."""

    rows: Ids  # These are the whole problem's numbers of its rows, and of its columns.
    cols: Ids
    plan: Plan
    cost: Floats
    v: Floats
    pool: Arcs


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


@allocating_kernel
def list_groups(group: Ids, count: int) -> Listed:
    """List the members of each of `count` groups, by a counting sort."""
    members = np.empty(len(group), np.uint32)
    start = np.empty(count + 1, np.int64)
    place = np.empty(len(group), np.uint32)
    for k in range(count + 1):
        start[k] = 0
    for member in range(len(group)):
        place[member] = start[group[member] + 1]
        start[group[member] + 1] += 1
    for k in range(count):
        start[k + 1] += start[k]
    for member in range(len(group)):
        members[start[group[member]] + place[member]] = member
    return Listed(members, start, place)


@allocating_kernel
def cut_out(
    k: int, rows: Listed, arcs: Listed, plan: Plan, cost: Floats, v: Floats, pool: Arcs, start: Ints
) -> Subproblem:
    """Cut out block k, given the `rows` of each block and its `arcs` in the plan.

    `start` indexes the pool by row.
    """
    own_rows = rows.members[rows.start[k] : rows.start[k + 1]]
    own_arcs = arcs.members[arcs.start[k] : arcs.start[k + 1]]
    own_plan = empty_plan(len(own_arcs))
    own_cost = np.empty(len(own_arcs))
    own_v = np.empty(len(own_arcs))
    cols = np.empty(len(own_arcs), np.uint32)
    # This is each column's number in the block. An entry counts only if `cols` points back to it.
    local = np.empty(len(v), np.uint32)
    width = 0
    for place in range(len(own_arcs)):
        arc = own_arcs[place]
        j = plan.col[arc]
        if local[j] >= width or cols[local[j]] != j:
            local[j] = width
            cols[width] = j
            own_v[width] = v[j]
            width += 1
        own_plan.row[place] = rows.place[plan.row[arc]]
        own_plan.col[place] = local[j]
        own_plan.mass[place] = plan.mass[arc]
        own_cost[place] = cost[arc]
    most_arcs = 0
    for i in own_rows:
        most_arcs += start[i + 1] - start[i]
    own_pool = empty_arcs(most_arcs)
    count = _arcs_inside(own_rows, cols[:width], local, pool, start, own_pool)
    inside = leading_arcs(own_pool, count)
    return Subproblem(own_rows, cols[:width], own_plan, own_cost, own_v[:width], inside)


@routine
def _arcs_inside(rows: Ids, cols: Ids, local: Ids, pool: Arcs, start: Ints, out: Arcs) -> int:
    count = 0
    for i in range(len(rows)):
        for arc in range(unsigned(start[rows[i]]), unsigned(start[rows[i] + 1])):
            j = pool.col[arc]
            if local[j] < len(cols) and cols[local[j]] == j:
                out.row[count] = i
                out.col[count] = local[j]
                out.cost[count] = pool.cost[arc]
                count += 1
    return count
