"""Passes over a whole cost matrix."""

from ..._common.arrays import Floats, Ids
from .jit import kernel


@kernel
def column_minima(matrix: Floats, lines: Ids, u: Floats, v: Floats) -> None:
    """Lower each `v[j]` to the least `matrix[lines[k], j] - u[k]`."""
    for k in range(len(lines)):
        line = lines[k]
        dual = u[k]
        for j in range(len(v)):
            v[j] = min(v[j], matrix[line, j] - dual)


@kernel
def gather(matrix: Floats, rows: Ids, cols: Ids, out: Floats) -> None:
    """Copy the submatrix of these `rows` and `cols`."""
    for i in range(len(rows)):
        line = rows[i]
        for j in range(len(cols)):
            out[i, j] = matrix[line, cols[j]]


@kernel
def average(matrix: Floats, row_share: Floats, group: Ids, col_share: Floats, out: Floats) -> None:
    """Add to `out` the mean cost from each pair of rows to each `group` of columns.

    The shares are each point's weight within its pair or group.
    """
    for i in range(0, len(row_share), 2):
        second = min(i + 1, len(row_share) - 1)
        first_share = row_share[i]
        second_share = row_share[second] * (second - i)  # It is zero if the last row is alone.
        for j in range(len(col_share)):
            mean = first_share * matrix[i, j] + second_share * matrix[second, j]
            out[i // 2, group[j]] += col_share[j] * mean
