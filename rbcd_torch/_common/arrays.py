"""The array types, and small helpers for index arrays and for named tuples of arrays."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Ints = NDArray[np.int64]
# Unsigned, so that Numba leaves out its test for negative indices.
Ids = NDArray[np.uint32]

_Record = TypeVar("_Record", bound=tuple[Any, ...])


def ids(count: int) -> Ids:
    return np.arange(count, dtype=np.uint32)


def golden_ids(count: int, among: int, first: int = 0) -> Ids:
    """Pick ids below `among` by steps of the golden ratio, which avoid any grid's period."""
    return (np.arange(first, first + count) * 0.6180339887498949 % 1 * among).astype(np.uint32)


def where(condition: Any) -> Ids:
    return np.flatnonzero(condition).astype(np.uint32)


def keys_of(row: Ids, col: Ids, m: int) -> Ints:
    """Give the places of entries in a matrix of m columns."""
    return row.astype(np.int64) * m + col


def ends_of(keys: Ints, m: int) -> tuple[Ids, Ids]:
    row, col = np.divmod(keys, m)
    return row.astype(np.uint32), col.astype(np.uint32)


def block_of(pairs: Callable[[Ids, Ids], Floats], rows: Ids, cols: Ids) -> Floats:
    """Fill a matrix from a function of listed pairs. The rows or the columns should be few."""
    return pairs(np.repeat(rows, len(cols)), np.tile(cols, len(rows))).reshape(len(rows), len(cols))


def sums_by(group: Any, values: Floats, count: int) -> Floats:
    """Add up the values of each of `count` groups."""
    return np.bincount(group, values, count).astype(np.float64, copy=False)


def take(record: _Record, which: Any) -> _Record:
    return type(record)(*[field[which] for field in record])


def copied(record: _Record) -> _Record:
    return type(record)(*[f.copy() if isinstance(f, np.ndarray) else f for f in record])


def concatenated(records: Iterable[_Record]) -> _Record:
    """Join records field by field. A field is an array, or such a record itself."""
    first, *rest = records
    if not rest:
        return first
    fields = zip(first, *rest, strict=True)
    return type(first)(
        *[concatenated(f) if isinstance(f[0], tuple) else np.concatenate(f) for f in fields]
    )
