"""Optimal one-to-one pairs as index tensors, from two batches of items or from cost matrices."""

import math
from collections.abc import Sequence, Sized
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._common.arrays import Ints
from .._common.checks import as_number, is_real
from .._common.dynamo import uncompiled
from ..solver.assignment import (
    pair_matrices,
    pair_matrices_with_limit,
    pair_matrix,
    pair_sparse_matrices,
)
from .pairing import pair_items
from .reading.costs import read_costs
from .reading.inputs import Clouds, Distance, Inputs, Number, Period, Values
from .reading.sparse_costs import holds_sparse
from .reading.tensors import (
    is_list_of,
    solver_array,
    unpack_container,
)
from .traced.calls import is_traceable, options_text
from .traced.pairs import traced_pairs


def optimal_pairs(
    x: Values,
    y: Values,
    *,
    p: Number = 2,
    metric: Distance = "euclidean",
    period: Period = None,
    gather: bool = False,
    labels: Values | tuple[Values, Values] | None = None,
) -> tuple[Tensor, Tensor]:
    """Pair the items of two batches one to one, at the least total `distance ** p`.

    Args:
        x, y: Batches of shapes (n, ...) and (m, ...). Each item is flattened into one point.
        p: The power of the distance, from 1 to 100.
        metric: The distance between points: a name or a function, as for `W2Loss`.
        period: Makes the space a torus: one length, or one for each axis. `inf` is a flat axis.
        gather: Under `torch.distributed`, pair the batches of all ranks, joined in their order.
            Every rank must make the call, and gets the same indices into the joined batches.
        labels: An integer for each item, for both sides alike, or a tuple with those of x and those
            of y. Only items with equal labels pair, as many as the scarcer side has.

    Returns:
        The indices `i, j` of min(n, m) pairs `x[i], y[j]`, on the devices of `x` and of `y`. `i`
        ascends. If n <= m it is `arange(n)`, so that `y[j]` lines up with `x`. With a tuple of
        labels there may be fewer pairs.

    Raises:
        ValueError: An item is not finite, the shapes of the items disagree, or the labels are
            not one integer for each item.

    Example:
        >>> import torch
        >>> from rbcd_torch import optimal_pairs
        >>> optimal_pairs(torch.tensor([0.0, 5.0]), torch.tensor([6.0, 9.0, 1.0]))
        (tensor([0, 1]), tensor([2, 0]))
    """
    sides = _sides_of(labels)
    if not gather and is_traceable(x, y, *sides):
        text = options_text({"p": p, "metric": metric, "period": period})
        if text is not None:
            return traced_pairs(x, y, *sides, text)
    return pair_items(x, y, *sides, gather, p=p, metric=metric, period=period)


def _sides_of(labels: Any) -> tuple[Any, Any]:
    """Give the labels of x, and those of y or None if they are the same."""
    is_pair = isinstance(labels, tuple) and len(labels) == 2
    if is_pair and all(isinstance(side, Sized) and getattr(side, "ndim", 1) for side in labels):
        return labels[0], labels[1]
    return labels, None


