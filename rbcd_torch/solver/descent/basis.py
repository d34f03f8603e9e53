"""The priced iterate: a basic plan that keeps its tree, and a pool of promising arcs.

Its working set is the rule's draw, the tree, the pool, and the best arcs of every row that has a
negative reduced cost. When no row has one, the duals prove the plan optimal.
"""

import math
from typing import Self

import numpy as np

from ..._common.arrays import Floats, Ints, concatenated, ends_of, keys_of, take
from ..._common.budget import Budget
from .. import route
from ..costs.base import PricedCosts, Scan, Violations, merge_arcs
from ..kernels import simplex
from ..kernels.basis_tree import Arcs, Tree, cost_and_gap, read_duals, smallest_first, tree_arcs
from ..kernels.plans import Plan
from ..kernels.pools import ALL_ARCS
from ..kernels.tolerances import DUAL_MARGIN, VALUE_TIE
from .blocks import Blocks
from .loop import Bound
from .pivoting import optimise
from .plans import Masses, marginal_error, marginals, without_roundoff
from .spanning import basic_plan, tree_despite_cycles, tree_of
from .working_sets import Draw

#: The tree is rebuilt on smaller potentials at most this often at one cost.
_REBUILDS = 2
#: HiGHS's plan is taken if it saves this share of the costs, which is above its own tolerance.
_HIGHS_SAVING = 1e-7


