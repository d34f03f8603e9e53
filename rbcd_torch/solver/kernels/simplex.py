"""The primal network simplex on a list of arcs. `basis_tree.py` states the invariants.

A pivot brings in an arc from the row node i to the column node j. With the tree's paths from i and
from j up to their nearest common ancestor, the *apex*, it forms a cycle. Flow moves round that
cycle until an arc is empty, and that arc leaves. The node below it is `cut`. The subtree of `cut`
holds one end of the entering arc, `node`, and is hung by it below the other end, `onto`.

A pivot shifts the potentials of that whole subtree, which is up to a hundred times larger than the
cycle. So pivots here touch the cycle alone, and the potentials are refreshed now and then. Stale
ones only suggest an arc: the sum around its cycle decides.
"""

import numpy as np

from ..._common.arrays import Floats, Ids
from .basis_tree import Arcs, Tree, derive_potentials, slack
from .jit import allocating_kernel, kernel, routine, signed, step, unsigned
from .plans import Plan
from .tolerances import EPSILON, PRICING_NOISE, ROUGH_SLACK_FACTOR

#: The room on an arc whose flow the pivot raises.
NO_LIMIT = 2**63 - 1


@step
def find_entering(tree: Tree, arcs: Arcs, start: int, stop: int, factor: float) -> int:
    """Find the arc of least reduced cost from `start` to `stop`.

    Gives -1 unless that is negative by more than `factor` times the slack of the arc's ends.
    """
    potential = tree.potential
    n = unsigned(tree.n)
    best = 0.0
    entering = -1
    for arc in range(unsigned(start), unsigned(stop)):
        i = unsigned(arcs.row[arc])
        j = n + arcs.col[arc]
        reduced = arcs.cost[arc] + potential[j] - potential[i]
        # Half of the tree's own arcs come out below zero, so a plain test would mispredict.
        is_better = reduced < best - PRICING_NOISE * abs(potential[i])
        if is_better and reduced < -factor * (slack(tree, i) + slack(tree, j)):
            best = reduced
            entering = signed(arc)
    return entering


@step
def close_cycle(tree: Tree, i: int, j: int, cost: float) -> tuple[int, float, int]:
    """Give the apex, the reduced cost and the length of the cycle of an arc with this `cost`.

    The reduced cost is zero if rounding hides its sign.
    """
    partial_sums = 0.0  # The rounding is proportional to their absolute values.
    length = 0
    while i != j:
        # The node with the smaller subtree cannot be the apex, so it climbs. Both parents are read
        # beforehand, so that the choice needs no branch.
        on_i = tree.size[i] < tree.size[j]
        cost_i = tree.signed_cost[i]
        cost_j = tree.signed_cost[j]
        above_i = unsigned(tree.parent[i])
        above_j = unsigned(tree.parent[j])
        cost += -cost_i if on_i else cost_j
        i = above_i if on_i else i
        j = j if on_i else above_j
        partial_sums += abs(cost)
        length += 1
    reduced = cost if abs(cost) > EPSILON * partial_sums else 0.0
    return i, reduced, length


@step
def find_leaving(tree: Tree, i: int, j: int, apex: int) -> tuple[int, bool, int]:
    """Find the last arc to block the cycle that runs apex, i, j, apex.

    Returns the node below it, whether that is on i's side, and the flow that can move.
    """
    n = unsigned(tree.n)
    root = unsigned(len(tree.order))
    cut_i = cut_j = root
    room_i = room_j = NO_LIMIT
    while i != apex and room_i > 0:
        above = unsigned(tree.parent[i])
        room = tree.flow[i] if (i < n) | (above == root) else NO_LIMIT
        cut_i = i if room < room_i else cut_i
        room_i = min(room, room_i)
        i = above
    while j != apex and room_i > 0:
        above = unsigned(tree.parent[j])
        room = tree.flow[j] if (j >= n) & (above != root) else NO_LIMIT
        cut_j = j if room <= room_j else cut_j
        room_j = min(room, room_j)
        j = above
    if room_i < room_j:
        return cut_i, True, room_i
    return cut_j, False, room_j


