"""The best plan under KL penalties that uses only the arcs of a given forest.

A point with the weight w and the dual u ships w exp(-u / ρ). On a tree whose arcs are all tight,
the duals are fixed up to one shift, and the balance of mass gives that shift. The masses then give
the flows. Where a flow would be negative, the tree must come apart.

That is isotonic regression on a tree, and it is solved by thresholds (Hochbaum and Queyranne): at a
tree's best common shift, one pass from the leaves finds the nodes that want a higher or a lower
one. The optimum keeps them on those sides, so each part is solved again on its own.

Masses may span far more than float64's range. Each sum therefore has its own scale, and runs
towards the heaviest point, so that the rounding of heavy points never hides light ones.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, routine, signed, step
from .plans import add_exactly
from .tree import Tree

#: Masses that agree to this share are equal.
_TIE = 2.0**-47
#: Scales are multiples of this exponent, so most sums need no change of scale.
_SCALE = 256.0


class Penalties(NamedTuple):
    log_weights: Floats  # For the rows, and then the columns.
    row_rate: float  # 1 / ρ, which is zero for a side that is kept exact.
    col_rate: float


class Fit(NamedTuple):
    """Each field has an entry for each node, or for the arc from it to its parent in the tree."""

    duals: Floats
    log_flow: Floats  # It is -inf on an arc without flow.
    roots: Ids  # This lists a heavy column of each part first. `rebalance` returns their number.


class Work(NamedTuple):
    first: Ints  # Each node's children in the given tree form a linked list.
    sibling: Ints
    order: Ints  # The nodes of the part at hand, from its root outwards.
    above: Ints  # Each one's neighbour towards that root.
    pending: Ints  # A node of each part that is still to be solved.
    side: Ints  # -1, 0 or 1, as the node wants a lower shift, this one, or a higher one.
    is_cut: Ints
    level: Floats  # The logarithm of each node's mass.
    excess: Floats  # What a node and those that lean on it supply, less their demand, over e^scale.
    gross: Floats
    scale: Floats


def empty_work(nodes: int) -> Work:
    return Work(*np.empty((7, nodes + 1), np.int64), *np.empty((4, nodes + 1)))


@step
def _arc(tree: Tree, node: int, other: int) -> int:
    """An arc is named by its lower end in the given tree."""
    return node if tree.parent[node] == other else other


@routine
def _walk(tree: Tree, rule: Penalties, root: int, work: Work, duals: Floats) -> tuple[int, int]:
    """List the part of `root`, with tight duals that are zero there. Give its size and next root.

    That is its heaviest row, or its heaviest column if the rows are exact. A huge cost may lie on
    the way between two small duals, so they are summed in twice float64's precision.
    """
    residue = work.gross  # It is not in use yet.
    work.order[0], work.above[root], duals[root], residue[root] = root, -1, 0.0, 0.0
    count, done, heaviest, most = 1, 0, -1, -np.inf
    while done < count:
        node, done = work.order[done], done + 1
        rate = rule.row_rate if node < tree.n else rule.col_rate
        work.level[node] = rule.log_weights[node] - rate * duals[node]
        if (node < tree.n) == (rule.row_rate > 0) and (work.level[node] > most or heaviest < 0):
            heaviest, most = node, work.level[node]
        other, arc, following = signed(tree.parent[node]), node, work.first[node]
        while other >= 0:
            if not work.is_cut[arc] and other != work.above[node]:
                cost = tree.signed_cost[arc] if arc < tree.n else -tree.signed_cost[arc]
                work.order[count], work.above[other] = other, node
                duals[other], residue[other] = add_exactly(-duals[node], -residue[node], cost, 0.0)
                count += 1
            other = arc = following
            following = work.sibling[max(other, 0)]
    return count, heaviest


@step
def _weigh(tree: Tree, work: Work, count: int) -> tuple[float, float]:
    """Scale each side of a part to the mass 1, and give the logarithms of their totals."""
    row_top = col_top = -np.inf
    for node in work.order[:count]:
        row_top = max(row_top, work.level[node]) if node < tree.n else row_top
        col_top = col_top if node < tree.n else max(col_top, work.level[node])
    supply = demand = 0.0
    for node in work.order[:count]:
        level = work.level[node] - (row_top if node < tree.n else col_top)
        work.scale[node] = _SCALE * np.ceil(level / _SCALE)
        work.gross[node] = math.exp(min(max(level - work.scale[node], -_SCALE), 0.0))
        mass = work.gross[node] if work.scale[node] == 0 else 0.0
        supply, demand = (supply + mass, demand) if node < tree.n else (supply, demand + mass)
    for node in work.order[:count]:
        work.gross[node] /= supply if node < tree.n else demand
        work.excess[node] = work.gross[node] if node < tree.n else -work.gross[node]
    return row_top + math.log(supply), col_top + math.log(demand)


@step
def _lean(tree: Tree, work: Work, count: int) -> None:
    """From the leaves up, pass on each row's surplus and each column's lack. Flows can carry it."""
    for at in range(count - 1, -1, -1):
        node = work.order[at]
        excess, above = work.excess[node], work.above[node]
        work.side[node] = 0 if abs(excess) <= _TIE * work.gross[node] else 1 if excess > 0 else -1
        if at and work.side[node] == (1 if node < tree.n else -1):
            own = theirs = 1.0
            if work.scale[node] != work.scale[above]:
                scale = max(work.scale[node], work.scale[above])
                own, theirs = (
                    math.exp(work.scale[node] - scale),
                    math.exp(work.scale[above] - scale),
                )
                work.scale[above] = scale
            work.excess[above] = work.excess[above] * theirs + excess * own
            work.gross[above] = work.gross[above] * theirs + work.gross[node] * own


@step
def _split(tree: Tree, work: Work, count: int, root_side: int, pending: int) -> int:
    """Cut the arcs whose ends want different shifts. A row may not rise above its columns."""
    sides = work.level  # The levels have served.
    sides[work.order[0]] = root_side
    for node in work.order[1:count]:
        theirs = sides[work.above[node]]
        sides[node] = (
            min(theirs, work.side[node]) if node < tree.n else max(theirs, work.side[node])
        )
        if sides[node] != theirs:
            work.is_cut[_arc(tree, node, work.above[node])] = 1
            work.pending[pending], pending = node, pending + 1
    return pending


@kernel
def rebalance(tree: Tree, rule: Penalties, work: Work, out: Fit) -> int:
    """Fit the duals and the flows on the arcs of `tree`, and count the parts that are left."""
    nodes, pending, parts = len(tree.order), 0, 0
    for node in range(nodes + 1):
        work.first[node] = -1
    for node in range(nodes):
        above, out.log_flow[node] = signed(tree.parent[node]), -np.inf
        work.sibling[node], work.first[above] = work.first[above], node
        work.is_cut[node], work.pending[pending] = above == nodes, node
        pending += above == nodes
    while pending:
        pending -= 1
        root = work.pending[pending]
        for _ in range(3):
            count, heaviest = _walk(tree, rule, root, work, out.duals)
            if (root < tree.n) == (heaviest < tree.n) and work.level[root] > work.level[
                heaviest
            ] - 4:
                break
            root = heaviest
        root = work.order[0]
        supply, demand = _weigh(tree, work, count)
        _lean(tree, work, count)
        before = pending
        pending = _split(tree, work, count, work.side[root], pending)
        if pending == before and work.side[root]:  # The root's own excess was only rounding.
            pending = _split(tree, work, count, 0, pending)
        if pending > before:
            work.pending[pending], pending = root, pending + 1
            continue
        rates, shift = rule.row_rate + rule.col_rate, tree.potential[root]
        # Under a huge ρ the masses cannot tell shifts apart, and the tree's own will do.
        if abs(supply - demand - rates * shift) > 32 * _TIE:
            shift = (supply - demand) / rates
        level = (rule.col_rate * supply + rule.row_rate * demand) / rates
        for node in work.order[:count]:
            out.duals[node] += shift if node < tree.n else -shift
            if node != root and work.side[node]:
                flow = math.log(abs(work.excess[node])) + work.scale[node] + level
                out.log_flow[_arc(tree, node, work.above[node])] = flow
        top = work.order[1] if root < tree.n else root
        for node in work.order[1 : count if root < tree.n else 0]:
            if work.above[node] == root and abs(out.duals[node]) < abs(out.duals[top]):
                top = node
        out.roots[parts], parts = top - tree.n, parts + 1
    return parts
