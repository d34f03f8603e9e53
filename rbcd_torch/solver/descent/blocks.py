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
from ..kernels.tree import Arcs
from .trees import PaidPlan, optimise, plant_any, tree_arcs


class Blocks:
    """The rule: each sweep has larger blocks than the last, around new random seeds."""

    def __init__(self, seed: int | None) -> None:
        self._seed = seed

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    def partition(self, size: int, plan: PaidPlan, pool: Arcs, start: Ints, m: int) -> Ids:
        """The block of each row. Rows are in k-d order, so a seed in each run spreads them."""
        n = len(start) - 1
        count = max(round(n / size), 2)
        seeds = ((np.arange(count) + self._rng.random(count)) * (n // count)).astype(np.uint32)
        partner, block = np.zeros(m, np.uint32), np.empty(n, np.uint32)
        partner[plan.col] = plan.row
        grow(pool, start, partner, seeds, block)
        return block


def _listed(group: Ids, count: int) -> Listed:
    out = Listed(np.empty(len(group), np.uint32), np.zeros(count + 1, np.int64))
    list_groups(group, out)
    return out


def sweep(
    plan: PaidPlan, block: Ids, pool: Arcs, start: Ints, v: Floats, budget: Budget
) -> PaidPlan:
    """The plan after each block's subproblem is solved. Blocks that share columns leave cycles."""
    count = int(block.max()) + 1
    rows, arcs = _listed(block, count), _listed(block.take(plan.row), count)
    place, degree = np.empty(len(block), np.uint32), np.diff(start)
    place[rows.members] = np.arange(len(block)) - np.repeat(rows.start[:-1], np.diff(rows.start))

    def solve(k: int, share: Budget) -> PaidPlan:
        members = rows.members[rows.start[k] : rows.start[k + 1]]
        own = take(plan, arcs.members[arcs.start[k] : arcs.start[k + 1]])
        if share.expired():
            return own
        size, cols = int(degree.take(members).sum()), np.empty(len(own.col), np.uint32)
        inside = Arcs(np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size))
        local = np.empty(len(v), np.uint32)
        width, size = cut_out(members, place, own.arcs, pool, start, cols, local, inside)
        tree = plant_any(len(members), own, v.take(cols[:width]))
        optimise(tree, take(inside, slice(size)), share)
        row, col, flow, cost = tree_arcs(tree, 1)[0]
        return PaidPlan(members.take(row), cols.take(col), flow, cost)

    largest_first = np.argsort(-np.diff(rows.start), kind="stable").tolist()
    return concatenated(budget.map(solve, largest_first))
