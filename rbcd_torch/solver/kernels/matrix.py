"""Passes over a whole cost matrix."""

from ..._common.arrays import Floats, Ids
from .jit import kernel


@kernel
def column_minima(matrix: Floats, lines: Ids, u: Floats, v: Floats) -> None:
    """Lower each `v[j]` to the least `matrix[lines[at], j] - u[at]`."""
    for at in range(len(lines)):
        line, dual = lines[at], u[at]
        for j in range(len(v)):
            v[j] = min(v[j], matrix[line, j] - dual)


@kernel
def gather(matrix: Floats, rows: Ids, cols: Ids, out: Floats) -> None:
    for i in range(len(rows)):
        line = rows[i]
        for j in range(len(cols)):
            out[i, j] = matrix[line, cols[j]]


@kernel
def average(matrix: Floats, row_share: Floats, group: Ids, col_share: Floats, out: Floats) -> None:
    """Add to `out` the mean cost from each pair of rows to each group of columns."""
    for i in range(0, len(row_share), 2):
        other = min(i + 1, len(row_share) - 1)
        first, second = row_share[i], row_share[other] * (other - i)
        for j in range(len(col_share)):
            mean = first * matrix[i, j] + second * matrix[other, j]
            out[i // 2, group[j]] += col_share[j] * mean
