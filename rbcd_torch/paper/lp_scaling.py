"""A general LP with its rows and columns scaled, and what counts as zero in it.

HiGHS's tolerances are absolute, so they mean nothing in the user's units. The matrix is therefore
scaled to entries near 1, and each residual and reduced cost is judged against its own terms.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._common.arrays import Floats, Ints

#: A row holds if its residual is at most this share of its size. It is above HiGHS's tolerance.
ROW_TOLERANCE = 1e-8
#: A row's size is at least this share of the largest variable, whose rounding reaches every row.
_LEAST_ROW_SIZE = 1e-6
#: The rounding of a reduced cost, as a share of its own terms. It allows for hundreds of them.
_REDUCED_COST_ROUNDING = 1e-13
#: The rounding that the largest dual leaves in the other duals, as a share of it.
_DUAL_ROUNDING = 1e-15
#: A scaling has succeeded if it leaves all entries within this many bits of 1.
_SCALED_BITS = 20
_SCALING_SWEEPS = 10


class ScaledLP(NamedTuple):
    """Minimise `c @ x` over `A @ x == b, x >= 0`, where `A` is a sparse matrix in CSC form.

    The user's variables are `x * col_scale`, and the user's duals are `y * row_scale`. The scales
    are powers of two, so they round nothing.
    """

    c: Floats
    A: Any
    b: Floats
    row_scale: Floats
    col_scale: Floats

    def reduced_costs(self, y: Floats) -> Floats:
        """Give `c - A.T @ y`, with zero for the entries that are within rounding of zero."""
        reduced = self.c - self.A.T @ y
        terms = np.abs(self.c) + abs(self.A).T @ np.abs(y)
        rounding = _REDUCED_COST_ROUNDING * terms + _DUAL_ROUNDING * np.abs(y).max()
        return np.where(np.abs(reduced) > rounding, reduced, 0.0)

    def user_norm(self, residual: Floats) -> float:
        """Give the Euclidean norm of a residual of the rows, in the user's units."""
        return float(np.linalg.norm(residual / self.row_scale))


def scale_lp(c: Floats, A: Any, b: Floats) -> ScaledLP:
    row_scale, col_scale = _find_scales(A)
    matrix = scipy.sparse.diags_array(row_scale) @ A @ scipy.sparse.diags_array(col_scale)
    return ScaledLP(c * col_scale, matrix.tocsc(), b * row_scale, row_scale, col_scale)


def row_sizes(A: Any, x: Floats, b: Floats) -> Floats:
    """Give the size against which each row's residual is judged: `|A| @ x + |b|`, plus a floor.

    The floor allows for the rounding that large variables leave in the others. It is capped by b,
    so that one huge variable cannot make every row pass.
    """
    largest = min(x.max(), np.abs(b).max() or math.inf)
    return abs(A) @ x + np.abs(b) + _LEAST_ROW_SIZE * largest


def largest_violation(A: Any, x: Floats, b: Floats) -> float:
    """Give the largest `|b - A @ x|` among the rows that do not hold, or 0 if all hold."""
    residual = np.abs(b - A @ x)
    is_violated = residual > ROW_TOLERANCE * row_sizes(A, x, b)
    return float(residual.max(where=is_violated, initial=0))


def _find_scales(A: Any) -> tuple[Floats, Floats]:
    """Find powers of two for the rows and for the columns, which bring the entries near 1.

    Rows and columns are divided in turn by their geometric means, which undoes any choice of units.
    Negligible entries distort those means. That shows in entries that stay far from 1, and then
    the largest entries take the place of the means.
    """
    entries = A.tocoo()
    is_nonzero = entries.data != 0
    row = entries.row[is_nonzero]
    col = entries.col[is_nonzero]
    exponents = np.log2(np.abs(entries.data[is_nonzero]))
    row_count, col_count = A.shape
    for statistic in (_mean_by, _max_by):
        col_shift = np.zeros(col_count)
        for _ in range(_SCALING_SWEEPS):
            row_shift = -statistic(row, exponents + col_shift[col], row_count)
            col_shift = -statistic(col, exponents + row_shift[row], col_count)
        scaled_exponents = exponents + row_shift[row] + col_shift[col]
        if np.abs(scaled_exponents).max(initial=0) <= _SCALED_BITS:
            break
    return 2.0 ** np.rint(row_shift), 2.0 ** np.rint(col_shift)


def _mean_by(group: Ints, values: Floats, count: int) -> Floats:
    """Give the mean of the values in each of `count` groups, or 0 for an empty group."""
    sums = np.bincount(group, values, count)
    return sums / np.maximum(np.bincount(group, minlength=count), 1)


def _max_by(group: Ints, values: Floats, count: int) -> Floats:
    """Give the largest of the values in each of `count` groups, or 0 for an empty group."""
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, group, values)
    return np.where(largest > -np.inf, largest, 0.0)
