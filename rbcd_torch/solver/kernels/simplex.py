"""The primal network simplex on a list of arcs. `tree.py` states the invariants."""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids
from .forest import push
from .jit import kernel, signed, step
from .tree import Tree, add_exactly, link, slack


class Arcs(NamedTuple):
    row: Ids
    col: Ids
    cost: Floats


@step
def _find_entering(tree: Tree, arcs: Arcs, start: int, block: int) -> tuple[int, int, int]:
    """The best arc of the first block with an improving one, or -1; where to go on; the work."""
    potential, count, n = tree.potential, len(arcs.row), np.uint32(tree.n)
    best, entering, seen = 0.0, -1, 0
    while entering < 0 and seen < count:
        stop = min(start + block, count)
        for arc in range(np.uint64(start), np.uint64(stop)):
            i, j = arcs.row[arc], n + arcs.col[arc]
            reduced = arcs.cost[arc] + potential[j] - potential[i]
            if reduced < best and reduced < -slack(tree, signed(i)) - slack(tree, signed(j)):
                best, entering = reduced, signed(arc)
        seen += stop - start
        start = stop if stop < count else 0
    return entering, start, seen


@step
def _find_leaving(tree: Tree, i: int, j: int) -> tuple[int, bool, int, int]:
    """The last arc to block the cycle that runs apex, i, j, apex.

    Returns the node below it, whether that is on i's side, the flow that can move, and the apex
    (which is only reached if some flow can).
    """
    root = len(tree.parent) - 1
    on_i = on_j = -1
    room_i = room_j = 2**63 - 1
    while i != j:
        if tree.depth[i] >= tree.depth[j]:
            above = signed(tree.parent[i])
            if (i < tree.n or above == root) and tree.flow[i] < room_i:
                on_i, room_i = i, tree.flow[i]
                if room_i == 0:
                    break
            i = above
        else:
            above = signed(tree.parent[j])
            if j >= tree.n and above != root and tree.flow[j] <= room_j:
                on_j, room_j = j, tree.flow[j]
            j = above
    if room_i < room_j:
        return on_i, True, room_i, i
    return on_j, False, room_j, i


@step
def _rehang(
    tree: Tree, node: int, cut: int, onto: int, flow: int, cost: float, high: float, low: float
) -> int:
    """Detach the subtree of `cut`, turn it over to hang by `node`, and attach it below `onto`.

    Its potentials rise by `high + low`. The path from `node` up to `cut` is reversed; each node
    on it brings along its old subtree, less the part that has moved already. Returns the size.
    """
    after, depth = tree.after, tree.depth
    ahead, anchor = signed(tree.before[cut]), onto
    head, tail, beyond, moved, size = node, -1, -1, -1, 0
    new_depth = signed(depth[onto]) + 1
    while True:
        level = signed(depth[node])
        if tail >= 0:
            link(tree, tail, node)
        walker = node
        while True:
            depth[walker] += new_depth - level
            tree.potential[walker], tree.residue[walker] = add_exactly(
                tree.potential[walker], tree.residue[walker], high, low
            )
            size += 1
            tail, walker = walker, signed(after[walker])
            if walker == moved:
                walker = beyond
                if depth[walker] > level:
                    link(tree, tail, walker)
            if depth[walker] <= level:
                break
        beyond, moved, above = walker, node, signed(tree.parent[node])
        tree.parent[node], onto = onto, node
        tree.flow[node], flow = flow, tree.flow[node]
        tree.cost[node], cost = cost, tree.cost[node]
        if node == cut:
            break
        node, new_depth = above, new_depth + 1
    link(tree, ahead, beyond)
    link(tree, tail, signed(after[anchor]))
    link(tree, anchor, head)
    return size


@kernel
def pivot(tree: Tree, arcs: Arcs, start: int, block: int, budget: int) -> tuple[int, int]:
    """Pivot until no arc improves, or until about `budget` arcs and nodes have been visited.

    Returns the number of pivots, and the arc to start from next time, or -1 at the optimum.
    """
    pivots = 0
    while budget > 0:
        arc, start, seen = _find_entering(tree, arcs, start, block)
        if arc < 0:
            return pivots, -1
        i, j, cost = signed(arcs.row[arc]), tree.n + arcs.col[arc], arcs.cost[arc]
        cut, on_row_side, amount, apex = _find_leaving(tree, i, j)
        if amount > 0:
            push(tree, i, apex, -amount)
            push(tree, j, apex, amount)
        high, low = add_exactly(tree.potential[j], tree.residue[j], cost, 0.0)
        high, low = add_exactly(high, low, -tree.potential[i], -tree.residue[i])
        budget -= seen + tree.depth[i] + tree.depth[j]
        if not on_row_side:
            i, j, high, low = j, i, -high, -low
        budget -= _rehang(tree, i, cut, j, amount, cost, high, low)
        pivots += 1
    return pivots, start


@kernel
def count_improving(tree: Tree, arcs: Arcs) -> int:
    count = 0
    for arc in range(len(arcs.row)):
        i, j = signed(arcs.row[arc]), tree.n + arcs.col[arc]
        reduced = arcs.cost[arc] + tree.potential[j] - tree.potential[i]
        count += reduced < -slack(tree, i) - slack(tree, j)
    return count


@kernel
def merge(new: Arcs, old: Arcs, m: int, width: int, out: Arcs) -> int:
    """Join two lists that are sorted by row, without repeats. Returns the number of arcs.

    A row keeps all of its new arcs, and then its old ones until it has `width`.
    """
    taken_by = np.zeros(m, np.int64)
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
