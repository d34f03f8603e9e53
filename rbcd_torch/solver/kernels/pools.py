"""Arcs that are kept by row."""

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, unsigned
from .tree import Arcs


@kernel
def merge(new: Arcs, old: Arcs, taken_by: Ids, width: int, out: Arcs) -> int:
    """Join two lists that are sorted by row, without repeats. Returns the number of arcs.

    A row keeps all of its new arcs, and then its old ones until it has `width`. `taken_by` is
    work space for each column, and begins as zeros.
    """
    a = b = count = 0
    while a < len(new.row):
        i = new.row[a]
        while b < len(old.row) and old.row[b] < i:
            out.row[count], out.col[count], out.cost[count] = old.row[b], old.col[b], old.cost[b]
            count, b = count + 1, b + 1
        full = count + width
        while a < len(new.row) and new.row[a] == i:
            out.row[count], out.col[count], out.cost[count] = i, new.col[a], new.cost[a]
            taken_by[new.col[a]] = i + 1
            count, a = count + 1, a + 1
        while b < len(old.row) and old.row[b] == i:
            out.row[count], out.col[count], out.cost[count] = i, old.col[b], old.cost[b]
            count, b = count + ((count < full) & (taken_by[old.col[b]] != i + 1)), b + 1
    for rest in range(b, len(old.row)):
        out.row[count], out.col[count] = old.row[rest], old.col[rest]
        out.cost[count] = old.cost[rest]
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
    """Share each row's supply among its arcs as `gibbs * scaling`, and add that to `received`."""
    for i in range(len(supply)):
        first, stop, whole = unsigned(start[i]), unsigned(start[i + 1]), 0.0
        for arc in range(first, stop):
            flow[arc] = gibbs[arc] * scaling[col[arc]]
            whole += flow[arc]
        share = supply[i] / whole
        for arc in range(first, stop):
            flow[arc] *= share
            received[col[arc]] += flow[arc]
