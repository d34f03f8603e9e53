"""Spatial blocks: working sets that are solved side by side, each on a small tree of its own.

A block is a compact set of rows, the columns that they send mass to, and the pool's arcs among
them. The blocks of a sweep share no arc of the plan, so each may keep its own marginals. Small
blocks make the many short pivots cheaply, and leave only the long ones to the whole tree.
"""

from functools import cached_property

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, concatenated, take
from ..._common.budget import Budget
from ..kernels.blocks import Listed, cut_out, grow, list_groups
from ..kernels.plans import Plan
from ..kernels.tree import Arcs
from .pivoting import optimise
from .spanning import tree_arcs, tree_despite_cycles


class Blocks:
    """Under this rule each sweep has larger blocks than the last, around new random seeds."""

    def __init__(self, seed: int | None) -> None:
        self._seed = seed

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    def partition(self, size: int, plan: Plan, pool: Arcs, start: Ints, m: int) -> Ids:
        """Give each row its block. Rows are in k-d order, so a seed in each run spreads them."""
        n = len(start) - 1
        count = max(round(n / size), 2)
        seeds = ((np.arange(count) + self._rng.random(count)) * (n // count)).astype(np.uint32)
        partner, block = np.zeros(m, np.uint32), np.empty(n, np.uint32)
        partner[plan.col] = plan.row
        grow(pool, start, partner, seeds, np.empty_like(block), block)
        return block


def _listed(group: Ids, count: int) -> Listed:
    out = Listed(np.empty(len(group), np.uint32), np.zeros(count + 1, np.int64))
    list_groups(group, out)
    return out


def sweep(
    plan: Plan, cost: Floats, block: Ids, pool: Arcs, start: Ints, v: Floats, budget: Budget
) -> tuple[Plan, Floats]:
    """Solve each block's subproblem, and give the new plan and the costs of its arcs.

    Blocks that share columns leave cycles in it.
    """
    count = int(block.max()) + 1
    rows, arcs = _listed(block, count), _listed(block.take(plan.row), count)
    place, degree = np.empty(len(block), np.uint32), np.diff(start)
    place[rows.members] = np.arange(len(block)) - np.repeat(rows.start[:-1], np.diff(rows.start))

    def solve(k: int, share: Budget) -> tuple[Plan, Floats]:
        members = rows.members[rows.start[k] : rows.start[k + 1]]
        which = arcs.members[arcs.start[k] : arcs.start[k + 1]]
        own, paid = take(plan, which), cost[which]
        if share.expired():
            return own, paid
        size, cols = int(degree.take(members).sum()), np.empty(len(own.col), np.uint32)
        inside = Arcs(np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size))
        local = np.empty(len(v), np.uint32)
        used = Arcs(own.row, own.col, paid)
        width, size = cut_out(members, place, used, pool, start, cols, local, inside)
        tree = tree_despite_cycles(len(members), own, paid, v.take(cols[:width]))
        optimise(tree, take(inside, slice(size)), share)
        best, paid, _ = tree_arcs(tree, 1)
        return Plan(members.take(best.row), cols.take(best.col), best.mass), paid

    largest_first = np.argsort(-np.diff(rows.start), kind="stable").tolist()
    plans, costs = zip(*budget.map(solve, largest_first), strict=True)
    return concatenated(plans), np.concatenate(costs)
