"""The priced iterate: a basic plan that keeps its tree, and a pool of promising arcs.

Its working set is the rule's draw, the tree, the pool, and the best arcs of every row that has a
negative reduced cost. When no row has one, the duals prove the plan optimal.
"""

import math

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, concatenated, ends_of, ids, keys_of, take
from ..._common.budget import SLICE, Budget
from ..costs.base import Costs, PairCosts, Scan, Violations, join
from ..kernels import simplex
from ..kernels import tree as trees
from ..kernels.plans import Plan, cost_and_gap
from ..kernels.simplex import Arcs
from ..kernels.tree import Tree
from .loop import Bound
from .plans import Masses, cancel_cycles, greedy, in_parts, marginal_error, marginals, without_dust


def plant(costs: PairCosts, plan: Plan, v: Floats | None = None, tops: Ids | None = None) -> Tree:
    """The tree of a basic plan. `v` sets the level of each part that the plan leaves unjoined."""
    tree = trees.empty_tree(costs.n, costs.m)
    v = np.zeros(costs.m) if v is None else v
    tops = ids(costs.m) if tops is None else tops
    trees.plant(tree, *plan, costs.pairs(plan.row, plan.col), v, tops)
    trees.compute_potentials(tree)
    return tree


def tree_arcs(tree: Tree, least: int) -> tuple[Plan, Ids]:
    """The tree's arcs with at least `least` flow, and the node that stores each."""
    row, col, node = np.empty((3, len(tree.parent)), np.uint32)
    count = trees.list_arcs(tree, least, row, col, node)
    return Plan(row[:count], col[:count], tree.flow.take(node[:count])), node[:count]


def optimise(tree: Tree, arcs: Arcs, local: bool, budget: Budget) -> None:
    """Pivot to the best plan on the tree and `arcs`, or until the deadline.

    `local` pivots, among neighbours, are cheap. Others repay a longer search for a good one.
    """
    start, block = 0, 24 if local else 16 + int(1.5 * math.sqrt(len(arcs.row)))
    while start >= 0 and not budget.expired():
        pivots, start = simplex.pivot(tree, arcs, start, block, 2 * SLICE)
        if pivots:
            trees.compute_potentials(tree)


