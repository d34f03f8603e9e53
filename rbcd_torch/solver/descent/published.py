"""The iterate of the published algorithms: any feasible plan, changed only on the drawn entries."""

from collections.abc import Iterable

import numpy as np

from ..._common.arrays import Ids, Ints, concatenated, ends_of, keys_of, take, where
from ..._common.budget import Budget
from ..._common.checks import check_memory
from ..costs.base import PairCosts, PricedCosts
from ..kernels.plans import Plan, add_marginals, weighted_sum
from .loop import Bound
from .pivoting import optimise
from .plans import Masses, marginal_error, marginals, product_parts, split_plan
from .spanning import cancel_cycles, tree_arcs, tree_of
from .working_sets import NO_KEYS, Draw


class DenseEntries:
    """The product plan has no zeros, so a full array is the smallest way to hold it."""

    def __init__(self, masses: Masses) -> None:
        size = len(masses.supply) * len(masses.demand)
        advice = "Use pricing=True, or pass a sparse plan as init=."
        check_memory("the product plan", 8 * size, advice)
        self._flow, self._m = np.empty(size, np.int64), len(masses.demand)
        for part in product_parts(masses):
            self._flow[keys_of(part.row, part.col, self._m)] = part.mass

    def read(self, keys: Ints) -> Ints:
        return self._flow[keys]

    def write(self, keys: Ints, flow: Ints) -> None:
        self._flow[keys] = flow

    def parts(self) -> Iterable[Plan]:
        for start in range(0, len(self._flow), 1 << 20):
            keys = start + np.flatnonzero(self._flow[start : start + (1 << 20)])
            yield Plan(*ends_of(keys, self._m), self._flow[keys])


class SparseEntries:
    """A plan is held here as its nonzeros, sorted by key."""

    def __init__(self, plan: Plan, m: int) -> None:
        self._keys, at = np.unique(keys_of(plan.row, plan.col, m), return_inverse=True)
        self._flow, self._m = np.zeros(len(self._keys), np.int64), m
        np.add.at(self._flow, at, plan.mass)

    def _find(self, keys: Ints) -> tuple[Ints, np.ndarray]:
        at = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return at, self._keys[at] == keys

    def read(self, keys: Ints) -> Ints:
        at, found = self._find(keys)
        return self._flow[at] * found

    def write(self, keys: Ints, flow: Ints) -> None:
        """Set the entries at `keys`, which must be sorted."""
        at, found = self._find(keys)
        self._flow[at[found]] = 0
        kept, new = self._flow > 0, flow > 0
        at = np.searchsorted(self._keys[kept], keys[new])
        self._keys = np.insert(self._keys[kept], at, keys[new])
        self._flow = np.insert(self._flow[kept], at, flow[new])

    def parts(self) -> Iterable[Plan]:
        return [Plan(*ends_of(self._keys, self._m), self._flow)]


