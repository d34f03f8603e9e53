"""Lists of arcs that are sorted by row."""

from ..._common.arrays import Floats, Ids, Ints
from .basis_tree import Arcs
from .jit import kernel, unsigned


@kernel
def merge(new: Arcs, old: Arcs, taken_by: Ids, width: int, out: Arcs) -> int:
    """Join two lists that are sorted by row, without repeats. Returns the number of arcs.

    A row keeps all of its new arcs, and then its old ones until it has `width`. `taken_by` is
    work space for each column, and begins as zeros.
    """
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


@kernel
def row_starts(row: Ids, start: Ints) -> None:
    """Find where each row's arcs begin, and then where the last one's end."""
    arc = 0
    for i in range(len(start)):
        while arc < len(row) and row[arc] < i:
            arc += 1
        start[i] = arc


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
