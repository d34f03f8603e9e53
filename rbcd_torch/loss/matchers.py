"""Optimal one-to-one pairs, as indices."""

import math
from collections.abc import Sequence
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._common.dynamo import uncompiled
from ..solver.assignment import pair_matrices, pair_points
from ..solver.ground.named import read_ground
from .inputs import Clouds, Number, Period, Values
from .tensors import end_to_end, is_list_of, read, read_list, unpacked
from .transforms import arrays_of


@uncompiled
def optimal_pairs(
    x: Values, y: Values, *, p: Number = 2, period: Period = None
) -> tuple[Tensor, Tensor]:
    """Pair the items of two batches one to one, at the least total `distance ** p`.

    Args:
        x, y: Batches of shapes (n, ...) and (m, ...). Each item is flattened into one point.
        p: The power of the Euclidean distance, from 1 to 100.
        period: Makes the space a torus: one length, or one for each axis. `inf` is a flat axis.

    Returns:
        The indices `i, j` of min(n, m) pairs `x[i], y[j]`, on the devices of `x` and of `y`. `i`
        ascends. If n <= m it is `arange(n)`, so that `y[j]` lines up with `x`.

    Raises:
        ValueError: An item is not finite, or the shapes of the items disagree.

    Example:
        >>> import torch
        >>> from rbcd_torch import optimal_pairs
        >>> optimal_pairs(torch.tensor([0.0, 5.0]), torch.tensor([6.0, 9.0, 1.0]))
        (tensor([0, 1]), tensor([2, 0]))
    """
    source, target = read("x", x), read("y", y)
    first, second = arrays_of(source.tensor, target.tensor)
    empty = (0,) in (first.shape, second.shape)  # An empty list has no shape for its items.
    if 0 in (first.ndim, second.ndim) or (first.shape[1:] != second.shape[1:] and not empty):
        raise ValueError(
            "x and y must have the same shape (n, ...) after their first axis, not "
            f"{first.shape} and {second.shape}"
        )
    first, second = (side.reshape(len(side), math.prod(side.shape[1:])) for side in (first, second))
    ground = read_ground(p, period).in_dimension(max(first.shape[1], second.shape[1]))
    i, j = torch.from_numpy(pair_points(first, second, ground, torch.get_num_threads()))
    return i.to(source.device), j.to(target.device)


@overload
def linear_sum_assignment(
    C: Tensor | NDArray[Any], maximize: bool = False
) -> tuple[Tensor, Tensor]: ...
@overload
def linear_sum_assignment(
    C: Sequence[Tensor | NDArray[Any]], maximize: bool = False
) -> tuple[list[Tensor], list[Tensor]]: ...
@overload
def linear_sum_assignment(C: Clouds, maximize: bool = False) -> tuple[Any, Any]: ...
@uncompiled
def linear_sum_assignment(C: Any, maximize: bool = False) -> tuple[Any, Any]:
    """Choose min(n, m) entries of each matrix, no two in one line, with the least sum.

    Unlike SciPy's function of this name, it takes batches, calls its argument `C`, and always
    returns tensors. Their items do not hash like integers, so `set(j)` is not a set of indices. For
    code written against SciPy, use `rbcd_torch.compat.linear_sum_assignment`.

    Args:
        C: Costs of shape (n, m) or (B, n, m), or a list of matrices. `inf` forbids a pair.
        maximize: Seek the greatest sum instead. Then `-inf` forbids a pair.

    Returns:
        The int64 rows `i` and columns `j`, on the device of `C`, with `i` ascending. Each has the
        shape (k,) or (B, k), or is a list if `C` is. Equal costs give the identity.

    Raises:
        ValueError: A cost is NaN, or the forbidden pairs leave no solution.

    Example:
        >>> import torch
        >>> from rbcd_torch import linear_sum_assignment
        >>> linear_sum_assignment(torch.tensor([[4.0, 1.0, 3.0], [2.0, 0.0, 5.0]]))
        (tensor([0, 1]), tensor([1, 0]))
    """
    if isinstance(C := unpacked(C), list | tuple) and not C:
        return [], []
    if listed := is_list_of(C, 2):
        matrices = read_list("C", C, "(n, m)")
        sizes = np.array([matrix.tensor.shape for matrix in matrices], np.int64)
        C, _, device = end_to_end(matrices, flat=True)
    else:
        C, _, device = read("C", C)
        if C.ndim not in (2, 3):
            raise ValueError(
                f"C must have shape (n, m) or (B, n, m), or be a list of matrices, "
                f"not {tuple(C.shape)}"
            )
        sizes = np.full((len(C) if C.ndim == 3 else 1, 2), C.shape[-2:], np.int64)
    costs, name = arrays_of(C)[0].ravel(), "C" if C.ndim == 2 else "C[{}]"
    found = pair_matrices(costs, sizes, bool(maximize), name.format, torch.get_num_threads())
    i, j = torch.from_numpy(found).to(device)
    if listed:
        counts = sizes.min(1).tolist()
        return list(i.split(counts)), list(j.split(counts))
    shape = (*C.shape[:-2], min(C.shape[-2:]))
    return i.view(shape), j.view(shape)
