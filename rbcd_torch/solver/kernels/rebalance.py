"""The best plan under KL penalties that uses only the arcs of a given forest.

A point with the weight w and the dual u ships w exp(-u / ρ). On a tree whose arcs are all tight,
the duals are fixed up to one shift, and the balance of mass gives that shift. The masses then give
the flows. Where a flow would be negative, the tree must be cut into parts.

That is isotonic regression on a tree, and it is solved by thresholds (Hochbaum and Queyranne): at a
part's best common shift, one pass from the leaves finds the nodes whose own best shift is higher or
lower. The optimum keeps them on those sides, so each new part is solved again on its own.

Masses may span far more than float64's range. Each sum therefore has its own scale, and runs
towards the heaviest point, so that the rounding of heavy points never hides light ones.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .basis_tree import Arcs, Tree
from .jit import allocating_kernel, allocating_routine, routine, signed, step
from .plans import add_exactly
from .pools import empty_arcs, leading_arcs
from .tolerances import LOG_MASS_TIE, MASS_TIE

#: Scales are multiples of this exponent, so most sums need no change of scale.
_SCALE = 256.0
#: A part's root is heavy enough if the logarithm of its mass is within this of the largest.
_ROOT_LOG_RANGE = 4
#: A part is listed from at most this many roots, in search of one that is heavy enough.
_ROOT_TRIES = 3


class KLPenalties(NamedTuple):
    log_weights: Floats  # For the rows, and then the columns.
    row_rate: float  # 1 / ρ, which is zero for a side that is kept exact.
    col_rate: float


class Fit(NamedTuple):
    """Each field has an entry for each node, or for the arc from it to its parent in the tree."""

    duals: Floats
    log_flow: Floats  # It is -inf on an arc without flow.
    roots: Ids  # This lists a heavy column of each part first.


class ForestFit(NamedTuple):
    """A forest with the best flows on it, and the duals that give each point its mass."""

    arcs: Arcs
    log_flow: Floats
    duals: Floats


class FitWork(NamedTuple):
    """This is the work space of `_rebalance`. Each part is walked from a root of its own."""

    first_child: Ints  # Each node's children in the given tree form a linked list.
    sibling: Ints
    order: Ints  # The nodes of the current part, from its root outwards.
    above: Ints  # Each one's neighbour towards that root.
    pending: Ints  # A node of each part that is still to be solved.
    sign: Ints  # -1, 0 or 1, as the node's best shift is below the part's, equal, or above it.
    is_cut: Ints  # For the arc from each node to its parent in the given tree.
    log_mass: Floats
    excess: Floats  # A node's supply less its demand, with what others pass to it, over e^scale.
    gross: Floats  # The same sum, with supply and demand both counted as positive.
    scale: Floats


@allocating_routine
def _empty_work(nodes: int) -> FitWork:
    ints = np.empty((7, nodes + 1), np.int64)
    reals = np.empty((4, nodes + 1))
    return FitWork(
        ints[0], ints[1], ints[2], ints[3], ints[4], ints[5], ints[6],
        reals[0], reals[1], reals[2], reals[3],
    )  # fmt: skip


@step
def _arc_between(tree: Tree, node: int, other: int) -> int:
    """Give the arc between two neighbours. An arc is named by its lower end in the given tree."""
    return node if tree.parent[node] == other else other


@routine
def _list_part(
    tree: Tree, penalties: KLPenalties, root: int, work: FitWork, duals: Floats
) -> tuple[int, int]:
    """List the part of `root` in `work.order`, with tight duals that are zero at the root.

    Returns its size and its heaviest row, or its heaviest column if the rows are exact. A huge cost
    may lie between two small duals, so they are summed in twice float64's precision.
    """
    residue = work.gross  # It is not in use yet.
    work.order[0] = root
    work.above[root] = -1
    duals[root] = residue[root] = 0.0
    count = 1
    visited = 0
    heaviest = -1
    largest_log_mass = -np.inf
    while visited < count:
        node = work.order[visited]
        visited += 1
        is_row = node < tree.n
        rate = penalties.row_rate if is_row else penalties.col_rate
        work.log_mass[node] = penalties.log_weights[node] - rate * duals[node]
        may_be_root = is_row == (penalties.row_rate > 0)
        if may_be_root and (work.log_mass[node] > largest_log_mass or heaviest < 0):
            heaviest = node
            largest_log_mass = work.log_mass[node]
        # Its neighbours are its parent in the given tree, and then its children.
        neighbour = signed(tree.parent[node])
        arc = node
        next_child = work.first_child[node]
        while neighbour >= 0:
            if not work.is_cut[arc] and neighbour != work.above[node]:
                cost = tree.signed_cost[arc] if arc < tree.n else -tree.signed_cost[arc]
                work.order[count] = neighbour
                work.above[neighbour] = node
                duals[neighbour], residue[neighbour] = add_exactly(
                    -duals[node], -residue[node], cost, 0.0
                )
                count += 1
            neighbour = arc = next_child
            next_child = work.sibling[max(neighbour, 0)]
    return count, heaviest


@step
def _normalise_sides(tree: Tree, work: FitWork, count: int) -> tuple[float, float]:
    """Scale each side of a part to the mass 1, and give the logarithms of their old totals."""
    row_peak = col_peak = -np.inf
    for node in work.order[:count]:
        row_peak = max(row_peak, work.log_mass[node]) if node < tree.n else row_peak
        col_peak = col_peak if node < tree.n else max(col_peak, work.log_mass[node])
    supply = demand = 0.0
    for node in work.order[:count]:
        log_share = work.log_mass[node] - (row_peak if node < tree.n else col_peak)
        work.scale[node] = _SCALE * np.ceil(log_share / _SCALE)
        work.gross[node] = math.exp(min(max(log_share - work.scale[node], -_SCALE), 0.0))
        mass = work.gross[node] if work.scale[node] == 0 else 0.0
        if node < tree.n:
            supply += mass
        else:
            demand += mass
    for node in work.order[:count]:
        work.gross[node] /= supply if node < tree.n else demand
        work.excess[node] = work.gross[node] if node < tree.n else -work.gross[node]
    return row_peak + math.log(supply), col_peak + math.log(demand)


@step
def _pass_excess_up(tree: Tree, work: FitWork, count: int) -> None:
    """From the leaves up, give each node its `sign`, and pass on what a positive flow can carry.

    That is a row's surplus, and a column's lack.
    """
    for place in range(count - 1, -1, -1):
        node = work.order[place]
        above = work.above[node]
        excess = work.excess[node]
        if abs(excess) <= MASS_TIE * work.gross[node]:
            work.sign[node] = 0
        else:
            work.sign[node] = 1 if excess > 0 else -1
        if place and work.sign[node] == (1 if node < tree.n else -1):
            node_factor = above_factor = 1.0
            if work.scale[node] != work.scale[above]:
                scale = max(work.scale[node], work.scale[above])
                node_factor = math.exp(work.scale[node] - scale)
                above_factor = math.exp(work.scale[above] - scale)
                work.scale[above] = scale
            work.excess[above] = work.excess[above] * above_factor + excess * node_factor
            work.gross[above] = work.gross[above] * above_factor + work.gross[node] * node_factor


@step
def _cut_part(tree: Tree, work: FitWork, count: int, root_sign: int, pending: int) -> int:
    """Cut the arcs whose ends get different shifts, and give the new number of pending parts.

    A row's shift may not be above those of its columns, or their arcs would violate the duals.
    """
    signs = work.log_mass  # It is no longer in use.
    signs[work.order[0]] = root_sign
    for node in work.order[1:count]:
        sign_above = signs[work.above[node]]
        if node < tree.n:
            signs[node] = min(sign_above, work.sign[node])
        else:
            signs[node] = max(sign_above, work.sign[node])
        if signs[node] != sign_above:
            work.is_cut[_arc_between(tree, node, work.above[node])] = 1
            work.pending[pending] = node
            pending += 1
    return pending


@allocating_kernel
def fit_forest(tree: Tree, penalties: KLPenalties) -> tuple[ForestFit, Ids]:
    """Give the best plan on the arcs of `tree`, and a heavy column of each of its parts."""
    n = tree.n
    nodes = len(tree.order)
    fit = Fit(np.empty(nodes), np.empty(nodes), np.empty(nodes, np.uint32))
    parts = _rebalance(tree, penalties, _empty_work(nodes), fit)
    arcs = empty_arcs(nodes)
    count = 0
    for node in range(nodes):
        if fit.log_flow[node] > -np.inf:
            above = signed(tree.parent[node])
            arcs.row[count] = min(node, above)
            arcs.col[count] = max(node, above) - n
            arcs.cost[count] = tree.signed_cost[node] if node < n else -tree.signed_cost[node]
            fit.log_flow[count] = fit.log_flow[node]
            count += 1
    return ForestFit(leading_arcs(arcs, count), fit.log_flow[:count], fit.duals), fit.roots[:parts]


@routine
def _rebalance(tree: Tree, penalties: KLPenalties, work: FitWork, out: Fit) -> int:
    """Fit the duals and the flows on the arcs of `tree`, and count the parts that are left.

    If a part's rows ship S and its columns take D, then to raise u and lower v by

        shift = (log S - log D) / (row_rate + col_rate)

    makes both ship the same mass.
    """
    nodes = len(tree.order)
    pending = parts = 0
    for node in range(nodes + 1):
        work.first_child[node] = -1
    for node in range(nodes):
        parent = signed(tree.parent[node])
        out.log_flow[node] = -np.inf
        work.sibling[node] = work.first_child[parent]
        work.first_child[parent] = node
        is_top = parent == nodes  # It hangs from the artificial root, and so begins a part.
        work.is_cut[node] = is_top
        work.pending[pending] = node
        pending += is_top
    while pending:
        # List the next part from a heavy root.
        pending -= 1
        root = work.pending[pending]
        for _ in range(_ROOT_TRIES):
            count, heaviest = _list_part(tree, penalties, root, work, out.duals)
            on_same_side = (root < tree.n) == (heaviest < tree.n)
            if on_same_side and work.log_mass[root] > work.log_mass[heaviest] - _ROOT_LOG_RANGE:
                break
            root = heaviest
        root = work.order[0]

        # Cut it where a flow would be negative. All of its pieces are then solved again.
        log_supply, log_demand = _normalise_sides(tree, work, count)
        _pass_excess_up(tree, work, count)
        pending_before = pending
        pending = _cut_part(tree, work, count, work.sign[root], pending)
        if pending == pending_before and work.sign[root]:  # The root's excess was only rounding.
            pending = _cut_part(tree, work, count, 0, pending)
        if pending > pending_before:
            work.pending[pending] = root
            pending += 1
            continue

        # It stays whole, so write its duals and flows. Under a huge ρ the masses cannot tell
        # shifts apart, and the given tree's own shift is kept.
        rates = penalties.row_rate + penalties.col_rate
        shift = tree.potential[root]
        if abs(log_supply - log_demand - rates * shift) > LOG_MASS_TIE:
            shift = (log_supply - log_demand) / rates
        log_total = (penalties.col_rate * log_supply + penalties.row_rate * log_demand) / rates
        for node in work.order[:count]:
            out.duals[node] += shift if node < tree.n else -shift
            if node != root and work.sign[node]:
                log_flow = math.log(abs(work.excess[node])) + work.scale[node] + log_total
                out.log_flow[_arc_between(tree, node, work.above[node])] = log_flow

        # A part must hang by a column: its root, or the root's neighbour of least |v|.
        top = root
        if root < tree.n:
            top = work.order[1]
            for node in work.order[1:count]:
                if work.above[node] == root and abs(out.duals[node]) < abs(out.duals[top]):
                    top = node
        out.roots[parts] = top - tree.n
        parts += 1
    return parts
