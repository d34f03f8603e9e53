"""The array types, and small helpers for index arrays and for named tuples of arrays."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
# Unsigned, so that Numba leaves out its test for negative indices.
Ids = NDArray[np.uint32]

_Record = TypeVar("_Record", bound=tuple[Any, ...])


def ids(count: int) -> Ids:
    return np.arange(count, dtype=np.uint32)


def golden_ids(count: int, among: int, first: int = 0) -> Ids:
    """Some ids. Steps of the golden ratio spread well, and avoid the period of any grid."""
    return (np.arange(first, first + count) * 0.6180339887498949 % 1 * among).astype(np.uint32)


def where(condition: Any) -> Ids:
    return np.flatnonzero(condition).astype(np.uint32)


def keys_of(row: Ids, col: Ids, m: int) -> Ints:
    """The places of entries in a matrix of m columns."""
    return row.astype(np.int64) * m + col


def ends_of(keys: Ints, m: int) -> tuple[Ids, Ids]:
    row, col = np.divmod(keys, m)
    return row.astype(np.uint32), col.astype(np.uint32)


def take(record: _Record, which: Any) -> _Record:
    return type(record)(*[field[which] for field in record])


def copied(record: _Record) -> _Record:
    return type(record)(*[f.copy() if isinstance(f, np.ndarray) else f for f in record])


def concatenated(records: Iterable[_Record]) -> _Record:
    first, *rest = records
    return type(first)(*map(np.concatenate, zip(first, *rest, strict=True))) if rest else first
