"""Pivots that shift the potentials at once, for trees in which a pivot moves few nodes.

An assignment's tree is such a one: most of its pivots move no flow, and rehang a small subtree.
Each makes one more arc improve, so that `simplex.pivot` would need a pass over all arcs for every
pivot of that sequence. `simplex.py` names the parts of a pivot.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Ids
from .basis_tree import Arcs, Tree, derive_potentials
from .jit import kernel, shared, step, unsigned
from .plans import add_exactly
from .simplex import NO_LIMIT, find_entering, push


class Thread(NamedTuple):
    """The thread index links the nodes in preorder, in a ring through the root.

    So a node's subtree is the node and the deeper ones that follow it. While the thread is in use,
    the tree's `size` and `order` are stale.
    """

    after: Ids
    before: Ids
    depth: Ids


@shared
def empty_thread(tree: Tree) -> Thread:
    links = np.empty((3, len(tree.parent)), np.uint32)
    return Thread(links[0], links[1], links[2])


@step
def _link(thread: Thread, first: int, second: int) -> None:
    thread.after[first] = second
    thread.before[second] = first


@step
def _build_thread(tree: Tree, thread: Thread) -> None:
    root = unsigned(len(tree.order))
    _link(thread, root, root)
    thread.depth[root] = 0
    for node in tree.order:
        above = tree.parent[node]
        _link(thread, node, thread.after[above])
        _link(thread, above, node)
        thread.depth[node] = thread.depth[above] + 1


@step
def _restore_tree(tree: Tree, thread: Thread) -> None:
    """Renew the tree's order, sizes and potentials from the thread."""
    node = unsigned(len(tree.order))
    tree.size[node] = 1
    for place in range(len(tree.order)):
        node = unsigned(thread.after[node])
        tree.order[place] = node
        tree.size[node] = 1
    for place in range(len(tree.order) - 1, -1, -1):
        node = unsigned(tree.order[unsigned(place)])
        tree.size[tree.parent[node]] += tree.size[node]
    derive_potentials(tree)


@step
def _find_leaving_by_depth(
    tree: Tree, thread: Thread, i: int, j: int
) -> tuple[int, bool, int, int]:
    """Give what `simplex.find_leaving` gives, and then the apex, which holds only if flow moves."""
    n = unsigned(tree.n)
    root = unsigned(len(tree.order))
    cut_i = cut_j = root
    room_i = room_j = NO_LIMIT
    while i != j and room_i > 0:
        if thread.depth[i] >= thread.depth[j]:
            above = unsigned(tree.parent[i])
            if (i < n or above == root) and tree.flow[i] < room_i:
                cut_i = i
                room_i = tree.flow[i]
            i = above
        else:
            above = unsigned(tree.parent[j])
            if j >= n and above != root and tree.flow[j] <= room_j:
                cut_j = j
                room_j = tree.flow[j]
            j = above
    if room_i < room_j:
        return cut_i, True, room_i, i
    return cut_j, False, room_j, i


@step
def _rehang(
    tree: Tree, thread: Thread, node: int, cut: int, onto: int, flow: int, signed_cost: float
) -> int:
    """Turn the subtree of `cut` over, to hang by `node` below `onto`. Returns its size.

    The subtree is threaded anew. Each node on the path from `node` up to `cut` brings along its old
    subtree, less that of the previous node on the path, which has already moved.
    """
    after, _, depth = thread
    no_node = unsigned(len(tree.parent))
    shift, shift_residue = add_exactly(tree.potential[onto], tree.residue[onto], signed_cost, 0.0)
    shift, shift_residue = add_exactly(
        shift, shift_residue, -tree.potential[node], -tree.residue[node]
    )
    before_cut = unsigned(thread.before[cut])
    new_parent = onto
    head = node  # The first node of the subtree's new thread.
    tail = no_node  # The last one so far.
    previous = no_node  # The previous node on the path.
    after_previous = no_node  # What followed its old subtree in the old thread.
    size = 0
    while True:
        old_depth = depth[node]
        depth_change = depth[onto] + 1 - old_depth
        if tail != no_node:
            _link(thread, tail, node)
        member = node
        while True:
            depth[member] += depth_change
            tree.potential[member], tree.residue[member] = add_exactly(
                tree.potential[member], tree.residue[member], shift, shift_residue
            )
            size += 1
            tail = member
            member = unsigned(after[member])
            if member == previous:
                member = after_previous
                if depth[member] > old_depth:
                    _link(thread, tail, member)
            if depth[member] <= old_depth:
                break
        after_previous = member
        previous = node
        old_parent = unsigned(tree.parent[node])
        tree.parent[node] = onto
        tree.flow[node], flow = flow, tree.flow[node]
        tree.signed_cost[node], signed_cost = signed_cost, -tree.signed_cost[node]
        if node == cut:
            break
        onto = node
        node = old_parent
    _link(thread, before_cut, after_previous)
    _link(thread, tail, after[new_parent])
    _link(thread, new_parent, head)
    return size


@kernel
def pivot_eagerly(
    tree: Tree, thread: Thread, arcs: Arcs, start: int, block: int, budget: int
) -> int:
    """Pivot until no arc improves, or until about `budget` arcs and nodes have been visited.

    The potentials are exact before and after. Returns the arc to go on from, or -1 at the optimum.
    """
    count = len(arcs.row)
    priced = 0  # The number of arcs that have been priced since the last pivot.
    has_thread = False
    while priced < count and (budget > 0 or priced > 0):
        stop = min(start + block, count)
        arc = find_entering(tree, arcs, start, stop, 1.0)
        priced += stop - start
        start = stop if stop < count else 0
        if arc < 0:
            continue
        if not has_thread:
            _build_thread(tree, thread)
            has_thread = True
        i = unsigned(arcs.row[arc])
        j = unsigned(tree.n + arcs.col[arc])
        cost = arcs.cost[arc]
        cut, on_i, amount, apex = _find_leaving_by_depth(tree, thread, i, j)
        if amount > 0:
            push(tree, i, apex, -amount, 0)
            push(tree, j, apex, amount, 0)
        node, onto = (i, j) if on_i else (j, i)
        signed_cost = cost if on_i else -cost
        budget -= priced + thread.depth[i]
        moved_size = _rehang(tree, thread, node, cut, onto, amount, signed_cost)
        budget -= moved_size
        priced = 0
    if has_thread:
        _restore_tree(tree, thread)
    return start if priced < count else -1