@overload
def linear_sum_assignment(
    C: Tensor | NDArray[Any], maximize: bool = False, *, cost_limit: None = None
) -> tuple[Tensor, Tensor]: ...
@overload
def linear_sum_assignment(
    C: Sequence[Tensor | NDArray[Any]], maximize: bool = False, *, cost_limit: Number | None = None
) -> tuple[list[Tensor], list[Tensor]]: ...
@overload
def linear_sum_assignment(
    C: Clouds, maximize: bool = False, *, cost_limit: Number | None = None
) -> tuple[Any, Any]: ...
@uncompiled
def linear_sum_assignment(
    C: Any, maximize: bool = False, *, cost_limit: Number | None = None
) -> tuple[Any, Any]:
    """Choose min(n, m) entries of each matrix, no two in one row or column, with the least sum.

    Unlike SciPy's function of this name, it takes batches, calls its argument `C`, and always
    returns tensors. Their items do not hash like integers, so `set(j)` is not a set of indices. For
    code written against SciPy, use `rbcd_torch.compat.linear_sum_assignment`.

    Args:
        C: Costs of shape (n, m) or (B, n, m), or a list of matrices. `inf` forbids a pair. If
            they are sparse, torch's or SciPy's, the allowed pairs are the stored ones, zeros too.
        maximize: Seek the greatest sum instead. Then `-inf` forbids a pair.
        cost_limit: Choose any number of pairs, with the least sum of `C[i, j] - cost_limit`. Each
            pair then costs less than that. `inf` asks for as many allowed pairs as there can be,
            and then the cheapest. With `maximize`, pairs exceed the limit, which may be `-inf`.

    Returns:
        The int64 rows `i` and columns `j`, on the device of `C`, with `i` ascending. Each has the
        shape (k,) or (B, k), or is a list if `C` is, or is a batch with a limit. Equal costs give
        the identity.

    Raises:
        ValueError: A cost is NaN, or the forbidden pairs leave no solution.

    Example:
        >>> import torch
        >>> from rbcd_torch import linear_sum_assignment
        >>> linear_sum_assignment(torch.tensor([[4.0, 1.0, 3.0], [2.0, 0.0, 5.0]]))
        (tensor([0, 1]), tensor([1, 0]))
    """
    C = unpack_container(C)
    is_sequence = isinstance(C, list | tuple)
    if is_sequence and not C:
        return [], []
    inputs = read_costs(C)
    limit = _read_limit(cost_limit)
    maximize = bool(maximize)
    costs = np.ascontiguousarray(solver_array(inputs.x))
    # A list may also be the rows of one matrix.
    is_list_of_matrices = is_sequence and (is_list_of(C, 2) or holds_sparse(C))
    is_one_matrix = len(inputs.shape) == 2 and not is_list_of_matrices

    if is_one_matrix and inputs.pattern is None and limit is None:
        pairs = pair_matrix(costs, maximize, torch.get_num_threads)
        i, j = torch.from_numpy(pairs).to(inputs.device)
        return i, j

    pairs, pair_counts = _pair_batch(inputs, costs, maximize, limit)
    i, j = torch.from_numpy(pairs).to(inputs.device)
    if is_one_matrix:
        return i, j
    if not is_list_of_matrices and limit is None:
        batch_size, n, m = inputs.shape
        return i.view(batch_size, min(n, m)), j.view(batch_size, min(n, m))
    if not pair_counts:
        return [], []
    return list(i.split(pair_counts)), list(j.split(pair_counts))


def _pair_batch(
    inputs: Inputs, costs: Any, maximize: bool, limit: float | None
) -> tuple[Ints, list[int]]:
    """Give the pairs of all matrices end to end, and the number of pairs in each matrix."""
    sizes = _matrix_sizes(inputs)
    threads = torch.get_num_threads()
    if inputs.pattern is not None:
        keys = inputs.pattern.keys
        pairs_by_matrix = pair_sparse_matrices(keys, costs, sizes, maximize, limit, threads)
    elif limit is not None:
        pairs_by_matrix = pair_matrices_with_limit(costs.ravel(), sizes, maximize, limit, threads)
    else:
        return pair_matrices(costs.ravel(), sizes, maximize, threads), sizes.min(1).tolist()
    no_pairs = np.empty((2, 0), np.int64)  # The batch may be empty.
    return np.hstack([no_pairs, *pairs_by_matrix]), [pairs.shape[1] for pairs in pairs_by_matrix]


def _matrix_sizes(inputs: Inputs) -> Ints:
    """Give a row (n, m) for each matrix."""
    if inputs.sizes != (None, None):  # The matrices differ in shape.
        return np.array(inputs.sizes, np.int64).T
    shape = inputs.shape
    batch_size = shape[0] if len(shape) == 3 else 1
    return np.full((batch_size, 2), shape[-2:], np.int64)


def _read_limit(cost_limit: Any) -> float | None:
    if cost_limit is None:
        return None
    limit = as_number("cost_limit", cost_limit)
    if not is_real(limit) or math.isnan(limit):
        raise ValueError(f"cost_limit must be a number, or inf, not {limit!r}")
    return float(limit)