@step
def push(tree: Tree, node: int, stop: int, amount: int, growth: int) -> None:
    """Send `amount` up from `node` to `stop`, and add `growth` to each size on the way."""
    while node != stop:
        tree.flow[node] += amount if node < unsigned(tree.n) else -amount
        tree.size[node] += growth
        node = unsigned(tree.parent[node])


@step
def exchange(
    tree: Tree, node: int, cut: int, onto: int, apex: int, amount: int, flow: int, cost: float
) -> None:
    """Send `amount` up from `node` and down to `onto`, and rehang the subtree of `cut`.

    That subtree is turned over to hang by `node`, below `onto`, on an arc with this `flow` and
    `cost`. The potentials and `order` become stale.
    """
    n = unsigned(tree.n)
    moved_size = signed(tree.size[cut])
    push(tree, onto, apex, -amount, moved_size)
    push(tree, unsigned(tree.parent[cut]), apex, amount, -moved_size)
    signed_cost = cost if node < n else -cost
    child_size = 0  # The old size of the previous node on the path.
    while True:
        old_parent = unsigned(tree.parent[node])
        old_flow = tree.flow[node]
        tree.parent[node] = onto
        tree.flow[node] = flow
        tree.signed_cost[node], signed_cost = signed_cost, -tree.signed_cost[node]
        old_size = signed(tree.size[node])
        tree.size[node] = moved_size - child_size
        if node == cut:
            return
        child_size = old_size
        flow = old_flow + (amount if node < n else -amount)
        onto = node
        node = old_parent


@step
def reorder(tree: Tree, old_order: Ids, stamp: int) -> None:
    """Restore `order`, which is mostly still right, and derive the potentials in plain float64.

    `old_order` is work space. No node may have `stamp` as its mark yet; each gets it when placed.
    """
    nodes = len(old_order)
    for place in range(nodes):
        old_order[place] = tree.order[place]
    tree.mark[nodes] = stamp
    count = unsigned(0)
    for first in old_order:
        node = unsigned(first)
        path_start = unsigned(nodes)
        while tree.mark[node] != stamp:  # The free end of `order` holds the unplaced ancestors.
            path_start -= unsigned(1)
            tree.order[path_start] = node
            tree.mark[node] = stamp
            node = unsigned(tree.parent[node])
        for place in range(path_start, unsigned(nodes)):
            child = tree.order[place]
            tree.order[count] = child
            tree.potential[child] = tree.potential[node] + tree.signed_cost[child]
            node = unsigned(child)
            count += unsigned(1)


