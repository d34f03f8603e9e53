"""Solving a subproblem on a tree, with the kind of pivot that suits what is left to do."""

import numpy as np

from ..._common.budget import SLICE, Budget
from .. import route
from ..kernels import pieces, simplex
from ..kernels.eager import empty_thread, pivot_eagerly
from ..kernels.tree import Arcs, Tree


def optimise(tree: Tree, arcs: Arcs, budget: Budget, assignment: bool = False) -> None:
    """Pivot to the best plan on the tree and `arcs`, or until the deadline."""
    start, nodes, thread = 0, len(tree.order), empty_thread(tree)
    block, least = route.pivot_block(nodes), route.least_pivots(nodes)
    while start >= 0 and not budget.expired():
        if assignment:
            start = pivot_eagerly(tree, thread, arcs, start, route.EAGER_BLOCK, 2 * SLICE)
            continue
        start, few = simplex.pivot(tree, thread.depth[:-1], arcs, start, block, least, 4 * SLICE)
        if few:
            work = min(route.EAGER_PASSES * len(arcs.row), 2 * SLICE)
            start = pivot_eagerly(tree, thread, arcs, start, route.EAGER_BLOCK, work)
            if start >= 0:
                pivot_in_pieces(tree, arcs, budget)


def pivot_in_pieces(tree: Tree, arcs: Arcs, budget: Budget) -> None:
    """Pivot by pieces for a few turns. Each watches the arcs that improve, or nearly do."""
    count, sizes = len(arcs.row), route.piece_sizes(len(tree.order))
    state, which = pieces.empty_pieces(tree, sizes.pieces), np.empty(count, np.uint32)
    sifted = Arcs(np.empty(count, np.uint32), np.empty(count, np.uint32), np.empty(count))
    for _ in range(route.PIECE_TURNS):
        limit = _reduced_cost_at(tree, arcs, sizes.watched)
        listed = which[: pieces.sift(tree, state, arcs, limit, sifted, which)]
        made = pieces.pivot_in_pieces(tree, state, arcs, sifted, listed, sizes.block, 8 * SLICE)
        if not made or budget.expired():
            return


def _reduced_cost_at(tree: Tree, arcs: Arcs, rank: int) -> float:
    """Estimate the reduced cost of this rank, among the non-tree arcs that do not improve."""
    stride = len(arcs.row) // 512 | 1  # Odd, so as not to fall in step with the rows.
    i, j = arcs.row[::stride], arcs.col[::stride] + np.uint32(tree.n)
    reduced = arcs.cost[::stride] + tree.potential[j] - tree.potential[i]
    reduced = np.sort(reduced[(reduced > 0) & (tree.parent[i] != j) & (tree.parent[j] != i)])
    return float(reduced[rank // stride]) if rank // stride < len(reduced) else np.inf
