"""Sparse cost matrices as one tensor of stored values, and the places of those values."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._common.arrays import Ints
from ..solver.problem.from_sparse import stored_entries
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
    if value.layout == torch.sparse_csr:  # A batch of these has no gradient by way of COO.
        counts = np.diff(value.crow_indices().numpy(force=True)).ravel()
        keys = np.repeat(np.arange(len(counts)) * value.shape[-1], counts)
        keys = keys + value.col_indices().numpy(force=True).ravel()
        order = np.argsort(keys, kind="stable")
        keys, values = keys[order], value.values().flatten()[torch.from_numpy(order)]
    else:
        entries = value.to_sparse_coo().coalesce()
        keys = np.ravel_multi_index(tuple(entries.indices().numpy(force=True)), value.shape)
        values = entries.values()
    values = _Once.apply(values, False) if values.requires_grad else values
    return read(name, values), Pattern(keys.astype(np.int64), tuple(value.shape))


class _Once(torch.autograd.Function):
    """It passes stored values on, and refuses second derivatives, which torch would drop there."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, is_gradient: bool) -> Tensor:
        ctx.is_gradient = is_gradient
        return values.view_as(values)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        if ctx.is_gradient:
            raise RuntimeError("sparse costs have no second derivatives: pass a dense C with inf")
        return _Once.apply(grads[0], True) if grads[0].requires_grad else grads[0], None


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