class PublishedIterate:
    """The published algorithms have no duals, so the caller supplies the optimum's lower bound."""

    def __init__(
        self,
        costs: PricedCosts,
        masses: Masses,
        entries: DenseEntries | SparseEntries,
        reference: Bound,
        backend: str,
        budget: Budget,
    ) -> None:
        self._costs, self._masses, self._entries = costs, masses, entries
        self._reference, self._backend, self._budget = reference, backend, budget
        self._changes: list[tuple[Ints, Ints]] | None = None
        self._measure()

    def _measure(self) -> None:
        self._sent, self._received = (
            np.zeros(self._costs.n, np.int64),
            np.zeros(self._costs.m, np.int64),
        )
        self._cost = self._size = 0.0
        self._nonzeros = 0
        for part in self._entries.parts():
            self._account(part)
            self._nonzeros += len(part.row)

    def _account(self, change: Plan) -> None:
        add_marginals(change, self._sent, self._received)
        shares, paid = change.mass / self._masses.total, self._costs.pairs(change.row, change.col)
        self._cost += weighted_sum(shares, paid)
        self._size += weighted_sum(np.abs(shares), np.abs(paid))

    def plan(self) -> Plan:
        return concatenated(self._entries.parts())

    def bound(self) -> Bound:
        best, margin, proved, _ = self._reference
        if abs(self._cost - best) < 1e-13 * self._size and self._size > 4 * abs(self._cost):
            self._measure()  # The running sum has cancelled too much to judge by.
        optimal = proved and self._cost - best <= margin + 1e-12 * abs(best)
        return Bound(self._cost, max(self._cost - best, 0.0) + margin, optimal)

    def improve(self, draw: Draw) -> None:
        keys = np.sort(draw.keys)
        block = Plan(*ends_of(keys, self._costs.m), self._entries.read(keys))
        flow = solve_block(block, self._costs, self._backend, self._budget)
        changed = flow != block.mass
        self._entries.write(keys[changed], flow[changed])
        self._account(take(Plan(block.row, block.col, flow - block.mass), changed))
        self._nonzeros += int(np.count_nonzero(flow) - np.count_nonzero(block.mass))
        if self._changes is not None:
            self._changes.append((keys[changed], block.mass[changed]))

    def health(self) -> tuple[float, int]:
        return marginal_error(self._sent, self._received, self._masses), self._nonzeros

    def mark(self) -> None:
        self._changes = [(NO_KEYS, NO_KEYS)]

    def changed_keys(self) -> Ints:
        assert self._changes is not None, "the rule marks the start"
        keys, flow = map(np.concatenate, zip(*self._changes, strict=True))
        keys, earliest = np.unique(keys, return_index=True)
        moved = self._entries.read(keys) != flow[earliest]
        self._changes = [(keys[moved], flow[earliest][moved])]
        return keys[moved]


class _BlockCosts(PairCosts):
    """These are the costs of a subproblem, whose rows and columns are numbered afresh."""

    def __init__(self, costs: PricedCosts, rows: Ids, cols: Ids) -> None:
        self._costs, self._rows, self._cols = costs, rows, cols
        self.n, self.m = len(rows), len(cols)

    def pairs(self, row: Ids, col: Ids) -> np.ndarray:
        return self._costs.pairs(self._rows[row], self._cols[col])


def solve_block(block: Plan, costs: PricedCosts, backend: str, budget: Budget) -> Ints:
    """Find the best flows on the block's sorted entries that keep the block's own marginals."""
    sent, received = marginals(block, costs.n, costs.m)
    usable = np.flatnonzero((sent[block.row] > 0) & (received[block.col] > 0))
    if len(usable) == 0:
        return block.mass
    rows, cols = where(sent), where(received)
    row = (np.cumsum(sent > 0, dtype=np.uint32) - np.uint32(1))[block.row[usable]]
    col = (np.cumsum(received > 0, dtype=np.uint32) - np.uint32(1))[block.col[usable]]
    local = _BlockCosts(costs, rows, cols)
    arcs, flow = local.arcs(row, col), np.zeros_like(block.mass)
    if backend == "highs":
        from .highs import transport_with_highs

        best = transport_with_highs(arcs, Masses(sent[rows], received[cols], sent.sum()), budget)
        if best is None:
            return block.mass
        # HiGHS takes a very light row or column for an empty one, so that keeps its entries.
        sent, received = marginals(Plan(row, col, best), local.n, local.m)
        flow[usable] = np.where((sent[row] == 0) | (received[col] == 0), block.mass[usable], best)
        return flow
    start = Plan(row, col, block.mass[usable])
    tree = tree_of(local, cancel_cycles(split_plan(start), local, Budget(1)))
    optimise(tree, arcs, budget)
    plan = tree_arcs(tree, 1)[0]
    at = np.searchsorted(keys_of(row, col, local.m), keys_of(plan.row, plan.col, local.m))
    flow[usable[at]] = plan.mass
    return flow
