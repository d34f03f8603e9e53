"""Elementary matrices are the simplest changes that leave a plan's marginals as they are.

Any matrix with zero row and column sums is a sum of cycles that agree with it in sign (Section 4 of
Xie, Wang and Zhang). A working set that holds one such cycle of `optimum - plan` can descend.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ._common import checks

__all__ = ["conformal_realization", "elementary_matrix", "is_conformal"]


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
    places = np.concatenate([rows, np.roll(rows, -1)]), np.tile(cols, 2)
    sides = tuple(checks.as_number("shape", side) for side in shape)
    return scipy.sparse.coo_array((np.repeat([1.0, -1.0], len(rows)), places), shape=sides)


def _dense(name: str, matrix: Any) -> Any:
    matrix = checks.real_array(name, matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)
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
    part, whole = _dense("part", part), _dense("whole", whole)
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
    D = _dense("D", D).copy()
    if D.ndim != 2 or D.size == 0:
        raise ValueError(f"D must be a matrix, not of shape {D.shape}")
    size = np.abs(D).max()
    if (error := max(np.abs(D.sum(0)).max(), np.abs(D.sum(1)).max())) > 1e-9 * size:
        raise ValueError(f"D's rows and columns must sum to zero, but one sums to ±{error:g}")
    parts = []
    while D.flat[start := D.argmax()] > 1e-14 * size:
        if (cycle := _walk(D, int(start) // D.shape[1])) is not None:
            part = elementary_matrix(*cycle, D.shape)
            part.data *= np.abs(D[part.row, part.col]).min()
            D[part.row, part.col] -= part.data
            parts.append(part)
    return parts


def _walk(D: Any, i: int) -> tuple[list[int], list[int]] | None:
    """Find a cycle by going from a row to its largest entry, and on to that column's least.

    The walk ends when a row recurs. A dead end is an entry that only rounding has left, so it is
    set to zero in `D`, and the result is None.
    """
    visits: dict[int, int] = {}
    cols: list[int] = []
    while i not in visits:
        visits[i] = len(cols)
        j = int(D[i].argmax())
        if D[i, j] <= 0:
            D[i, cols[-1]] = 0
            return None
        below = int(D[:, j].argmin())
        if D[below, j] >= 0:
            D[i, j] = 0
            return None
        cols.append(j)
        i = below
    return list(visits)[visits[i] :], cols[visits[i] :]
