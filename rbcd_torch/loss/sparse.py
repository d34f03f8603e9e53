"""Sparse cost matrices as one tensor of stored values, and the places of those values."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._common.arrays import Ints
from ..solver.problem.sparse import stored_entries
from .tensors import Read, end_to_end, read


class Pattern(NamedTuple):
    #: The places of the stored entries in the flattened dense tensor. They ascend.
    keys: Ints
    shape: tuple[int, ...]


def is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided and not value.is_nested
    return type(value) is not np.ndarray and scipy.sparse.issparse(value)


def holds_sparse(value: Any) -> bool:
    return any(map(is_sparse, value)) if isinstance(value, list | tuple) else is_sparse(value)


def read_entries(name: str, value: Any) -> tuple[Read, Pattern]:
    """Read the stored values, differentiably. A dense matrix stores all of its entries."""
    if not is_sparse(value):
        dense = read(name, value)
        shape = tuple(dense.tensor.shape)
        return dense._replace(tensor=dense.tensor.flatten()), Pattern(
            np.arange(math.prod(shape)), shape
        )
    if not isinstance(value, Tensor):
        keys, values, shape = stored_entries(name, value)
        return read(name, values), Pattern(keys, shape)
    if value.dense_dim():
        raise ValueError(f"{name} must be sparse in all of its axes, but some are dense")
    entries, shape = value.to_sparse_coo().coalesce(), tuple(value.shape)
    keys = np.ravel_multi_index(tuple(entries.indices().numpy(force=True)), shape)
    return read(name, entries.values()), Pattern(keys.astype(np.int64), shape)


def read_listed(name: str, items: Any) -> tuple[Read, Ints, list[tuple[int, ...]]]:
    """Read a list of matrices end to end. Give the values, their places, and each one's shape."""
    values, keys, first = [], [], 0
    shapes: list[tuple[int, ...]] = []
    for k, item in enumerate(items):
        own, (places, shape) = read_entries(f"{name}[{k}]", item)
        if len(shape) != 2:
            raise ValueError(f"{name}[{k}] must have shape (n, m), not {shape}")
        values.append(own)
        keys.append(first + places)
        shapes.append(shape)
        first += math.prod(shape)
    return end_to_end(values), np.concatenate(keys), shapes
