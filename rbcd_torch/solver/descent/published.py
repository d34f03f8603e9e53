"""The iterate of the published algorithms: any feasible plan, changed only on the drawn entries.

An entry's key is `i * m + j`.
"""

import math
from collections.abc import Iterable

import numpy as np

from ..._common.arrays import Ids, Ints, concatenated, ends_of, keys_of, take, where
from ..._common.budget import Budget
from ..._common.checks import check_memory
from ..costs.base import PricedCosts
from ..costs.stored import StoredCosts
from ..kernels.basis_tree import Arcs
from ..kernels.plans import Plan, add_marginals, weighted_sum
from ..kernels.tolerances import VALUE_TIE
from .loop import Bound
from .pivoting import optimise
from .plans import Masses, marginal_error, marginals, product_parts, split_plan
from .spanning import cancel_cycles, tree_arcs, tree_of
from .working_sets import NO_KEYS, Draw

#: A running sum may have drifted by this share of its terms' absolute sum: hundreds of roundings.
_RUNNING_SUM_ERROR = 1e-13
#: The entries of a dense plan to search for nonzeros at a time.
_DENSE_PART = 1 << 20


class DenseEntries:
    """These begin as the product plan. That has no zeros, so a full array holds it best."""

    def __init__(self, masses: Masses) -> None:
        self._m = len(masses.demand)
        size = len(masses.supply) * self._m
        advice = "Use pricing=True, or pass a sparse plan as init=."
        check_memory("the product plan", 8 * size, advice)
        self._flow = np.empty(size, np.int64)
        for part in product_parts(masses):
            self._flow[keys_of(part.row, part.col, self._m)] = part.mass

    def read(self, keys: Ints) -> Ints:
        return self._flow[keys]

    def write(self, keys: Ints, flow: Ints) -> None:
        self._flow[keys] = flow

    def parts(self) -> Iterable[Plan]:
        """Yield the nonzero entries, in parts."""
        for first in range(0, len(self._flow), _DENSE_PART):
            keys = first + np.flatnonzero(self._flow[first : first + _DENSE_PART])
            yield Plan(*ends_of(keys, self._m), self._flow[keys])


class SparseEntries:
    """These are the nonzero entries of a plan, sorted by key."""

    def __init__(self, plan: Plan, m: int) -> None:
        self._m = m
        self._keys, positions = np.unique(keys_of(plan.row, plan.col, m), return_inverse=True)
        self._flow = np.zeros(len(self._keys), np.int64)
        np.add.at(self._flow, positions, plan.mass)

    def _find(self, keys: Ints) -> tuple[Ints, np.ndarray]:
        """Give a position for each key, and whether the key is stored there."""
        positions = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return positions, self._keys[positions] == keys

    def read(self, keys: Ints) -> Ints:
        positions, is_stored = self._find(keys)
        return self._flow[positions] * is_stored

    def write(self, keys: Ints, flow: Ints) -> None:
        """Set the entries at `keys`, which must be sorted."""
        positions, is_stored = self._find(keys)
        self._flow[positions[is_stored]] = 0
        remains = self._flow > 0
        other_keys = self._keys[remains]
        is_nonzero = flow > 0
        positions = np.searchsorted(other_keys, keys[is_nonzero])
        self._keys = np.insert(other_keys, positions, keys[is_nonzero])
        self._flow = np.insert(self._flow[remains], positions, flow[is_nonzero])

    def parts(self) -> Iterable[Plan]:
        return [Plan(*ends_of(self._keys, self._m), self._flow)]


