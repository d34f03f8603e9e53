"""Making trees from plans and plans from trees, and pivoting on them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, ids, take
from ..._common.budget import SLICE, Budget
from .. import route
from ..costs.base import PairCosts, Priced
from ..kernels import pieces, simplex
from ..kernels import tree as trees
from ..kernels.eager import pivot_eagerly
from ..kernels.plans import Plan
from ..kernels.tree import Arcs, Tree
from .plans import Masses, greedy, in_parts


class PaidPlan(NamedTuple):
    """A plan, with the cost of each arc."""

    row: Ids
    col: Ids
    flow: Ints
    cost: Floats

    @property
    def plan(self) -> Plan:
        return Plan(self.row, self.col, self.flow)

    @property
    def arcs(self) -> Arcs:
        return Arcs(self.row, self.col, self.cost)


def paid(costs: PairCosts, plan: Plan) -> PaidPlan:
    return PaidPlan(*plan, costs.pairs(plan.row, plan.col))


def plant(costs: PairCosts, plan: Plan, v: Floats | None = None, tops: Ids | None = None) -> Tree:
    """The tree of a basic plan. `v` sets the level of each part that the plan leaves unjoined."""
    return plant_paid(costs.n, paid(costs, plan), np.zeros(costs.m) if v is None else v, tops)


def plant_paid(n: int, plan: PaidPlan, v: Floats, tops: Ids | None = None) -> Tree:
    tree = trees.empty_tree(n, len(v))
    trees.plant(tree, *plan, v, ids(len(v)) if tops is None else tops)
    trees.compute_potentials(tree)
    return tree


def smallest_first(v: Floats) -> Ids:
    """Tops that hang each part by its smallest dual. An outlier's would blur all those below."""
    return np.argsort(np.abs(v)).astype(np.uint32)


def plant_any(n: int, plan: PaidPlan, v: Floats) -> Tree:
    """Like `plant`, for distinct arcs with flow that may close a few cycles. It costs no more."""
    tops = smallest_first(v)
    tree = plant_paid(n, plan, v, tops)
    col = plan.col + np.uint32(n)
    left = (tree.parent.take(plan.row) != col) & (tree.parent.take(col) != plan.row)
    if not left.any():
        return tree
    extra = take(plan, np.flatnonzero(left))
    simplex.absorb(tree, extra.arcs, extra.flow)
    return plant_paid(n, tree_arcs(tree, 1)[0], v, tops)


def tree_arcs(tree: Tree, least: int) -> tuple[PaidPlan, Ids]:
    """The tree's arcs with at least `least` flow, and the node that stores each."""
    (row, col, node), cost = np.empty((3, len(tree.order)), np.uint32), np.empty(len(tree.order))
    count = trees.list_arcs(tree, least, Arcs(row, col, cost), node)
    node = node[:count]
    return PaidPlan(row[:count], col[:count], tree.flow.take(node), cost[:count]), node


def optimise(tree: Tree, arcs: Arcs, budget: Budget, assignment: bool = False) -> None:
    """Pivot to the best plan on the tree and `arcs`, or until the deadline."""
    start, nodes = 0, len(tree.order)
    block, least = route.pivot_block(nodes), route.least_pivots(nodes)
    while start >= 0 and not budget.expired():
        if assignment:
            start = pivot_eagerly(tree, arcs, start, route.EAGER_BLOCK, 2 * SLICE)
            continue
        start, few = simplex.pivot(tree, arcs, start, block, least, 4 * SLICE)
        if few:
            work = min(route.EAGER_PASSES * len(arcs.row), 2 * SLICE)
            start = pivot_eagerly(tree, arcs, start, route.EAGER_BLOCK, work)
            if start >= 0:
                _pivot_in_pieces(tree, arcs, budget)


def _pivot_in_pieces(tree: Tree, arcs: Arcs, budget: Budget) -> None:
    """For a few turns. Each watches the arcs that improve, or nearly do."""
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
    """About that of the arc of this rank, among those outside the tree that do not improve."""
    stride = len(arcs.row) // 512 | 1  # Odd, so as not to fall in step with the rows.
    i, j = arcs.row[::stride], arcs.col[::stride] + np.uint32(tree.n)
    reduced = arcs.cost[::stride] + tree.potential[j] - tree.potential[i]
    reduced = np.sort(reduced[(reduced > 0) & (tree.parent[i] != j) & (tree.parent[j] != i)])
    return float(reduced[rank // stride]) if rank // stride < len(reduced) else np.inf


def cancel_cycles(parts: Iterable[Plan], costs: PairCosts, budget: Budget) -> Plan:
    """A forest with the marginals of the parts, and no more cost. It stops at the deadline."""
    tree = trees.empty_tree(costs.n, costs.m)
    tree.parent[:], tree.size[:], tree.size[-1] = len(tree.order), 1, len(tree.parent)
    for part in parts:
        part = take(part, part.flow > 0)
        simplex.absorb(tree, paid(costs, part).arcs, part.flow)
        if budget.expired():
            break
    return tree_arcs(tree, 1)[0].plan


def basic_plan(plan: Plan, costs: Priced, masses: Masses) -> Plan:
    """A forest with exactly the right marginals, from a plan that has about the right ones."""
    return cancel_cycles(in_parts(greedy(plan.row, plan.col, masses, plan.flow)), costs, Budget(1))
