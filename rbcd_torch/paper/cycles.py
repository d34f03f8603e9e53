"""Elementary matrices are the simplest changes that leave a plan's marginals as they are.

Any matrix with zero row and column sums is a sum of cycles that agree with it in sign (Section 4 of
Xie, Wang and Zhang). A working set that holds one such cycle of `optimum - plan` can descend.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._common import checks
from .._common.arrays import Floats

#: A row or column sums to zero if its sum is within this share of the matrix's largest entry.
_ZERO_SUM = 1e-9
#: What is left of an entry is only rounding if it is within this share of that largest entry.
_ZERO_ENTRY = 1e-14


def elementary_matrix(
    rows: Sequence[int], cols: Sequence[int], shape: tuple[int, int]
) -> scipy.sparse.coo_array:
    """Make the cycle with +1 at `(rows[k], cols[k])` and -1 at `(rows[k + 1], cols[k])`.

    After the last row comes the first. With `rows = cols = range(t)`, this is the paper's E^t.

    Args:
        rows, cols: The cycle visits these rows and columns, in this order.
        shape: The matrix has this shape.

    Returns:
        The result is a sparse matrix whose rows and columns all sum to zero.

    Raises:
        ValueError: `rows` and `cols` differ in length, have under two entries, repeat an entry,
            or do not fit in `shape`.

    Example:
        >>> from rbcd_torch.conformal import elementary_matrix
        >>> elementary_matrix([0, 1], [0, 2], (2, 3)).toarray().tolist()
        [[1.0, 0.0, -1.0], [-1.0, 0.0, 1.0]]
    """
    rows = [checks.as_number("rows", row) for row in rows]
    cols = [checks.as_number("cols", col) for col in cols]
    if not 2 <= len(rows) == len(cols) == len(set(rows)) == len(set(cols)):
        raise ValueError("rows and cols must be equally long, at least 2, and without repeats")
    n, m = (checks.as_number("shape", side) for side in shape)
    signs = np.repeat([1.0, -1.0], len(rows))
    entry_rows = np.concatenate([rows, np.roll(rows, -1)])
    entry_cols = np.tile(cols, 2)
    return scipy.sparse.coo_array((signs, (entry_rows, entry_cols)), shape=(n, m))


def _read_dense(name: str, matrix: Any) -> Floats:
    if scipy.sparse.issparse(matrix):
        matrix = matrix.toarray()
    matrix = checks.real_array(name, matrix)
    checks.refuse_not_finite(name, matrix)
    return matrix


def is_conformal(part: Any, whole: Any) -> bool:
    """Tell whether one matrix is conformal to another, which means that it agrees in sign.

    Args:
        part, whole: These dense or sparse matrices have the same shape.

    Returns:
        The result is True if each nonzero of `part` has the sign of `whole` at the same place.

    Raises:
        ValueError: The shapes differ, or an entry is not a finite real number.

    Example:
        >>> from rbcd_torch.conformal import is_conformal
        >>> is_conformal([[1, 0]], [[2, -3]]), is_conformal([[1, 1]], [[2, -3]])
        (True, False)
    """
    part = _read_dense("part", part)
    whole = _read_dense("whole", whole)
    if part.shape != whole.shape:
        raise ValueError(f"part has shape {part.shape}, but whole has {whole.shape}")
    return bool(((part == 0) | (np.sign(part) == np.sign(whole))).all())


def conformal_realization(D: Any) -> list[scipy.sparse.coo_array]:
    """Split a matrix with zero row and column sums into cycles that agree with it in sign.

    Args:
        D: This dense or sparse matrix is split. The difference of two plans is an example.

    Returns:
        The result is a list of sparse matrices that sum to `D`, up to rounding. Each is a positive
        multiple of an elementary matrix, and is conformal to `D`.

    Raises:
        ValueError: `D` is not a finite matrix, or a row or a column does not sum to zero.

    Example:
        >>> from rbcd_torch.conformal import conformal_realization, is_conformal
        >>> D = [[3, -1, -2], [-3, 1, 2]]
        >>> parts = conformal_realization(D)
        >>> len(parts), all(is_conformal(part, D) for part in parts)
        (2, True)
        >>> sum(parts).toarray().tolist() == D
        True
    """
    D = _read_dense("D", D)
    if D.ndim != 2 or D.size == 0:
        raise ValueError(f"D must be a matrix, not of shape {D.shape}")
    largest_entry = np.abs(D).max()
    largest_sum = max(np.abs(D.sum(0)).max(), np.abs(D.sum(1)).max())
    if largest_sum > _ZERO_SUM * largest_entry:
        raise ValueError(f"D's rows and columns must sum to zero, but one sums to ±{largest_sum:g}")
    # Each round sets at least one entry of the remainder to zero, and changes no sign.
    remainder = D.copy()
    parts: list[scipy.sparse.coo_array] = []
    while True:
        i, j = divmod(int(remainder.argmax()), D.shape[1])
        if remainder[i, j] <= _ZERO_ENTRY * largest_entry:
            return parts
        cycle = _find_cycle(remainder, i)
        if cycle is None:
            continue
        rows, cols = cycle
        part = elementary_matrix(rows, cols, D.shape)
        part.data *= np.abs(remainder[part.row, part.col]).min()
        remainder[part.row, part.col] -= part.data
        parts.append(part)


def _find_cycle(D: Floats, i: int) -> tuple[list[int], list[int]] | None:
    """Give the rows and columns of a cycle whose entries in D are positive and negative in turn.

    The walk begins at row i, which has a positive entry. It goes from a row to the column of its
    largest entry, and on to the row of that column's least, until a row recurs. If it reaches an
    entry whose row or column has none of the other sign, only rounding has left that entry. It is
    then set to zero in `D`, and the result is None.
    """
    step_of_row: dict[int, int] = {}
    cols: list[int] = []
    while i not in step_of_row:
        step_of_row[i] = len(cols)
        j = int(D[i].argmax())
        if D[i, j] <= 0:
            D[i, cols[-1]] = 0
            return None
        next_row = int(D[:, j].argmin())
        if D[next_row, j] >= 0:
            D[i, j] = 0
            return None
        cols.append(j)
        i = next_row
    rows = list(step_of_row)
    first_step = step_of_row[i]
    return rows[first_step:], cols[first_step:]