class PublishedIterate:
    """The published algorithms have no duals, so their gap is measured against a `reference`.

    That is the bound that a priced solve of the same problem has reached. The plan's cost, its
    marginals and its nonzeros are running totals, since a step changes only a few entries.
    """

    def __init__(
        self,
        costs: PricedCosts,
        masses: Masses,
        entries: DenseEntries | SparseEntries,
        reference: Bound,
        backend: str,
        budget: Budget,
    ) -> None:
        self._costs = costs
        self._masses = masses
        self._entries = entries
        self._reference = reference
        self._backend = backend
        self._budget = budget
        #: The keys and the old flows of each change since `mark`. None if no rule needs them.
        self._changes: list[tuple[Ints, Ints]] | None = None
        self._recompute_totals()

    def _recompute_totals(self) -> None:
        self._sent = np.zeros(self._costs.n, np.int64)
        self._received = np.zeros(self._costs.m, np.int64)
        self._cost = 0.0
        self._absolute_cost = 0.0  # The sum of the absolute terms that have gone into `_cost`.
        self._nonzeros = 0
        for part in self._entries.parts():
            self._add_to_totals(part)
            self._nonzeros += len(part.row)

    def _add_to_totals(self, change: Plan) -> None:
        add_marginals(change, self._sent, self._received)
        shares = change.mass / self._masses.total
        costs = self._costs.pairs(change.row, change.col)
        self._cost += weighted_sum(shares, costs)
        self._absolute_cost += weighted_sum(np.abs(shares), np.abs(costs))

    def plan(self) -> Plan:
        return concatenated(self._entries.parts())

    def bound(self) -> Bound:
        reference = self._reference
        within_drift = abs(self._cost - reference.cost) < _RUNNING_SUM_ERROR * self._absolute_cost
        terms_have_cancelled = self._absolute_cost > 4 * abs(self._cost)
        if within_drift and terms_have_cancelled:
            self._recompute_totals()
        excess = self._cost - reference.cost
        optimal = reference.optimal and excess <= reference.gap + VALUE_TIE * abs(reference.cost)
        return Bound(self._cost, max(excess, 0.0) + reference.gap, optimal)

    def improve(self, draw: Draw) -> None:
        keys = np.sort(draw.keys)
        row, col = ends_of(keys, self._costs.m)
        old_flow = self._entries.read(keys)
        flow = _solve_subproblem(Plan(row, col, old_flow), self._costs, self._backend, self._budget)
        changed = flow != old_flow
        self._entries.write(keys[changed], flow[changed])
        self._add_to_totals(take(Plan(row, col, flow - old_flow), changed))
        self._nonzeros += int(np.count_nonzero(flow) - np.count_nonzero(old_flow))
        if self._changes is not None:
            self._changes.append((keys[changed], old_flow[changed]))

    def health(self) -> tuple[float, int]:
        return marginal_error(self._sent, self._received, self._masses), self._nonzeros

    def mark(self) -> None:
        self._changes = [(NO_KEYS, NO_KEYS)]

    def changed_keys(self) -> Ints:
        assert self._changes is not None, "the rule marks the start"
        keys, old_flow = map(np.concatenate, zip(*self._changes, strict=True))
        keys, earliest = np.unique(keys, return_index=True)
        flow_at_mark = old_flow[earliest]
        changed = self._entries.read(keys) != flow_at_mark
        self._changes = [(keys[changed], flow_at_mark[changed])]  # This keeps the list short.
        return keys[changed]


def _solve_subproblem(drawn: Plan, costs: PricedCosts, backend: str, budget: Budget) -> Ints:
    """Find the best flows on the `drawn` entries that keep those entries' own marginals.

    The entries are sorted by key. The subproblem has only the rows and columns with mass on them.
    """
    sent, received = marginals(drawn, costs.n, costs.m)
    usable = np.flatnonzero((sent[drawn.row] > 0) & (received[drawn.col] > 0))
    if len(usable) == 0:
        return drawn.mass
    row, col, old_flow = take(drawn, usable)
    arcs = Arcs(_renumber(row, sent > 0), _renumber(col, received > 0), costs.pairs(row, col))
    masses = Masses(sent[where(sent)], received[where(received)], sent.sum())
    solve = _solve_by_highs if backend == "highs" else _solve_by_simplex
    flow = np.zeros_like(drawn.mass)
    flow[usable] = solve(arcs, old_flow, masses, budget)
    return flow


def _renumber(nodes: Ids, is_included: np.ndarray) -> Ids:
    """Give each of `nodes` its number among the included ones."""
    return (np.cumsum(is_included, dtype=np.uint32) - np.uint32(1))[nodes]


def _solve_by_simplex(arcs: Arcs, old_flow: Ints, masses: Masses, budget: Budget) -> Ints:
    n = len(masses.supply)
    m = len(masses.demand)
    costs = StoredCosts(arcs, n, m, math.inf, False)
    forest = cancel_cycles(split_plan(Plan(arcs.row, arcs.col, old_flow)), costs, Budget(1))
    tree = tree_of(costs, forest)
    optimise(tree, arcs, budget)
    best, _, _ = tree_arcs(tree, 1)
    positions = np.searchsorted(keys_of(arcs.row, arcs.col, m), keys_of(best.row, best.col, m))
    flow = np.zeros_like(old_flow)
    flow[positions] = best.mass
    return flow


def _solve_by_highs(arcs: Arcs, old_flow: Ints, masses: Masses, budget: Budget) -> Ints:
    from .highs import transport_with_highs

    flow = transport_with_highs(arcs, masses, budget)
    if flow is None:
        return old_flow
    # HiGHS takes a very light row or column for an empty one. Its entries keep their old flows.
    plan = Plan(arcs.row, arcs.col, flow)
    sent, received = marginals(plan, len(masses.supply), len(masses.demand))
    return np.where((sent[arcs.row] == 0) | (received[arcs.col] == 0), old_flow, flow)
