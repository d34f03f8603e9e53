"""The priced iterate: a basic plan that keeps its tree, and a pool of promising arcs.

Its working set is the rule's draw, the tree, the pool, and the best arcs of every row that has a
negative reduced cost. When no row has one, the duals prove the plan optimal.
"""

import math

import numpy as np

from ..._common.arrays import Floats, Ints, concatenated, ends_of, keys_of, take
from ..._common.budget import Budget
from .. import route
from ..costs.base import PricedCosts, Scan, Violations, merge_arcs
from ..kernels import simplex
from ..kernels import tree as trees
from ..kernels.plans import Plan, cost_and_gap
from ..kernels.tree import Arcs, Tree
from .blocks import Blocks
from .loop import Bound
from .pivoting import optimise
from .plans import Masses, marginal_error, marginals, without_roundoff
from .spanning import basic_plan, smallest_first, tree_arcs, tree_despite_cycles, tree_of
from .working_sets import Draw


class Basis:
    swept = False  # Whether blocks have been at work.
    start = ""  # The kind of start that made it.
    #: A gap within this share of the cost is known to be the costs' own rounding.
    rounding = 0.0
    plan: Plan
    u: Floats  # `u` and `v` are feasible duals, as of the last `bound`.
    v: Floats

    def __init__(
        self, costs: PricedCosts, masses: Masses, tree: Tree, pool: Arcs | None, budget: Budget
    ) -> None:
        self.costs, self.masses, self.tree, self.pool = costs, masses, tree, pool
        self.backend = "simplex"
        self._budget = budget
        self._priced: tuple[Scan, Violations] | None = None
        self._prepriced = False
        self._marked: Plan | None = None
        self._settled = (0, math.inf)  # How often it has settled since it last reached this cost.

    def begun_by(self, start: str) -> "Basis":
        self.start = start
        return self

    def solved_by(self, backend: str) -> "Basis":
        self.backend = backend
        return self

    def relax(self) -> "Basis":
        """Pivot over the pool, before any pricing."""
        if self.pool is not None:
            self._sweep(Blocks(0), self.pool, -self.tree.potential[self.costs.n : -1])
            optimise(self.tree, self.pool, self._budget, self.masses.is_assignment)
        return self

    def priced_under(self, u: Floats, v: Floats) -> "Basis":
        """The pool holds each row's best arcs under these feasible duals, so the first iteration
        can use them as they are.
        """
        self.u, self.v, self._prepriced = u, v, True
        return self

    def bound(self) -> Bound:
        costs, tree = self.costs, self.tree
        self.plan, paid, _ = tree_arcs(tree, 1)
        if self._prepriced:
            return Bound(*cost_and_gap(self.plan, self.masses.total, paid, self.u, self.v), False)
        duals, partner = np.empty(costs.n + costs.m), np.zeros(costs.m, np.uint32)
        inflated = trees.read_duals(tree, duals, partner)
        duals = self._offered(duals)
        self.v = duals[costs.n :]
        scan = costs.scan(self.v, partner)
        found = costs.violations(scan, duals[: costs.n], self.v, self._budget)
        self.u, self._priced = found.u, (scan, found)
        cost, gap = cost_and_gap(self.plan, self.masses.total, paid, self.u, self.v)
        if len(found.rows) == 0 and inflated and self._settle(cost):
            return self.bound()
        return Bound(cost, gap, len(found.rows) == 0 or gap < self.rounding * cost)

    def _offered(self, duals: Floats) -> Floats:
        """Give the duals to price, from those of the tree."""
        return duals

    def _settle(self, cost: float) -> bool:
        """Rebuild the tree on small potentials, unless that has stopped helping.

        A huge cost that has left the plan, or carries only roundoff, can leave huge potentials. The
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
            plan = without_roundoff(self.plan, self.masses)
            roots = plan.col[np.argsort(np.abs(self.costs.pairs(plan.row, plan.col)))]
            self.tree = tree_of(self.costs, plan, None, roots)
        else:
            self._shift(int(np.argsort(self.tree.potential[self.costs.n : -1])[self.costs.m // 2]))
        return True

    def _shift(self, col: int) -> None:
        """Rebuild the tree with the same duals, less that of `col`."""
        high, low = (part[self.costs.n : -1] for part in (self.tree.potential, self.tree.residue))
        v = (high[col] - high) + (low[col] - low)
        self.tree = tree_of(
            self.costs, without_roundoff(self.plan, self.masses), v, smallest_first(v)
        )

    def anchor(self, col: int) -> None:
        """Put the dual of `col` at zero for good, where its slack costs least."""
        self._shift(col)
        self._settled = (2, -math.inf)

    def _widen_pool(self) -> None:
        """Add the best arcs of each row that the last `bound` has found violated."""
        assert self._priced is not None, "`bound` prices, so it comes first"
        costs, (scan, found) = self.costs, self._priced
        fresh = merge_arcs(
            costs.best_arcs(scan, found.rows, self._budget)[0], found.arcs, costs.m, 64
        )
        self.pool = merge_arcs(fresh, self.pool, costs.m, 2 * costs.width)

    def improve(self, draw: Draw) -> None:
        costs = self.costs
        if not self._prepriced:
            self._widen_pool()
        assert self.pool is not None
        arcs, self._prepriced = self.pool, False
        if draw.blocks is not None:
            self._sweep(draw.blocks, arcs, self.v)
        if len(draw.keys):
            arcs = concatenated([arcs, costs.arcs(*ends_of(draw.keys, costs.m))])
        if self.backend == "highs":
            self._jump_with_highs(arcs)
        optimise(self.tree, arcs, self._budget, self.masses.is_assignment)

    def _sweep(self, blocks: Blocks, pool: Arcs, v: Floats) -> None:
        n = self.costs.n
        if not route.sweeps(self.costs.clustered, self.masses.is_assignment):
            return
        sizes = route.block_sizes(n, self.costs.dummies[0])
        if not sizes or simplex.count_improving(self.tree, pool) < route.SWEPT * n:
            return
        plan, cost, _ = tree_arcs(self.tree, 1)
        plan, cost = blocks.sweep(
            sizes, plan, cost, pool, v, n - self.costs.dummies[0], self._budget
        )
        self.tree = tree_despite_cycles(n, plan, cost, v)
        self.swept = True

    def _jump_with_highs(self, arcs: Arcs) -> None:
        """Move to HiGHS's optimum. Pivots then remove what its tolerances have left."""
        from .highs import transport_with_highs

        costs, plan = self.costs, self.plan
        keys = np.union1d(
            keys_of(arcs.row, arcs.col, costs.m), keys_of(plan.row, plan.col, costs.m)
        )
        arcs = costs.arcs(*ends_of(keys, costs.m))
        flow = transport_with_highs(arcs, self.masses, self._budget)
        paid = costs.pairs(plan.row, plan.col) * (plan.mass / self.masses.total)
        if flow is not None:
            saved = paid.sum() - (flow / self.masses.total) @ arcs.cost
            if saved > 1e-7 * np.abs(paid).sum():
                better = take(Plan(arcs.row, arcs.col, flow), flow > 0)
                self.tree = tree_of(costs, basic_plan(better, costs, self.masses), self.v)

    def health(self) -> tuple[float, int]:
        sent, received = marginals(self.plan, self.costs.n, self.costs.m)
        nonzeros = len(without_roundoff(self.plan, self.masses).row)
        return marginal_error(sent, received, self.masses), nonzeros

    def mark(self) -> None:
        self._marked = self.plan

    def changed_keys(self) -> Ints:
        assert self._marked is not None, "the rule marks the start"
        old, new = (keys_of(plan.row, plan.col, self.costs.m) for plan in (self._marked, self.plan))
        both, in_old, in_new = np.intersect1d(old, new, assume_unique=True, return_indices=True)
        same = both[self._marked.mass[in_old] == self.plan.mass[in_new]]
        return np.setdiff1d(np.union1d(old, new), same, assume_unique=True)
