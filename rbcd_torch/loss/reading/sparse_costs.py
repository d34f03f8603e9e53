"""Sparse cost matrices as one tensor of stored values, and the places of those values."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._common.arrays import Ints
from ...solver.problem.from_sparse import stored_entries
from .inputs import Pattern
from .tensors import Argument, as_tensor, join_tensors, read_argument


def is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided and not value.is_nested
    return type(value) is not np.ndarray and scipy.sparse.issparse(value)


def holds_sparse(value: Any) -> bool:
    return any(map(is_sparse, value)) if isinstance(value, list | tuple) else is_sparse(value)


def read_entries(name: str, value: Any) -> tuple[Argument, Pattern]:
    """Read the stored values, differentiably."""
    values, pattern = _stored_values(name, value)
    return read_argument(name, values), pattern


def read_listed_entries(name: str, items: Any) -> tuple[Argument, Ints, list[tuple[int, ...]]]:
    """Read a list of matrices end to end. Give the values, their places, and each one's shape."""
    all_values = []
    all_keys = []
    shapes: list[tuple[int, ...]] = []
    first_key = 0
    for k, item in enumerate(items):
        values, (keys, shape) = _stored_values(f"{name}[{k}]", item)
        if len(shape) != 2:
            raise ValueError(f"{name}[{k}] must have shape (n, m), not {shape}")
        all_values.append(values)
        all_keys.append(first_key + keys)
        shapes.append(shape)
        first_key += math.prod(shape)
    return join_tensors(all_values), np.concatenate(all_keys), shapes


def _stored_values(name: str, value: Any) -> tuple[Tensor, Pattern]:
    """A dense matrix stores all of its entries."""
    if not is_sparse(value):
        dense = as_tensor(name, value)
        return dense.flatten(), Pattern(np.arange(dense.numel(), dtype=np.int64), (*dense.shape,))
    if not isinstance(value, Tensor):
        keys, stored, shape = stored_entries(name, value)
        return as_tensor(name, stored), Pattern(keys, shape)
    if value.dense_dim():
        raise ValueError(f"{name} must be sparse in all of its axes, but some are dense")
    # A batch of CSR matrices has no gradient by way of COO.
    keys, values = _csr_entries(value) if value.layout == torch.sparse_csr else _coo_entries(value)
    if values.requires_grad:
        values = _OnceDifferentiable.apply(values, False)
    return as_tensor(name, values), Pattern(keys.astype(np.int64), tuple(value.shape))


def _csr_entries(matrix: Tensor) -> tuple[Ints, Tensor]:
    row_counts = np.diff(matrix.crow_indices().numpy(force=True)).ravel()
    rows = np.repeat(np.arange(len(row_counts), dtype=np.int64), row_counts)
    keys = rows * matrix.shape[-1] + matrix.col_indices().numpy(force=True).ravel()
    order = np.argsort(keys, kind="stable")
    return keys[order], matrix.values().flatten()[torch.from_numpy(order)]


def _coo_entries(matrix: Tensor) -> tuple[Ints, Tensor]:
    entries = matrix.to_sparse_coo().coalesce()
    keys = np.ravel_multi_index(tuple(entries.indices().numpy(force=True)), matrix.shape)
    return keys, entries.values()


class _OnceDifferentiable(torch.autograd.Function):
    """It passes stored values on, and refuses second derivatives, which torch would drop there."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, is_gradient: bool) -> Tensor:
        ctx.is_gradient = is_gradient
        return values.view_as(values)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        if ctx.is_gradient:
            raise RuntimeError("sparse costs have no second derivatives: pass a dense C with inf")
        (grad,) = grads
        return _OnceDifferentiable.apply(grad, True) if grad.requires_grad else grad, None
