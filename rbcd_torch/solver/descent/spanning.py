"""Making spanning trees from plans, and plans from trees."""

from collections.abc import Iterable

import numpy as np

from ..._common.arrays import Floats, Ids, ids, take
from ..._common.budget import Budget
from ..costs.base import PairCosts, PricedCosts
from ..kernels import simplex
from ..kernels import tree as trees
from ..kernels.plans import Plan
from ..kernels.tree import Arcs, Tree
from .plans import Masses, greedy_plan, split_plan


def tree_of(
    costs: PairCosts, plan: Plan, v: Floats | None = None, roots: Ids | None = None
) -> Tree:
    """Build the tree of a basic plan. `v` sets the level of each part that it leaves unjoined."""
    v = np.zeros(costs.m) if v is None else v
    return tree_with_costs(costs.n, plan, costs.pairs(plan.row, plan.col), v, roots)


def tree_with_costs(n: int, plan: Plan, cost: Floats, v: Floats, roots: Ids | None = None) -> Tree:
    """Build the tree of a basic plan, given the cost of each of its arcs."""
    tree = trees.empty_tree(n, len(v))
    links = np.empty(len(tree.order) + 2 * len(cost), np.int64)
    trees.build_tree(tree, plan, cost, v, ids(len(v)) if roots is None else roots, links)
    return tree


def smallest_first(v: Floats) -> Ids:
    """Choose roots that hang each part by its smallest dual. An outlier's would blur the rest."""
    return np.argsort(np.abs(v)).astype(np.uint32)


def tree_despite_cycles(n: int, plan: Plan, cost: Floats, v: Floats) -> Tree:
    """Build a tree from distinct arcs that may close a few cycles. Its plan costs no more."""
    roots = smallest_first(v)
    tree = tree_with_costs(n, plan, cost, v, roots)
    col = plan.col + np.uint32(n)
    left = np.flatnonzero((tree.parent.take(plan.row) != col) & (tree.parent.take(col) != plan.row))
    if len(left) == 0:
        return tree
    simplex.absorb(tree, Arcs(plan.row[left], plan.col[left], cost[left]), plan.mass[left])
    plan, cost, _ = tree_arcs(tree, 1)
    return tree_with_costs(n, plan, cost, v, roots)


def tree_arcs(tree: Tree, least: int) -> tuple[Plan, Floats, Ids]:
    """List the tree's arcs with at least `least` flow, their costs, and the node below each."""
    size = len(tree.order)
    ends, mass, cost = np.empty((3, size), np.uint32), np.empty(size, np.int64), np.empty(size)
    count = trees.list_arcs(tree, least, Plan(ends[0], ends[1], mass), cost, ends[2])
    return Plan(ends[0, :count], ends[1, :count], mass[:count]), cost[:count], ends[2, :count]


def column_duals(tree: Tree) -> Floats:
    """Give v, the duals of the columns."""
    return -tree.potential[tree.n : -1]


def assigned_columns(tree: Tree) -> Ids:
    """Give the column of each row, from the tree of an assignment."""
    plan, col = tree_arcs(tree, 1)[0], np.empty(tree.n, np.uint32)
    col[plan.row] = plan.col
    return col


def cancel_cycles(parts: Iterable[Plan], costs: PairCosts, budget: Budget) -> Plan:
    """Make a forest with the marginals of the parts, and no more cost. It stops at the deadline."""
    tree = trees.empty_tree(costs.n, costs.m)
    tree.parent[:], tree.size[:], tree.size[-1] = len(tree.order), 1, len(tree.parent)
    for part in parts:
        row, col, mass = take(part, part.mass > 0)
        simplex.absorb(tree, costs.arcs(row, col), mass)
        if budget.expired():
            break
    return tree_arcs(tree, 1)[0]


def basic_plan(plan: Plan, costs: PricedCosts, masses: Masses) -> Plan:
    """Make a forest with exactly the right marginals, from a plan that has about the right ones."""
    return cancel_cycles(
        split_plan(greedy_plan(plan.row, plan.col, masses, plan.mass)), costs, Budget(1)
    )
