"""The primal network simplex on a list of arcs. `tree.py` states the invariants.

A pivot shifts the potentials of a whole subtree, which is up to a hundred times larger than its
cycle. So pivots here touch the cycle alone, and the potentials are refreshed now and then. Stale
ones only suggest an arc: the sum around its cycle decides.
"""

from ..._common.arrays import Ids, Ints
from .jit import kernel, signed, step, unsigned
from .tree import Arcs, Tree, derive_potentials, slack

NO_LIMIT = 2**63 - 1
_ROUGH_SLACK = 16.0  # Potentials in plain float64 need this many times the slack.


@step
def find_entering(tree: Tree, arcs: Arcs, start: int, stop: int, factor: float) -> int:
    """Find the most promising arc of a block, or give -1."""
    potential, n = tree.potential, unsigned(tree.n)
    best, entering = 0.0, -1
    for arc in range(unsigned(start), unsigned(stop)):
        i, j = unsigned(arcs.row[arc]), n + arcs.col[arc]
        reduced = arcs.cost[arc] + potential[j] - potential[i]
        # Half of the tree's own arcs come out below zero, so a plain test would mispredict.
        if reduced < best - 2.0**-48 * abs(potential[i]) and reduced < -factor * (
            slack(tree, i) + slack(tree, j)
        ):
            best, entering = reduced, signed(arc)
    return entering


@step
def close_cycle(tree: Tree, i: int, j: int, cost: float) -> tuple[int, float, int]:
    """Give a cycle's apex, reduced cost (zero if rounding hides its sign) and length."""
    blur, length = 0.0, 0
    while i != j:
        on_i = tree.size[i] < tree.size[j]
        cost_i, cost_j = tree.signed_cost[i], tree.signed_cost[j]
        above_i, above_j = unsigned(tree.parent[i]), unsigned(tree.parent[j])
        cost += -cost_i if on_i else cost_j
        i, j = above_i if on_i else i, j if on_i else above_j
        blur, length = blur + abs(cost), length + 1
    return i, cost if abs(cost) > 2.0**-52 * blur else 0.0, length


@step
def find_leaving(tree: Tree, i: int, j: int, apex: int) -> tuple[int, bool, int]:
    """Find the last arc to block the cycle that runs apex, i, j, apex.

    Returns the node below it, whether that is on i's side, and the flow that can move.
    """
    n, root = unsigned(tree.n), unsigned(len(tree.order))
    on_i = on_j = root
    room_i = room_j = NO_LIMIT
    while i != apex and room_i > 0:
        above = unsigned(tree.parent[i])
        room = tree.flow[i] if (i < n) | (above == root) else NO_LIMIT
        on_i, room_i, i = i if room < room_i else on_i, min(room, room_i), above
    while j != apex and room_i > 0:
        above = unsigned(tree.parent[j])
        room = tree.flow[j] if (j >= n) & (above != root) else NO_LIMIT
        on_j, room_j, j = j if room <= room_j else on_j, min(room, room_j), above
    if room_i < room_j:
        return on_i, True, room_i
    return on_j, False, room_j


@step
def push(tree: Tree, node: int, stop: int, amount: int, grown: int) -> None:
    """Send `amount` up from `node` to `stop`, along subtrees that gain `grown` nodes."""
    while node != stop:
        tree.flow[node] += amount if node < unsigned(tree.n) else -amount
        tree.size[node] += grown
        node = unsigned(tree.parent[node])


@step
def exchange(
    tree: Tree, node: int, cut: int, onto: int, apex: int, amount: int, flow: int, cost: float
) -> None:
    """Send `amount` up from `node` and down to `onto`. Then detach the subtree of `cut`, turn it
    over to hang by `node`, and attach it below `onto`, on an arc with this `flow` and `cost`.
    """
    n, moved, below = unsigned(tree.n), signed(tree.size[cut]), 0
    push(tree, onto, apex, -amount, moved)
    push(tree, unsigned(tree.parent[cut]), apex, amount, -moved)
    signed_cost = cost if node < n else -cost
    while True:
        above, old_flow = unsigned(tree.parent[node]), tree.flow[node]
        tree.parent[node], tree.flow[node] = onto, flow
        tree.signed_cost[node], signed_cost = signed_cost, -tree.signed_cost[node]
        tree.size[node], below = moved - below, signed(tree.size[node])
        if node == cut:
            return
        node, onto, flow = above, node, old_flow + (amount if node < n else -amount)