class Basis:
    start = ""  # The kind of start that made it.
    plan: Plan
    u: Floats  # With `v`, feasible duals as of the last `bound`.
    v: Floats

    def __init__(
        self, costs: Costs, masses: Masses, tree: Tree, pool: Arcs | None, budget: Budget
    ) -> None:
        self.costs, self.masses, self.tree, self.pool = costs, masses, tree, pool
        self.backend = "simplex"
        self._budget = budget
        self._priced: tuple[Scan, Violations] | None = None
        self._marked: Plan | None = None
        self._settled = (0, math.inf)  # How often it has settled since it last reached this cost.

    def begun_by(self, start: str) -> "Basis":
        self.start = start
        return self

    def relax(self) -> "Basis":
        """Pivot over the pool, before any pricing."""
        if self.pool is not None:
            optimise(self.tree, self.pool, self.costs.clustered, self._budget)
        return self

    def bound(self) -> Bound:
        costs, tree = self.costs, self.tree
        duals, partner = np.empty(costs.n + costs.m), np.zeros(costs.m, np.uint32)
        trees.lowered_duals(tree, duals)
        trees.find_partners(tree, partner)
        self.v = duals[costs.n :]
        scan = costs.scan(self.v, partner)
        found = costs.violations(scan, duals[: costs.n], self.v, self._budget)
        self.u, self._priced = found.u, (scan, found)
        self.plan, nodes = tree_arcs(tree, 1)
        paid = tree.cost.take(nodes)
        cost, gap = cost_and_gap(self.plan, self.masses.total, paid, self.u, self.v)
        if len(found.rows) == 0 and trees.is_inflated(tree) and self._settle(cost):
            return self.bound()
        return Bound(cost, gap, len(found.rows) == 0)

    def _settle(self, cost: float) -> bool:
        """Replant the tree on small potentials, unless that has stopped helping.

        A huge cost that has left the plan, or carries only dust, can leave huge potentials. The
        first attempt starts them at zero. If an outlier then drags them all along, the second
        shifts their median back to zero.
        """
        attempts, before = self._settled
        if cost < before - 1e-12 * abs(cost):
            attempts = 0
        if attempts == 2:
            return False
        self._settled = (attempts + 1, min(cost, before))
        if attempts == 0:
            plan = without_dust(self.plan, self.masses)
            tops = plan.col[np.argsort(np.abs(self.costs.pairs(plan.row, plan.col)))]
            self.tree = plant(self.costs, plan, None, tops)
        else:
            self._shift(int(np.argsort(self.tree.potential[self.costs.n : -1])[self.costs.m // 2]))
        return True

    def _shift(self, col: int) -> None:
        """Replant the tree with the same duals, less that of `col`."""
        high, low = (part[self.costs.n : -1] for part in (self.tree.potential, self.tree.residue))
        v = (high[col] - high) + (low[col] - low)
        tops = np.argsort(np.abs(v)).astype(np.uint32)
        self.tree = plant(self.costs, without_dust(self.plan, self.masses), v, tops)

    def anchor(self, col: int) -> None:
        """Put the dual of `col` at zero for good, where its slack costs least."""
        self._shift(col)
        self._settled = (2, -math.inf)

    def improve(self, keys: Ints) -> None:
        assert self._priced is not None, "`bound` prices, so it comes first"
        costs, (scan, found) = self.costs, self._priced
        fresh = join(costs.best(scan, found.rows, self._budget), found.arcs, costs.m, 64)
        self.pool = arcs = join(fresh, self.pool, costs.m, 2 * costs.width)
        if len(keys):
            drawn = costs.arcs(*ends_of(keys, costs.m))
            arcs = concatenated([arcs, drawn])
        if self.backend == "highs":
            self._jump_with_highs(arcs)
        optimise(self.tree, arcs, costs.clustered, self._budget)

    def _jump_with_highs(self, arcs: Arcs) -> None:
        """Move to HiGHS's optimum. Pivots then remove what its tolerances have left."""
        from .highs import transport_with_highs

        costs, plan = self.costs, self.plan
        keys = np.union1d(
            keys_of(arcs.row, arcs.col, costs.m), keys_of(plan.row, plan.col, costs.m)
        )
        arcs = costs.arcs(*ends_of(keys, costs.m))
        flow = transport_with_highs(arcs, self.masses, self._budget)
        paid = costs.pairs(plan.row, plan.col) * (plan.flow / self.masses.total)
        if flow is not None:
            saved = paid.sum() - (flow / self.masses.total) @ arcs.cost
            if saved > 1e-7 * np.abs(paid).sum():
                better = take(Plan(arcs.row, arcs.col, flow), flow > 0)
                self.tree = plant(costs, basic_plan(better, costs, self.masses), self.v)

    def health(self) -> tuple[float, int]:
        sent, received = marginals(self.plan, self.costs.n, self.costs.m)
        nonzeros = len(without_dust(self.plan, self.masses).row)
        return marginal_error(sent, received, self.masses), nonzeros

    def mark(self) -> None:
        self._marked = self.plan

    def moved(self) -> Ints:
        assert self._marked is not None, "the rule marks the start"
        old, new = (keys_of(plan.row, plan.col, self.costs.m) for plan in (self._marked, self.plan))
        both, in_old, in_new = np.intersect1d(old, new, assume_unique=True, return_indices=True)
        same = both[self._marked.flow[in_old] == self.plan.flow[in_new]]
        return np.setdiff1d(np.union1d(old, new), same, assume_unique=True)


def basic_plan(plan: Plan, costs: Costs, masses: Masses) -> Plan:
    """A forest with exactly the right marginals, from a plan that has about the right ones."""
    return cancel_cycles(in_parts(greedy(plan.row, plan.col, masses, plan.flow)), costs, Budget(1))