class Basis:
    #: The name of the start that made it, for the report of the route.
    start = ""
    #: Whether blocks have been at work, for the same report.
    swept = False
    #: The solver of the subproblems: "simplex" or "highs".
    backend = "simplex"
    #: A gap within this share of the cost is known to be the costs' own rounding.
    rounding = 0.0
    #: Feasible duals, as of the last `bound`.
    u: Floats = np.empty(0)
    v: Floats

    def __init__(
        self, costs: PricedCosts, masses: Masses, tree: Tree, pool: Arcs | None, budget: Budget
    ) -> None:
        self.costs = costs
        self.masses = masses
        self.tree = tree
        self.pool = pool
        self._budget = budget
        self._last_pricing: tuple[Scan, Violations, Floats] | None = None
        #: Whether the start has done the pricing of the first iteration.
        self._is_priced_by_start = False
        self._marked_plan: Plan | None = None
        #: How often the tree has been rebuilt since the cost last fell, and that cost.
        self._rebuilds = 0
        self._cost_at_rebuild = math.inf

    def name_start(self, start: str) -> Self:
        self.start = start
        return self

    @property
    def plan(self) -> Plan:
        return tree_arcs(self.tree, 1)[0]

    @property
    def started_warm(self) -> bool:
        return self.start in ("warm", "warm duals")

    def pivot_on_pool(self) -> Self:
        """Pivot over the pool, before any pricing."""
        if self.pool is not None:
            self._sweep(Blocks(seed=0), self.pool, -self.tree.potential[self.costs.n : -1])
            optimise(self.tree, self.pool, self._budget, self.masses.is_assignment)
        return self

    def skip_first_pricing(self, least: Floats, v: Floats) -> Self:
        """Take v and each row's least value for the first bound. The pool has their best arcs."""
        self.u = least - DUAL_MARGIN * np.abs(least)
        self.v = v
        self._is_priced_by_start = True
        return self

    def bound(self) -> Bound:
        costs = self.costs
        if self._is_priced_by_start:
            cost, gap = cost_and_gap(self.tree, self.masses.total, self.u, self.v)
            return Bound(cost, gap, False)
        duals, partner, has_huge_potentials = read_duals(self.tree)
        duals = self._duals_to_price(duals)
        self.v = duals[costs.n :]
        scan = costs.scan(self.v, partner)
        violations = costs.violations(scan, duals[: costs.n], self.v, self._budget)
        self.u = violations.u
        self._last_pricing = scan, violations, duals[: costs.n]
        cost, gap = cost_and_gap(self.tree, self.masses.total, self.u, self.v)
        is_feasible = len(violations.rows) == 0
        if is_feasible and has_huge_potentials and self._rebuild_on_small_potentials(cost):
            return self.bound()
        return Bound(cost, gap, is_feasible or gap < self.rounding * cost)

    def _duals_to_price(self, tree_duals: Floats) -> Floats:
        return tree_duals

    def _rebuild_on_small_potentials(self, cost: float) -> bool:
        """Rebuild the tree, and tell whether it did. It does not once that has stopped helping.

        A huge cost that has left the plan, or carries only roundoff, can leave huge potentials. The
        first attempt starts them at zero. If an outlier then makes them all huge again, the second
        shifts their median back to zero.
        """
        if cost < self._cost_at_rebuild - VALUE_TIE * abs(cost):
            self._rebuilds = 0
        if self._rebuilds == _REBUILDS:
            return False
        self._rebuilds += 1
        self._cost_at_rebuild = min(cost, self._cost_at_rebuild)
        if self._rebuilds == 1:
            plan = without_roundoff(self.plan, self.masses)
            cheapest_first = np.argsort(np.abs(self.costs.pairs(plan.row, plan.col)))
            self.tree = tree_of(self.costs, plan, None, plan.col[cheapest_first])
        else:
            by_potential = np.argsort(self.tree.potential[self.costs.n : -1])
            self._shift_duals(int(by_potential[self.costs.m // 2]))
        return True

    def _stop_rebuilding(self) -> None:
        self._rebuilds = _REBUILDS
        self._cost_at_rebuild = -math.inf

    def _shift_duals(self, col: int) -> None:
        """Rebuild the tree with all duals shifted alike, so that the dual of `col` is zero."""
        potential = self.tree.potential[self.costs.n : -1]
        residue = self.tree.residue[self.costs.n : -1]
        v = (potential[col] - potential) + (residue[col] - residue)
        plan = without_roundoff(self.plan, self.masses)
        self.tree = tree_of(self.costs, plan, v, smallest_first(v))

    def anchor(self, col: int) -> None:
        """Put the dual of `col` at zero for good. A dual of zero needs no margin for rounding."""
        self._shift_duals(col)
        self._stop_rebuilding()

    def _widen_pool(self) -> None:
        """Add the best arcs of each row that the last `bound` has found violated.

        If many columns are very light, also add the best arc of each column.
        """
        assert self._last_pricing is not None, "`bound` prices, so it comes first"
        costs = self.costs
        scan, violations, tree_u = self._last_pricing
        best, _ = costs.best_arcs(scan, violations.rows, self._budget)
        new = merge_arcs(best, violations.arcs, costs.m, ALL_ARCS)
        if route.prices_columns(costs.m, self.masses.light_columns):
            of_columns = costs.best_arcs_of_columns(tree_u, self.v, self.tree, self._budget)
            new = merge_arcs(new, of_columns, costs.m, costs.m)
        self.pool = merge_arcs(new, self.pool, costs.m, 2 * costs.width)

    def improve(self, draw: Draw) -> None:
        if not self._is_priced_by_start:
            self._widen_pool()
        self._is_priced_by_start = False
        assert self.pool is not None
        arcs = self.pool
        if draw.blocks is not None:
            self._sweep(draw.blocks, arcs, self.v)
        if len(draw.keys):
            arcs = concatenated([arcs, self.costs.arcs(*ends_of(draw.keys, self.costs.m))])
        if self.backend == "highs":
            self._move_to_highs_optimum(arcs)
        optimise(self.tree, arcs, self._budget, self.masses.is_assignment)

    def _sweep(self, blocks: Blocks, pool: Arcs, v: Floats) -> None:
        """Solve blocks of neighbouring rows on their own, if the route finds that worth it."""
        if not route.sweeps(self.costs.clustered, self.masses.is_assignment):
            return
        n = self.costs.n
        has_dummy_row = self.costs.dummies[0]
        sizes = route.block_sizes(n, has_dummy_row)
        if sizes:
            sizes = route.paying_sweeps(sizes, n, simplex.count_improving(self.tree, pool))
        if not sizes:
            return
        plan, cost, _ = tree_arcs(self.tree, 1)
        plan, cost = blocks.sweep(sizes, plan, cost, pool, v, n - has_dummy_row, self._budget)
        self.tree = tree_despite_cycles(n, plan, cost, v)
        self.swept = True

    def _move_to_highs_optimum(self, arcs: Arcs) -> None:
        """Pivots then remove the error that HiGHS's tolerances have left."""
        from .highs import transport_with_highs

        costs = self.costs
        plan = self.plan
        plan_keys = keys_of(plan.row, plan.col, costs.m)
        keys = np.union1d(keys_of(arcs.row, arcs.col, costs.m), plan_keys)
        arcs = costs.arcs(*ends_of(keys, costs.m))
        flow = transport_with_highs(arcs, self.masses, self._budget)
        if flow is None:
            return
        old_terms = costs.pairs(plan.row, plan.col) * (plan.mass / self.masses.total)
        saving = old_terms.sum() - (flow / self.masses.total) @ arcs.cost
        if saving > _HIGHS_SAVING * np.abs(old_terms).sum():
            better = take(Plan(arcs.row, arcs.col, flow), flow > 0)
            self.tree = tree_of(costs, basic_plan(better, costs, self.masses), self.v)

    def health(self) -> tuple[float, int]:
        plan = self.plan
        sent, received = marginals(plan, self.costs.n, self.costs.m)
        nonzeros = len(without_roundoff(plan, self.masses).row)
        return marginal_error(sent, received, self.masses), nonzeros

    def mark(self) -> None:
        self._marked_plan = self.plan

    def changed_keys(self) -> Ints:
        """Give the arcs whose mass differs from what it was at the last `mark`."""
        old = self._marked_plan
        assert old is not None, "the rule marks the start"
        old_keys = keys_of(old.row, old.col, self.costs.m)
        new = self.plan
        new_keys = keys_of(new.row, new.col, self.costs.m)
        common, in_old, in_new = np.intersect1d(
            old_keys, new_keys, assume_unique=True, return_indices=True
        )
        unchanged = common[old.mass[in_old] == new.mass[in_new]]
        return np.setdiff1d(np.union1d(old_keys, new_keys), unchanged, assume_unique=True)
