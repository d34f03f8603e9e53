"""Spatial blocks: working sets that are solved side by side, each on a small tree of its own.

A block is a compact set of rows, the columns that they send mass to, and the pool's arcs among
them. The blocks of a sweep share no arc of the plan, so each may keep its own marginals. Small
blocks make the many short pivots cheaply, and leave only the long ones to the whole tree.
"""

from functools import cached_property

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, concatenated, take, where
from ..._common.budget import Budget
from ..costs.base import row_offsets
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

    def partition(self, size: int, partner: Ids, pool: Arcs, start: Ints) -> Ids:
        """Give each row its block. Rows are in k-d order, so a seed in each run spreads them."""
        n = len(start) - 1
        count = max(round(n / size), 2)
        seeds = ((np.arange(count) + self._rng.random(count)) * (n // count)).astype(np.uint32)
        block = np.empty(n, np.uint32)
        grow(pool, start, partner, seeds, np.empty_like(block), block)
        return block

    def sweep(
        self,
        sizes: list[int],
        plan: Plan,
        cost: Floats,
        pool: Arcs,
        v: Floats,
        n: int,
        budget: Budget,
    ) -> tuple[Plan, Floats]:
        """Sweep with blocks of each size in turn. Row n, if there is one, is a dummy."""
        start, partner = row_offsets(pool, n), np.zeros(len(v), np.uint32)
        real, has_dummy = take(pool, slice(start[-1])), plan.row.max() == n
        if has_dummy:  # A column that no real row serves goes with a row that would.
            partner[real.col] = real.row
        for size in sizes:
            if budget.expired():
                break
            served = take(plan, plan.row < n) if has_dummy else plan
            partner[served.col] = served.row
            block = self.partition(size, partner, real, start)
            if has_dummy:
                plan, cost = _sweep_with_dummy(plan, cost, block, partner, pool, v, budget)
            else:
                plan, cost = sweep(plan, cost, block, real, start, v, budget)
        return plan, cost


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


def _sweep_with_dummy(
    plan: Plan, cost: Floats, block: Ids, partner: Ids, pool: Arcs, v: Floats, budget: Budget
) -> tuple[Plan, Floats]:
    """Give each block its own copy of the dummy row, for the columns whose partners it holds.

    The last column is shared out evenly. If it is a dummy too, that lets each block choose how much
    of its mass stays.
    """
    n, last, owner = len(block), len(v) - 1, block.take(partner)
    shared = np.flatnonzero((plan.row == n) & (plan.col == last))
    shared = shared[plan.mass[shared] > n]
    copies = where(np.bincount(block if len(shared) else owner[plan.col[plan.row == n]]))
    row_of = np.zeros(int(block.max()) + 1, np.uint32)  # Zero stands for a block without a copy.
    row_of[copies] = n + np.arange(len(copies))
    plan = plan._replace(row=np.where(plan.row == n, row_of[owner[plan.col]], plan.row))
    offers = take(pool, slice(first := np.searchsorted(pool.row, np.uint32(n)), None))
    offers = offers._replace(row=row_of[owner[offers.col]])
    offers = take(offers, (offers.row > 0) & (offers.col < last))
    for at in shared:
        count, others = len(copies), np.arange(len(cost)) != at
        parts = (plan.mass[at] + np.arange(count)) // count
        corners = Arcs(row_of[copies], np.full(count, last, np.uint32), np.full(count, cost[at]))
        plan = concatenated([take(plan, others), Plan(corners.row, corners.col, parts)])
        cost, offers = np.append(cost[others], corners.cost), concatenated([offers, corners])
    pool = concatenated([take(pool, slice(first)), take(offers, np.argsort(offers.row))])
    start = row_offsets(pool, n + len(copies))
    plan, cost = sweep(plan, cost, np.append(block, copies), pool, start, v, budget)
    kept, corner = np.ones(len(cost), bool), np.flatnonzero((plan.row >= n) & (plan.col == last))
    plan.mass[corner[:1]], kept[corner[1:]] = plan.mass[corner].sum(), False
    return take(plan._replace(row=np.minimum(plan.row, np.uint32(n))), kept), cost[kept]
