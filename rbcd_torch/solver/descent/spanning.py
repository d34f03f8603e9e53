"""Making spanning trees from plans, and plans from trees.

A plan is *basic* if its arcs form a forest. Each *part* of that forest hangs from the root by
one of its columns. The costs fix the duals within a part only up to a constant, so that column
keeps its dual from a given v.
"""

from collections.abc import Iterable

import numpy as np

from ..._common.arrays import Floats, Ids, ids, take
from ..._common.budget import Budget
from ..costs.base import PricedCosts
from ..kernels import basis_tree as trees
from ..kernels import simplex
from ..kernels.basis_tree import Arcs, Tree
from ..kernels.plans import Plan
from .plans import Masses, greedy_plan, split_plan


def tree_of(
    costs: PricedCosts, plan: Plan, v: Floats | None = None, roots: Ids | None = None
) -> Tree:
    """Build the tree of a basic plan. Each part hangs by its first column in `roots`."""
    if v is None:
        v = np.zeros(costs.m)
    return tree_with_costs(costs.n, plan, costs.pairs(plan.row, plan.col), v, roots)


def tree_with_costs(n: int, plan: Plan, cost: Floats, v: Floats, roots: Ids | None = None) -> Tree:
    """Do what `tree_of` does, given the number of rows and the cost of each of the plan's arcs."""
    if roots is None:
        roots = ids(len(v))
    tree = trees.empty_tree(n, len(v))
    work_space = np.empty(len(tree.order) + 2 * len(cost), np.int64)
    trees.build_tree(tree, plan, cost, v, roots, work_space)
    return tree


def smallest_first(v: Floats) -> Ids:
    """Choose roots that hang each part by its smallest dual. A huge one rounds off the rest."""
    return np.argsort(np.abs(v)).astype(np.uint32)


def tree_despite_cycles(n: int, plan: Plan, cost: Floats, v: Floats) -> Tree:
    """Build a tree from distinct arcs that may close a few cycles. Its plan costs no more."""
    roots = smallest_first(v)
    tree = tree_with_costs(n, plan, cost, v, roots)  # This leaves out the arcs that close cycles.
    i = plan.row
    j = plan.col + np.uint32(n)
    omitted = np.flatnonzero((tree.parent.take(i) != j) & (tree.parent.take(j) != i))
    if len(omitted) == 0:
        return tree
    row, col, flow = take(plan, omitted)
    simplex.absorb(tree, Arcs(row, col, cost[omitted]), flow)
    plan, cost, _ = tree_arcs(tree, 1)
    return tree_with_costs(n, plan, cost, v, roots)


def tree_arcs(tree: Tree, least_flow: int) -> tuple[Plan, Floats, Ids]:
    """List the tree's arcs with at least `least_flow`, their costs, and the node below each."""
    size = len(tree.order)
    row, col, below = np.empty((3, size), np.uint32)
    flow = np.empty(size, np.int64)
    cost = np.empty(size)
    count = trees.list_arcs(tree, least_flow, Plan(row, col, flow), cost, below)
    return Plan(row[:count], col[:count], flow[:count]), cost[:count], below[:count]


def column_duals(tree: Tree) -> Floats:
    """Give v, which is minus the potentials of the columns."""
    return -tree.potential[tree.n : -1]


def assigned_columns(tree: Tree) -> Ids:
    """Give the column of each row, from the tree of an assignment."""
    plan, _, _ = tree_arcs(tree, 1)
    col = np.empty(tree.n, np.uint32)
    col[plan.row] = plan.col
    return col


def cancel_cycles(chunks: Iterable[Plan], costs: PricedCosts, budget: Budget) -> Plan:
    """Make a basic plan with the marginals of the sum of `chunks`, and no more cost.

    At the deadline, it leaves out the chunks that remain.
    """
    # Begin without arcs: every node hangs from the root.
    tree = trees.empty_tree(costs.n, costs.m)
    root = len(tree.order)
    tree.parent[:] = root
    tree.size[:] = 1
    tree.size[root] = root + 1
    for chunk in chunks:
        row, col, flow = take(chunk, chunk.mass > 0)
        simplex.absorb(tree, costs.arcs(row, col), flow)
        if budget.expired():
            break
    plan, _, _ = tree_arcs(tree, 1)
    return plan


def basic_plan(plan: Plan, costs: PricedCosts, masses: Masses) -> Plan:
    """Make a basic plan with exactly these marginals, from a plan that has about these."""
    feasible = greedy_plan(plan.row, plan.col, masses, plan.mass)
    return cancel_cycles(split_plan(feasible), costs, Budget(1))
