"""Spatial blocks: working sets that are solved side by side, each on a small tree of its own.

A block is a compact set of rows, the columns that they send mass to, and the pool's arcs among
them. A *sweep* puts each row in one block, and solves all blocks. They share no arc of the plan, so
each may keep its own marginals. Small blocks make the many short pivots cheaply, and leave only the
long ones to the whole tree.

Throughout, `cost` has the cost of each arc of `plan`, and `block` has the block of each row.
"""

from functools import cached_property

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, concatenated, ids, take, where
from ..._common.budget import Budget
from ..kernels.basis_tree import Arcs, tree_arcs
from ..kernels.blocks import cut_out, grow, list_groups
from ..kernels.plans import Plan
from ..kernels.pools import row_offsets
from .pivoting import optimise
from .spanning import tree_despite_cycles


class Blocks:
    """This rule grows the blocks of each sweep around new random rows, its seeds."""

    def __init__(self, seed: int | None) -> None:
        self._seed = seed

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    def partition(self, size: int, partner: Ids, pool: Arcs, offsets: Ints) -> Ids:
        """Give each row a block, of about `size` rows. `offsets` indexes the pool by row."""
        n = len(offsets) - 1
        count = max(round(n / size), 2)
        # The rows are in k-d order, so one seed in each run of rows spreads the seeds evenly.
        seeds = ((ids(count) + self._rng.random(count)) * (n // count)).astype(np.uint32)
        block = np.empty(n, np.uint32)
        grow(pool, offsets, partner, seeds, np.empty_like(block), block)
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
        """Sweep with blocks of each size in turn, and give the new plan and its arcs' costs.

        There are n real rows. Row n, if the plan has one, is a dummy.
        """
        offsets = row_offsets(pool, n)
        real_pool = take(pool, slice(offsets[-1]))
        has_dummy = plan.row.max() == n
        partner = np.zeros(len(v), np.uint32)  # A real row that sends mass to each column.
        if has_dummy:  # A column that only the dummy serves gets a row that has it in the pool.
            partner[real_pool.col] = real_pool.row
        for size in sizes:
            if budget.expired():
                break
            real_plan = take(plan, plan.row < n) if has_dummy else plan
            partner[real_plan.col] = real_plan.row
            block = self.partition(size, partner, real_pool, offsets)
            if has_dummy:
                plan, cost = _solve_blocks_with_dummy(plan, cost, block, partner, pool, v, budget)
            else:
                plan, cost = _solve_blocks(plan, cost, block, real_pool, offsets, v, budget)
        return plan, cost


def _solve_blocks(
    plan: Plan, cost: Floats, block: Ids, pool: Arcs, offsets: Ints, v: Floats, budget: Budget
) -> tuple[Plan, Floats]:
    """Solve each block's subproblem, and give the new plan and the costs of its arcs.

    Blocks that share columns can leave cycles in that plan.
    """
    block_count = int(block.max()) + 1
    rows = list_groups(block, block_count)
    arcs = list_groups(block.take(plan.row), block_count)

    def solve_block(k: int, thread_budget: Budget) -> tuple[Plan, Floats]:
        part = cut_out(k, rows, arcs, plan, cost, v, pool, offsets)
        best = part.plan
        best_cost = part.cost
        if not thread_budget.expired():
            tree = tree_despite_cycles(len(part.rows), part.plan, part.cost, part.v)
            optimise(tree, part.pool, thread_budget)
            best, best_cost, _ = tree_arcs(tree, 1)
        return Plan(part.rows.take(best.row), part.cols.take(best.col), best.mass), best_cost

    sizes = rows.start[1:] - rows.start[:-1]
    largest_first = (-sizes).argsort(kind="stable").tolist()
    plans, costs = zip(*budget.map(solve_block, largest_first), strict=True)
    return concatenated(plans), np.concatenate(costs)


def _solve_blocks_with_dummy(
    plan: Plan, cost: Floats, block: Ids, partner: Ids, pool: Arcs, v: Floats, budget: Budget
) -> tuple[Plan, Floats]:
    """Give each block its own copy of the dummy row, for the columns whose partners it holds.

    The *corner* is the arc from the dummy row to the last column. Its flow is shared evenly among
    the copies. If that column is a dummy too, each block thus chooses how much of its mass stays.
    """
    n = len(block)
    last_col = len(v) - 1
    block_of_col = block.take(partner)
    from_dummy = plan.row == n
    # The corner is shared only if it has enough flow for each copy to get some.
    corners = np.flatnonzero(from_dummy & (plan.col == last_col) & (plan.mass > n))
    needs_copy = block if len(corners) else block_of_col[plan.col[from_dummy]]
    blocks_with_copy = where(np.bincount(needs_copy))
    copy_count = len(blocks_with_copy)
    copies = n + ids(copy_count)  # The copies are rows, numbered from n on.
    copy_of_block = np.zeros(int(block.max()) + 1, np.uint32)  # Zero stands for no copy.
    copy_of_block[blocks_with_copy] = copies
    copy_of_col = copy_of_block[block_of_col]

    # Hand the dummy row's arcs to the copies, in the plan and in the pool.
    plan = plan._replace(row=np.where(from_dummy, copy_of_col[plan.col], plan.row))
    real_count = np.searchsorted(pool.row, np.uint32(n))
    real_pool = take(pool, slice(real_count))
    dummy_pool = take(pool, slice(real_count, None))
    dummy_pool = dummy_pool._replace(row=copy_of_col[dummy_pool.col])
    dummy_pool = take(dummy_pool, (dummy_pool.row > 0) & (dummy_pool.col < last_col))
    for corner in corners:
        # These flows differ by at most one unit, and add up to the corner's exactly.
        flows = (plan.mass[corner] + np.arange(copy_count, dtype=np.int64)) // copy_count
        col = np.full(copy_count, last_col, np.uint32)
        shared = Arcs(copies, col, np.full(copy_count, cost[corner]))
        others = ids(len(cost)) != corner
        plan = concatenated([take(plan, others), Plan(copies, col, flows)])
        cost = np.append(cost[others], shared.cost)
        dummy_pool = concatenated([dummy_pool, shared])
    pool = concatenated([real_pool, take(dummy_pool, np.argsort(dummy_pool.row))])

    block = np.append(block, blocks_with_copy)
    plan, cost = _solve_blocks(plan, cost, block, pool, row_offsets(pool, len(block)), v, budget)
    return _merge_dummy_copies(plan, cost, n, last_col)


def _merge_dummy_copies(plan: Plan, cost: Floats, n: int, last_col: int) -> tuple[Plan, Floats]:
    """Make the rows from n on one dummy row again. They share no column but the last."""
    corners = np.flatnonzero((plan.row >= n) & (plan.col == last_col))
    plan.mass[corners[:1]] = plan.mass[corners].sum()
    remains = np.ones(len(cost), bool)
    remains[corners[1:]] = False
    plan = plan._replace(row=np.minimum(plan.row, np.uint32(n)))
    return take(plan, remains), cost[remains]
