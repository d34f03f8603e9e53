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
def average(
    matrix: Floats,
    first_row: Ids,
    last_row: Ids,
    row_share: Floats,
    first_col: Ids,
    last_col: Ids,
    col_share: Floats,
    out: Floats,
) -> None:
    """Write the mean cost between each group of rows and each group of columns.

    A group has a first and a last member, and the last one has this share of its mass.
    """
    for i in range(len(out)):
        upper = matrix[first_row[i]]
        lower = matrix[last_row[i]]
        share = row_share[i]
        for j in range(out.shape[1]):
            left = upper[first_col[j]] * (1 - share) + lower[first_col[j]] * share
            right = upper[last_col[j]] * (1 - share) + lower[last_col[j]] * share
            out[i, j] = left * (1 - col_share[j]) + right * col_share[j]
