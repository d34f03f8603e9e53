"""Solving a subproblem on a tree, with the kind of pivot that suits what is left to do.

- `kernels/simplex.py` makes many pivots between refreshes of all potentials. That is fastest while
  improving arcs are plentiful.
- `kernels/eager.py` updates the potentials after each pivot. That suits assignments, and the last
  pivots of other problems.
- `kernels/pieces.py` shifts the potentials of whole pieces of the tree, and watches only the arcs
  that nearly improve. It takes over if those last pivots drag on.
"""

import numpy as np

from ..._common.budget import SLICE, Budget
from .. import route
from ..kernels import pieces, simplex
from ..kernels.basis_tree import Arcs, Tree
from ..kernels.eager import empty_thread, pivot_eagerly


def optimise(tree: Tree, arcs: Arcs, budget: Budget, assignment: bool = False) -> None:
    """Pivot to the best plan on the tree and `arcs`, or until the deadline."""
    thread = empty_thread(tree)
    work_space = thread.depth[:-1]  # The eager kernel fills the thread afresh in each call.
    block = route.pivot_block(len(tree.order))
    least_pivots = route.least_pivots(len(tree.order))
    next_arc = 0  # Each kernel returns the arc to go on from, or -1 at the optimum.
    while next_arc >= 0 and not budget.expired():
        if assignment:
            next_arc = pivot_eagerly(tree, thread, arcs, next_arc, route.EAGER_BLOCK, 2 * SLICE)
            continue
        next_arc, pivots_are_few = simplex.pivot(
            tree, work_space, arcs, next_arc, block, least_pivots, 4 * SLICE
        )
        if pivots_are_few:
            steps = min(route.EAGER_PASSES * len(arcs.row), 2 * SLICE)
            next_arc = pivot_eagerly(tree, thread, arcs, next_arc, route.EAGER_BLOCK, steps)
            if next_arc >= 0:
                pivot_in_pieces(tree, arcs, budget)


def pivot_in_pieces(tree: Tree, arcs: Arcs, budget: Budget) -> None:
    """Pivot by pieces, in turns. Each turn watches the arcs that improve, or nearly do.

    A turn that ends after few pivots has watched too few arcs, so the next watches twice as many.
    """
    sizes = route.piece_sizes(len(tree.order))
    state = pieces.empty_pieces(tree, sizes.pieces)
    watched = Arcs(np.empty_like(arcs.row), np.empty_like(arcs.col), np.empty_like(arcs.cost))
    positions = np.empty(len(arcs.row), np.uint32)  # Where each watched arc is in `arcs`.
    rank = sizes.watched
    long_turns = 0
    while long_turns < route.PIECE_TURNS:
        limit = _reduced_cost_of_rank(tree, arcs, rank)
        count = pieces.sift(tree, state, arcs, limit, watched, positions)
        pivots = pieces.pivot_in_pieces(
            tree, state, arcs, watched, positions[:count], sizes.block, 8 * SLICE
        )
        if not pivots or budget.expired():
            return
        if pivots < route.SHORT_TURN * sizes.pieces:
            rank = min(2 * rank, len(arcs.row))
        else:
            rank = max(rank * 3 // 4, sizes.watched)
            long_turns += 1


def _reduced_cost_of_rank(tree: Tree, arcs: Arcs, rank: int) -> float:
    """Estimate from a sample the `rank`-th smallest positive reduced cost outside the tree."""
    stride = (len(arcs.row) // 512) | 1  # An even one might hit the same place in every row.
    reduced = pieces.sample_reduced_costs(tree, arcs, stride)
    reduced.sort()
    sample_rank = rank // stride
    return float(reduced[sample_rank]) if sample_rank < len(reduced) else np.inf
