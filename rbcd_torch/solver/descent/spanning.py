"""Making spanning trees from plans, and plans from trees.

A plan is *basic* if its arcs form a forest. Each *part* of that forest hangs from the root by
one of its columns. The costs fix the duals within a part only up to a constant, so that column
keeps its dual from a given v.
"""

from collections.abc import Iterable

import numpy as np

from ..._common.arrays import Floats, Ids, take
from ..._common.budget import Budget
from ..costs.base import PricedCosts
from ..kernels import simplex
from ..kernels.basis_tree import Tree, build_tree, smallest_first, tree_arcs, tree_without_arcs
from ..kernels.plans import Plan
from .plans import Masses, greedy_plan, split_plan

#: With these roots, each part hangs by its first column.
FIRST_COLUMNS = np.empty(0, np.uint32)


def tree_of(
    costs: PricedCosts, plan: Plan, v: Floats | None = None, roots: Ids = FIRST_COLUMNS
) -> Tree:
    """Build the tree of a basic plan. Each part hangs by its first column in `roots`."""
    if v is None:
        v = np.zeros(costs.m)
    return build_tree(costs.n, plan, costs.pairs(plan.row, plan.col), v, roots)


def tree_despite_cycles(n: int, plan: Plan, cost: Floats, v: Floats) -> Tree:
    """Build a tree from distinct arcs that may close a few cycles. Its plan costs no more."""
    roots = smallest_first(v)
    tree = build_tree(n, plan, cost, v, roots)  # This leaves out the arcs that close cycles.
    if not simplex.absorb(tree, plan, cost, True):
        return tree
    plan, cost, _ = tree_arcs(tree, 1)
    return build_tree(n, plan, cost, v, roots)


def column_duals(tree: Tree) -> Floats:
    """Give v, which is minus the potentials of the columns."""
    return -tree.potential[tree.n : -1]


def cancel_cycles(chunks: Iterable[Plan], costs: PricedCosts, budget: Budget) -> Plan:
    """Make a basic plan with the marginals of the sum of `chunks`, and no more cost.

    At the deadline, it leaves out the chunks that remain.
    """
    tree = tree_without_arcs(costs.n, costs.m)
    for chunk in chunks:
        arcs = take(chunk, chunk.mass > 0)
        simplex.absorb(tree, arcs, costs.pairs(arcs.row, arcs.col), False)
        if budget.expired():
            break
    plan, _, _ = tree_arcs(tree, 1)
    return plan


def basic_plan(plan: Plan, costs: PricedCosts, masses: Masses) -> Plan:
    """Make a basic plan with exactly these marginals, from a plan that has about these."""
    feasible = greedy_plan(plan.row, plan.col, masses, plan.mass)
    return cancel_cycles(split_plan(feasible), costs, Budget(1))