@kernel
def pivot(
    tree: Tree, old_order: Ids, arcs: Arcs, start: int, block: int, least_pivots: int, budget: int
) -> tuple[int, bool]:
    """Pivot until no arc improves, or until about `budget` arcs and nodes have been visited.

    Each entering arc is the best of a `block` of arcs, and the first block begins at `start`. It
    also stops if the last few refreshes have served fewer than `least_pivots` each. The potentials
    are exact before and after. Returns the arc to go on from, or -1 at the optimum, and whether
    pivots were that few. `old_order` is work space, as long as the tree's order.
    """
    count = len(arcs.row)
    nodes = len(tree.order)
    for node in range(nodes + 1):
        tree.mark[node] = 0
    is_exact = True  # Whether the last refresh was in twice float64's precision.
    stamp = 0
    spare_pivots = 0  # By how many pivots the last few refreshes have exceeded `least_pivots`.
    while True:
        # Pivot for one pass over the arcs, or until the cycles that stale potentials suggested in
        # vain are together half as long as the tree.
        priced = walked = walked_in_vain = pivots = 0
        while priced < count and (2 * walked_in_vain < nodes or pivots == 0):
            stop = min(start + block, count)
            arc = find_entering(tree, arcs, start, stop, 1.0 if is_exact else ROUGH_SLACK_FACTOR)
            priced += stop - start
            start = stop if stop < count else 0
            if arc < 0:
                continue
            i = unsigned(arcs.row[arc])
            j = unsigned(tree.n + arcs.col[arc])
            cost = arcs.cost[arc]
            apex, reduced, length = close_cycle(tree, i, j, cost)
            walked += length
            if reduced < 0 or (is_exact and pivots == 0):  # Fresh, exact potentials need no check.
                cut, on_i, amount = find_leaving(tree, i, j, apex)
                node, onto = (i, j) if on_i else (j, i)
                sent = -amount if on_i else amount
                exchange(tree, node, cut, onto, apex, sent, amount, cost)
                pivots += 1
            else:
                walked_in_vain += length

        # Refresh the potentials: exactly if the optimum is near, or if this call ends.
        if pivots:
            stamp += 1
            reorder(tree, old_order, stamp)
        elif is_exact:
            return -1, False
        budget -= priced + 4 * walked + nodes
        spare_pivots = min(spare_pivots + pivots - least_pivots, 8 * least_pivots)
        must_stop = budget < 0 or spare_pivots < 0
        is_exact = pivots < 3 or must_stop
        if is_exact:
            derive_potentials(tree)
        if must_stop:
            return start, spare_pivots < 0


@step
def _top_of(tree: Tree, node: int) -> int:
    """Give the column by which the part of `node` hangs from the root."""
    while tree.parent[node] != len(tree.order):
        node = unsigned(tree.parent[node])
    return node


@routine
def _absorb_arc(tree: Tree, i: int, j: int, flow: int, cost: float) -> None:
    apex, reduced, _ = close_cycle(tree, i, j, cost)
    if apex == len(tree.order):  # The arc joins two parts.
        exchange(tree, i, _top_of(tree, i), j, apex, 0, flow, cost)
        return
    sign = 1 if reduced < 0 else -1  # Whether the new arc gains flow or loses it.
    if sign < 0:
        i, j = j, i
    cut, on_i, amount = find_leaving(tree, i, j, apex)
    if sign < 0 and flow <= amount:  # The new arc is the first to become empty.
        push(tree, i, apex, -flow, 0)
        push(tree, j, apex, flow, 0)
    else:
        node, onto = (i, j) if on_i else (j, i)
        sent = -amount if on_i else amount
        exchange(tree, node, cut, onto, apex, sent, flow + sign * amount, cost)


@allocating_kernel
def absorb(tree: Tree, plan: Plan, cost: Floats, only_missing: bool) -> int:
    """Add a plan's arcs to the tree, or only those that it lacks, and count them.

    Where one closes a cycle, flow moves round it until an arc is empty, in the direction that does
    not raise the cost. Only the tree's parents, sizes, flows and costs stay valid, so build a new
    tree from its arcs.
    """
    n = unsigned(tree.n)
    added = np.empty(len(cost), np.uint32)
    count = 0
    for arc in range(len(cost)):
        i = unsigned(plan.row[arc])
        j = n + plan.col[arc]
        added[count] = arc
        count += not only_missing or (tree.parent[i] != j and tree.parent[j] != i)
    for place in range(count):
        arc = added[place]
        _absorb_arc(tree, unsigned(plan.row[arc]), n + plan.col[arc], plan.mass[arc], cost[arc])
    return count


@kernel
def count_improving(tree: Tree, arcs: Arcs) -> int:
    """Count the arcs that are worth a pivot."""
    count = 0
    for arc in range(len(arcs.row)):
        i = unsigned(arcs.row[arc])
        j = unsigned(tree.n + arcs.col[arc])
        reduced = arcs.cost[arc] + tree.potential[j] - tree.potential[i]
        count += reduced < -slack(tree, i) - slack(tree, j)
    return count
