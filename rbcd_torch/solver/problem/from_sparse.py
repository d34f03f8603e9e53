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
from ..kernels.basis_tree import Arcs
from .base import BLOCK_PAIRS, Problem
from .from_matrix import MatrixProblem
from .layout import Layout, Side
from .user_costs import UserCostProblem


class StoredEntries(NamedTuple):
    """These are a sparse matrix's stored entries. Their keys, `i * m + j`, ascend."""

    keys: Ints
    values: Any
    shape: tuple[int, int]


def stored_entries(name: str, matrix: Any) -> StoredEntries:
    """Read a SciPy matrix. Stored zeros stay, and entries of one pair add up, as in SciPy."""
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have shape (n, m), not {matrix.shape}")
    checks.read_numbers(name, np.empty(0, matrix.dtype))
    if matrix.format == "dia":
        # SciPy's conversion drops zeros. So convert the entries' positions, counted from 1.
        positions = np.arange(1, matrix.data.size + 1, dtype=np.int64).reshape(matrix.data.shape)
        csr = scipy.sparse.dia_array((positions, matrix.offsets), matrix.shape).tocsr()
        csr.data = matrix.data.take(csr.data - 1)
    else:
        csr = scipy.sparse.csr_array(matrix, copy=True)
    csr.sum_duplicates()
    n, m = csr.shape
    row_keys = np.arange(n, dtype=np.int64) * m
    keys = np.repeat(row_keys, np.diff(csr.indptr)) + csr.indices
    return StoredEntries(keys, csr.data, (n, m))


def allowed_entries(matrix: Any, forbidden: float = math.inf) -> StoredEntries | None:
    """Give a dense matrix's entries that are not `forbidden`, if a sample shows them to be few."""
    flat = matrix.reshape(-1)
    if not route.seeks_sparse(flat.size):
        return None
    # The columns run backwards and at another pace, so that the sample is not on the diagonal.
    sample_rows = golden_ids(256, len(matrix))
    sample_cols = golden_ids(512, matrix.shape[1])[::-2]
    sample = matrix[sample_rows, sample_cols]
    if np.count_nonzero(sample != forbidden) > route.SPARSE * len(sample):
        return None
    parts = [
        first + np.flatnonzero(flat[first : first + BLOCK_PAIRS] != forbidden)
        for first in range(0, flat.size, BLOCK_PAIRS)
    ]
    keys = np.concatenate(parts)
    return StoredEntries(keys, flat[keys], matrix.shape)


def matrix_problem(matrix: Any, a: Any, b: Any) -> Problem:
    """Pose the problem of a dense matrix, as a sparse one if nearly all pairs are forbidden."""
    stored = allowed_entries(matrix)
    return MatrixProblem(matrix, a, b) if stored is None else SparseProblem(stored, a, b)


class SparseProblem(UserCostProblem):
    forbids = True

    def __init__(self, stored: StoredEntries, a: Any, b: Any) -> None:
        n, m = stored.shape
        checks.check_size("C", n)
        checks.check_size("C", m)
        super().__init__(n, m, a, b)
        arcs = Arcs(*ends_of(stored.keys, m), checks.real_array("C", stored.values))
        finite = np.isfinite(arcs.cost)
        if not finite.all():
            self.undefined = self._check_invalid_arcs(take(arcs, ~(arcs.cost > -math.inf)))
            arcs = take(arcs, finite)
        self._choose_units(arcs.cost.min(initial=0), arcs.cost.max(initial=0))
        #: The allowed pairs and their costs, sorted by row and then by column.
        self.arcs = arcs._replace(cost=arcs.cost / self.length)
        self._lookup = StoredCosts(self.arcs, n, m, math.inf, False)
        self._signed_costs = self.arcs.cost if self.arcs.cost.min(initial=0) < 0 else None

    def _check_invalid_arcs(self, invalid: Arcs) -> Ints:
        """Refuse NaN or -inf between live points. Give the empty points that it leaves no dual."""
        a, b = self.shares
        row_is_live = a[invalid.row] > 0
        col_is_live = b[invalid.col] > 0
        for i, j, cost in zip(*take(invalid, row_is_live & col_is_live), strict=True):
            checks.refuse_entry("C", (i, j), cost)
        rows = invalid.row[col_is_live]
        cols = invalid.col[row_is_live]
        return np.union1d(rows, self.n + cols).astype(np.int64)

    def layout(self, budget: Budget) -> Layout:
        """Give close numbers to neighbours in the graph of allowed pairs, for the caches' sake."""
        layout = self.plain_layout().with_larger_side_as_rows()
        if not route.orders_graph(len(layout.rows.atoms)):
            return layout
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        row, col, _ = self.arcs
        size = self.n + self.m
        graph = scipy.sparse.csr_array((np.ones(len(row), bool), (row, self.n + col)), (size, size))
        rank = np.argsort(reverse_cuthill_mckee(graph))
        row_rank, col_rank = layout.orient(rank[: self.n], rank[self.n :])
        row_order = np.argsort(row_rank[layout.rows.atoms])
        col_order = np.argsort(col_rank[layout.cols.atoms])
        return layout.reorder(row_order, col_order)._replace(clustered=True)

    def costs(self, layout: Layout, room: int) -> Costs:
        n = len(layout.rows.atoms)
        m = len(layout.cols.atoms)
        arcs = self.arcs
        if (n, m) != (self.n, self.m) or layout.swapped or layout.clustered:
            user_row, user_col = layout.orient(arcs.row, arcs.col)
            row = self._node_of_point(layout.rows)[user_row]
            col = self._node_of_point(layout.cols)[user_col]
            live = np.minimum(row, col) >= 0
            matrix = scipy.sparse.coo_array((arcs.cost[live], (row[live], col[live])), (n, m))
            keys, values, _ = stored_entries("C", matrix)
            arcs = Arcs(*ends_of(keys, m), values)
        return StoredCosts(arcs, n, m, self.stand_in, layout.clustered)

    def _node_of_point(self, side: Side) -> Ints:
        """Give the node of each of the user's points on this side, or -1 for an empty point."""
        node = np.full(max(self.n, self.m), -1, np.int64)
        node[side.atoms] = np.arange(len(side.atoms), dtype=np.int64)
        return node

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return np.minimum(self._lookup.pairs(row, col), self.stand_in)

    def nearest(self, side: int, points: Ids, others: Ids, duals: Floats) -> tuple[Ids, Floats]:
        """Make one pass over the allowed pairs, for all points of the side."""
        row, col, cost = self.arcs
        point, other = (col, row) if side else (row, col)
        other_duals = np.full(len(duals), -np.inf)  # This rules out the points not in `others`.
        other_duals[others] = duals[others]
        # Begin with the best that a forbidden pair can offer: the stand-in less the highest dual.
        count = self.m if side else self.n
        highest = other_duals.argmax()
        best = np.full(count, highest, np.uint32)
        least = np.full(count, self.stand_in - other_duals[highest])
        values = cost - other_duals[other]
        np.fmin.at(least, point, values)
        is_best = values == least[point]
        best[point[is_best]] = other[is_best]
        return best[points], least[points]
