"""A problem in which only some pairs are allowed. Its time and memory follow their number."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._common import checks
from ..._common.arrays import Floats, Ids, Ints, ends_of, golden_ids, take
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs
from ..costs.stored import StoredCosts
from ..kernels.tree import Arcs
from .base import Problem
from .from_matrix import MatrixProblem
from .layout import Layout, upright
from .user_costs import UserCostProblem


class StoredEntries(NamedTuple):
    """These are a matrix's stored entries. Their keys, `i * m + j`, ascend."""

    keys: Ints
    values: Any
    shape: tuple[int, int]


def stored_entries(name: str, matrix: Any) -> StoredEntries:
    """Read a SciPy matrix. Stored zeros stay, and entries of one pair add up, as in SciPy."""
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have shape (n, m), not {matrix.shape}")
    checks.read_numbers(name, np.empty(0, matrix.dtype))
    if matrix.format == "dia":  # Its own conversion would drop the zeros.
        places = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
        rows = scipy.sparse.dia_array((places, matrix.offsets), matrix.shape).tocsr()
        rows.data = matrix.data.take(rows.data - 1)
    else:
        rows = scipy.sparse.csr_array(matrix, copy=True)
    rows.sum_duplicates()
    n, m = rows.shape
    return StoredEntries(
        np.repeat(np.arange(n) * m, np.diff(rows.indptr)) + rows.indices, rows.data, (n, m)
    )


def allowed_entries(matrix: Any, forbidden: float = math.inf) -> StoredEntries | None:
    """Give the other entries of a dense matrix, if a sample shows that nearly all are forbidden."""
    flat = matrix.reshape(-1)
    if not route.seeks_sparse(flat.size):
        return None
    sample = matrix[golden_ids(256, len(matrix)), golden_ids(512, matrix.shape[1])[::-2]]
    if np.count_nonzero(sample != forbidden) > route.SPARSE * len(sample):
        return None
    parts = range(0, flat.size, 1 << 18)
    keys = np.concatenate(
        [at + np.flatnonzero(flat[at : at + parts.step] != forbidden) for at in parts]
    )
    return StoredEntries(keys, flat[keys], matrix.shape)


def matrix_problem(matrix: Any, a: Any, b: Any) -> Problem:
    stored = allowed_entries(matrix)
    return MatrixProblem(matrix, a, b) if stored is None else SparseProblem(stored, a, b)


class SparseProblem(UserCostProblem):
    forbids = True

    def __init__(self, stored: StoredEntries, a: Any, b: Any) -> None:
        for count in stored.shape:
            checks.check_size("C", count)
        super().__init__(*stored.shape, a, b)
        arcs = Arcs(*ends_of(stored.keys, self.m), checks.real_array("C", stored.values))
        if not (finite := np.isfinite(arcs.cost)).all():
            self._check_junk(take(arcs, ~(arcs.cost > -math.inf)))
            arcs = take(arcs, finite)
        self._set_scale(arcs.cost.min(initial=0), arcs.cost.max(initial=0))
        arcs = arcs._replace(cost=arcs.cost / self.length)
        self.arcs = arcs
        self._costs = StoredCosts(arcs, self.n, self.m, math.inf, False)
        self._with_gains = arcs.cost if arcs.cost.min(initial=0) < 0 else None

    def _check_junk(self, junk: Arcs) -> None:
        """Only the lines without weight may hold NaN or -inf."""
        a, b = self.shares
        row_lives, col_lives = a[junk.row] > 0, b[junk.col] > 0
        for i, j, cost in zip(*take(junk, row_lives & col_lives), strict=True):
            checks.refuse_entry("C", (i, j), cost)
        self.undefined = np.union1d(junk.row[col_lives], self.n + junk.col[row_lives]).astype(int)

    def layout(self, budget: Budget) -> Layout:
        """Number neighbours in the graph of allowed pairs closely, which the caches repay."""
        layout = upright(self.plain_layout())
        if not route.orders_graph(len(layout.rows.atoms)):
            return layout
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        (row, col, _), size = self._costs.stored, self.n + self.m
        graph = scipy.sparse.csr_array((np.ones(len(row), bool), (row, self.n + col)), (size, size))
        rank = np.argsort(reverse_cuthill_mckee(graph))
        ranks = zip(layout.orient(rank[: self.n], rank[self.n :]), layout.sides, strict=True)
        orders = (np.argsort(own[side.atoms]) for own, side in ranks)
        return layout.reordered(*orders)._replace(clustered=True)

    def costs(self, layout: Layout, room: int) -> Costs:
        stored, ends = self._costs.stored, []
        n, m = len(layout.rows.atoms), len(layout.cols.atoms)
        if (n, m) != (self.n, self.m) or layout.swapped or layout.clustered:
            for side, index in zip(layout.sides, layout.orient(*stored[:2]), strict=True):
                node = np.full(max(self.n, self.m), -1)
                node[side.atoms] = np.arange(len(side.atoms))
                ends.append(node[index])
            live = np.minimum(*ends) >= 0
            entries = stored.cost[live], (ends[0][live], ends[1][live])
            keys, values, _ = stored_entries("C", scipy.sparse.coo_array(entries, (n, m)))
            stored = Arcs(*ends_of(keys, m), values)
        return StoredCosts(stored, n, m, self.stand_in, layout.clustered)

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return np.minimum(self._costs.pairs(row, col), self.stand_in)

    def nearest(self, side: int, points: Ids, others: Ids, duals: Floats) -> tuple[Ids, Floats]:
        row, col, cost = self._costs.stored
        (own, other), offered = (col, row) if side else (row, col), np.full(len(duals), -np.inf)
        offered[others] = duals[others]
        count, top = self.m if side else self.n, offered.argmax()
        best, least = np.full(count, top, np.uint32), np.full(count, self.stand_in - offered[top])
        np.fmin.at(least, own, values := cost - offered[other])
        found = values == least[own]
        best[own[found]] = other[found]
        return best[points], least[points]