@step
def reorder(tree: Tree, old: Ids, stamp: int) -> None:
    """Restore `order`, which is mostly still right, and derive the potentials in plain float64."""
    for at in range(len(old)):
        old[at] = tree.order[at]
    tree.mark[len(old)], count = stamp, unsigned(0)
    for first in old:
        node, waiting = unsigned(first), unsigned(len(old))
        while tree.mark[node] != stamp:  # The free end of `order` holds the waiting ancestors.
            waiting -= unsigned(1)
            tree.order[waiting], tree.mark[node] = node, stamp
            node = unsigned(tree.parent[node])
        for at in range(waiting, unsigned(len(old))):
            child = tree.order[count] = tree.order[at]
            tree.potential[child] = tree.potential[node] + tree.signed_cost[child]
            node, count = unsigned(child), count + unsigned(1)


@kernel
def pivot(
    tree: Tree, old: Ids, arcs: Arcs, start: int, block: int, least: int, budget: int
) -> tuple[int, bool]:
    """Pivot until no arc improves, or until about `budget` arcs and nodes have been visited.

    It also stops if the last few refreshes have served fewer than `least` pivots each. The
    potentials are exact before and after. Returns the arc to go on from, or -1 at the optimum, and
    whether pivots were that few. `old` is work space, as long as the tree's order.
    """
    count, nodes = len(arcs.row), len(tree.order)
    for node in range(nodes + 1):
        tree.mark[node] = 0
    exact, stamp, credit = True, 0, 0
    while True:
        seen = walked = wasted = pivots = 0
        while seen < count and (2 * wasted < nodes or pivots == 0):
            stop = min(start + block, count)
            arc = find_entering(tree, arcs, start, stop, 1.0 if exact else _ROUGH_SLACK)
            seen, start = seen + stop - start, stop if stop < count else 0
            if arc < 0:
                continue
            i, j, cost = unsigned(arcs.row[arc]), unsigned(tree.n + arcs.col[arc]), arcs.cost[arc]
            apex, reduced, length = close_cycle(tree, i, j, cost)
            walked += length
            if reduced < 0 or (exact and pivots == 0):  # Fresh, exact potentials need no check.
                cut, on_i, amount = find_leaving(tree, i, j, apex)
                node, onto, sent = (i, j, -amount) if on_i else (j, i, amount)
                exchange(tree, node, cut, onto, apex, sent, amount, cost)
                pivots += 1
            else:
                wasted += length
        if pivots:
            stamp += 1
            reorder(tree, old, stamp)
        elif exact:
            return -1, False
        budget -= seen + 4 * walked + nodes
        credit = min(credit + pivots - least, 8 * least)
        exact = pivots < 3 or budget < 0 or credit < 0
        if exact:
            derive_potentials(tree)
        if budget < 0 or credit < 0:
            return start, credit < 0


@step
def _top_of(tree: Tree, node: int) -> int:
    while tree.parent[node] != len(tree.order):
        node = unsigned(tree.parent[node])
    return node


@kernel
def absorb(tree: Tree, arcs: Arcs, flow: Ints) -> None:
    """Add arcs with flow. Where one closes a cycle, move flow downhill until an arc is empty.

    It keeps only the tree's parents, sizes, flows and costs, so build a new tree from its arcs.
    """
    for arc in range(len(flow)):
        i, j, cost = unsigned(arcs.row[arc]), unsigned(tree.n + arcs.col[arc]), arcs.cost[arc]
        apex, reduced, _ = close_cycle(tree, i, j, cost)
        if apex == len(tree.order):
            exchange(tree, i, _top_of(tree, i), j, apex, 0, flow[arc], cost)
            continue
        sign = 1 if reduced < 0 else -1
        i, j = (i, j) if sign > 0 else (j, i)
        cut, on_i, amount = find_leaving(tree, i, j, apex)
        if sign < 0 and flow[arc] <= amount:
            push(tree, i, apex, -flow[arc], 0)
            push(tree, j, apex, flow[arc], 0)
        else:
            node, onto, sent = (i, j, -amount) if on_i else (j, i, amount)
            exchange(tree, node, cut, onto, apex, sent, flow[arc] + sign * amount, cost)


@kernel
def count_improving(tree: Tree, arcs: Arcs) -> int:
    count = 0
    for arc in range(len(arcs.row)):
        i, j = unsigned(arcs.row[arc]), unsigned(tree.n + arcs.col[arc])
        reduced = arcs.cost[arc] + tree.potential[j] - tree.potential[i]
        count += reduced < -slack(tree, i) - slack(tree, j)
    return count
