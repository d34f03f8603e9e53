"""Lists of arcs that are sorted by row."""

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .basis_tree import Arcs
from .jit import allocating_kernel, kernel, shared, unsigned
from .plans import filled

#: No row gets this many new arcs at once, so a merge to this width drops none.
ALL_ARCS = 64


@shared
def empty_arcs(count: int) -> Arcs:
    return Arcs(np.empty(count, np.uint32), np.empty(count, np.uint32), np.empty(count))


@shared
def leading_arcs(arcs: Arcs, count: int) -> Arcs:
    return Arcs(arcs.row[:count], arcs.col[:count], arcs.cost[:count])


@shared
def merge(new: Arcs, old: Arcs, m: int, width: int) -> Arcs:
    """Join two lists without repeats. The problem has m columns.

    A row keeps all of its new arcs, and then its old ones until it has `width`.
    """
    out = empty_arcs(len(new.row) + len(old.row))
    return leading_arcs(out, _merge_into(new, old, np.empty(m, np.uint32), width, out))


@kernel
def _merge_into(new: Arcs, old: Arcs, taken_by: Ids, width: int, out: Arcs) -> int:
    """`taken_by` gets for each column the last row with a new arc to it, plus one."""
    for j in range(len(taken_by)):
        taken_by[j] = 0
    new_arc = old_arc = count = 0
    while new_arc < len(new.row):
        i = new.row[new_arc]
        while old_arc < len(old.row) and old.row[old_arc] < i:
            out.row[count] = old.row[old_arc]
            out.col[count] = old.col[old_arc]
            out.cost[count] = old.cost[old_arc]
            count += 1
            old_arc += 1
        row_end = count + width
        while new_arc < len(new.row) and new.row[new_arc] == i:
            j = new.col[new_arc]
            out.row[count] = i
            out.col[count] = j
            out.cost[count] = new.cost[new_arc]
            taken_by[j] = i + 1
            count += 1
            new_arc += 1
        while old_arc < len(old.row) and old.row[old_arc] == i:
            j = old.col[old_arc]
            out.row[count] = i
            out.col[count] = j
            out.cost[count] = old.cost[old_arc]
            count += (count < row_end) & (taken_by[j] != i + 1)
            old_arc += 1
    for arc in range(old_arc, len(old.row)):
        out.row[count] = old.row[arc]
        out.col[count] = old.col[arc]
        out.cost[count] = old.cost[arc]
        count += 1
    return count


@shared
def row_offsets(pool: Arcs, n: int) -> Ints:
    """Index the arcs of n rows: row i has those from `offsets[i]` to `offsets[i + 1]`."""
    offsets = np.empty(n + 1, np.int64)
    _find_row_starts(pool.row, offsets)
    return offsets


@kernel
def _find_row_starts(row: Ids, offsets: Ints) -> None:
    arc = 0
    for i in range(len(offsets)):
        while arc < len(row) and row[arc] < i:
            arc += 1
        offsets[i] = arc


@shared
def violated_arcs(arcs: Arcs, u: Floats, v: Floats) -> Arcs:
    """Keep the arcs that their exact cost shows to be violated. A scan may round differently."""
    out = empty_arcs(len(arcs.row))
    return leading_arcs(out, _copy_violated(arcs, u, v, out))


@kernel
def _copy_violated(arcs: Arcs, u: Floats, v: Floats, out: Arcs) -> int:
    count = 0
    for arc in range(len(arcs.row)):
        out.row[count] = arcs.row[arc]
        out.col[count] = arcs.col[arc]
        out.cost[count] = arcs.cost[arc]
        count += arcs.cost[arc] - v[arcs.col[arc]] < u[arcs.row[arc]]
    return count


@allocating_kernel
def transposed_arcs(arcs: Arcs, m: int) -> Arcs:
    """Turn the m columns into rows, by a counting sort."""
    out = empty_arcs(len(arcs.row))
    ends = filled(m + 1, 0)
    for j in arcs.col:
        ends[j + 1] += 1
    for j in range(m):
        ends[j + 1] += ends[j]
    for arc in range(len(arcs.row)):
        place = ends[arcs.col[arc]]
        ends[arcs.col[arc]] += 1
        out.row[place] = arcs.col[arc]
        out.col[place] = arcs.row[arc]
        out.cost[place] = arcs.cost[arc]
    return out


@allocating_kernel
def rows_with_arcs(row: Ids, most: int) -> Ids:
    """List the rows that occur in the ascending `row`, but no more than `most` times."""
    rows = np.empty(len(row), np.uint32)
    count = first = 0
    for arc in range(len(row)):
        if arc + 1 == len(row) or row[arc + 1] != row[arc]:
            rows[count] = row[arc]
            count += arc - first < most
            first = arc + 1
    return rows[:count]


@kernel
def spread_rows(
    col: Ids,
    start: Ints,
    gibbs: Floats,
    supply: Floats,
    scaling: Floats,
    flow: Floats,
    received: Floats,
) -> None:
    """Take the row step of Sinkhorn's iteration, on a list of arcs.

    Each row shares its supply among its arcs in proportion to `gibbs[arc] * scaling[col[arc]]`.
    Those shares are written to `flow`, and added to their columns in `received`.
    """
    for i in range(len(supply)):
        first = unsigned(start[i])
        stop = unsigned(start[i + 1])
        row_sum = 0.0
        for arc in range(first, stop):
            flow[arc] = gibbs[arc] * scaling[col[arc]]
            row_sum += flow[arc]
        share = supply[i] / row_sum
        for arc in range(first, stop):
            flow[arc] *= share
            received[col[arc]] += flow[arc]
