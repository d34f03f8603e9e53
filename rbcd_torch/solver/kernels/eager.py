"""Pivots that shift the potentials at once, for trees in which a pivot moves few nodes.

An assignment's tree is such a one: most of its pivots move no flow, and rehang a twig. Each makes
the next arc improve, so that `simplex.pivot` would need a pass over all arcs for every link of
that chain.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Ids
from .jit import kernel, step, unsigned
from .plans import add_exactly
from .simplex import NO_LIMIT, find_entering, push
from .tree import Arcs, Tree, derive_potentials


class Thread(NamedTuple):
    """The thread index links the nodes in preorder. Meanwhile the sizes and order are stale."""

    after: Ids
    before: Ids
    depth: Ids


def empty_thread(tree: Tree) -> Thread:
    links = np.empty((3, len(tree.parent)), np.uint32)
    return Thread(links[0], links[1], links[2])


@step
def _link(thread: Thread, first: int, second: int) -> None:
    thread.after[first], thread.before[second] = second, first


@step
def _enter(tree: Tree, thread: Thread) -> None:
    root = unsigned(len(tree.order))
    _link(thread, root, root)
    thread.depth[root] = 0
    for node in tree.order:
        above = tree.parent[node]
        _link(thread, node, thread.after[above])
        _link(thread, above, node)
        thread.depth[node] = thread.depth[above] + 1


@step
def _leave(tree: Tree, thread: Thread) -> None:
    node = unsigned(len(tree.order))
    tree.size[node] = 1
    for at in range(len(tree.order)):
        node = unsigned(thread.after[node])
        tree.order[at], tree.size[node] = node, 1
    for at in range(len(tree.order) - 1, -1, -1):
        node = unsigned(tree.order[unsigned(at)])
        tree.size[tree.parent[node]] += tree.size[node]
    derive_potentials(tree)


@step
def _blocking(tree: Tree, thread: Thread, i: int, j: int) -> tuple[int, bool, int, int]:
    """Find the leaving arc as `simplex.find_leaving` does, and the apex if some flow can move."""
    n, root = unsigned(tree.n), unsigned(len(tree.order))
    on_i = on_j = root
    room_i = room_j = NO_LIMIT
    while i != j and room_i > 0:
        if thread.depth[i] >= thread.depth[j]:
            above = unsigned(tree.parent[i])
            if (i < n or above == root) and tree.flow[i] < room_i:
                on_i, room_i = i, tree.flow[i]
            i = above
        else:
            above = unsigned(tree.parent[j])
            if j >= n and above != root and tree.flow[j] <= room_j:
                on_j, room_j = j, tree.flow[j]
            j = above
    if room_i < room_j:
        return on_i, True, room_i, i
    return on_j, False, room_j, i


@step
def _rehang(
    tree: Tree, thread: Thread, node: int, cut: int, onto: int, flow: int, signed_cost: float
) -> int:
    """Turn the subtree of `cut` over, to hang by `node` below `onto`. Returns its size.

    Each node on the path up to `cut` brings along its old subtree, less the part that has moved.
    """
    after, depth, none = thread.after, thread.depth, unsigned(len(tree.parent))
    high, low = add_exactly(tree.potential[onto], tree.residue[onto], signed_cost, 0.0)
    high, low = add_exactly(high, low, -tree.potential[node], -tree.residue[node])
    ahead, anchor, head, size = unsigned(thread.before[cut]), onto, node, 0
    tail = beyond = moved = none
    while True:
        level, walker = depth[node], node
        deeper = depth[onto] + 1 - level
        if tail != none:
            _link(thread, tail, node)
        while True:
            depth[walker] += deeper
            tree.potential[walker], tree.residue[walker] = add_exactly(
                tree.potential[walker], tree.residue[walker], high, low
            )
            tail, walker, size = walker, unsigned(after[walker]), size + 1
            if walker == moved:
                walker = beyond
                if depth[walker] > level:
                    _link(thread, tail, walker)
            if depth[walker] <= level:
                break
        beyond, moved, above = walker, node, unsigned(tree.parent[node])
        tree.parent[node], onto = onto, node
        tree.flow[node], flow = flow, tree.flow[node]
        tree.signed_cost[node], signed_cost = signed_cost, -tree.signed_cost[node]
        if node == cut:
            break
        node = above
    _link(thread, ahead, beyond)
    _link(thread, tail, after[anchor])
    _link(thread, anchor, head)
    return size


@kernel
def pivot_eagerly(
    tree: Tree, thread: Thread, arcs: Arcs, start: int, block: int, budget: int
) -> int:
    """Pivot until no arc improves, or until about `budget` arcs and nodes have been visited.

    The potentials are exact before and after. Returns the arc to go on from, or -1 at the optimum.
    """
    count, seen, entered = len(arcs.row), 0, False
    while seen < count and (budget > 0 or seen > 0):
        stop = min(start + block, count)
        arc = find_entering(tree, arcs, start, stop, 1.0)
        seen, start = seen + stop - start, stop if stop < count else 0
        if arc < 0:
            continue
        if not entered:
            _enter(tree, thread)
            entered = True
        i, j, cost = unsigned(arcs.row[arc]), unsigned(tree.n + arcs.col[arc]), arcs.cost[arc]
        cut, on_i, amount, apex = _blocking(tree, thread, i, j)
        if amount > 0:
            push(tree, i, apex, -amount, 0)
            push(tree, j, apex, amount, 0)
        node, onto, signed_cost = (i, j, cost) if on_i else (j, i, -cost)
        budget -= (
            seen + thread.depth[i] + _rehang(tree, thread, node, cut, onto, amount, signed_cost)
        )
        seen = 0
    if entered:
        _leave(tree, thread)
    return start if seen < count else -1
