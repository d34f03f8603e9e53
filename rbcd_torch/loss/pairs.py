"""Optimal one-to-one pairs, as indices."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._common.eager import uncompiled
from ..solver.pairing import pair_matrices, pair_points
from .evaluate import read_recipe
from .inputs import Period, Values
from .tensors import arrays_of, as_tensor, is_list_of, on_cpu, read_list


@uncompiled
def optimal_pairs(
    x: Values, y: Values, *, p: float = 2, period: Period = None
) -> tuple[Tensor, Tensor]:
    """Indices `i, j` that pair `x[i]` with `y[j]` at the least total `distance ** p`.

    The batches have shapes (n, ...) and (m, ...), with any trailing shape. There are min(n, m)
    pairs, and `i` ascends: if n <= m it is `arange(n)`, so `y[j]` lines up with `x`. They are on
    the devices of `x` and of `y`.
    """
    source, target = as_tensor("x", x).detach(), as_tensor("y", y).detach()
    if 0 in (source.ndim, target.ndim) or source.shape[1:] != target.shape[1:]:
        raise ValueError(
            "x and y must have the same shape (n, ...) after their first axis, not "
            f"{tuple(source.shape)} and {tuple(target.shape)}"
        )
    recipe = read_recipe(p, period, True, "mean", "raise", {})
    x_points, y_points = arrays_of(
        *(on_cpu(side[..., None].flatten(1)) for side in (source, target))
    )
    i, j = torch.from_numpy(pair_points(x_points, y_points, recipe, torch.get_num_threads()))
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
def linear_sum_assignment(C: Values, maximize: bool = False) -> tuple[Any, Any]: ...
@uncompiled
def linear_sum_assignment(C: Any, maximize: bool = False) -> tuple[Any, Any]:
    """Indices `i, j` of min(n, m) entries, no two in one line, with the least `C[i, j].sum()`.

    This is SciPy's function of the same name. `i` ascends. `inf` forbids a pair, or `-inf` if
    `maximize`. The indices are int64, on the device of `C`.

    Shape:
        - (n, m) gives two tensors (k,), and (B, n, m) gives two (B, k).
        - A list of matrices gives two lists.
    """
    listed = is_list_of(C, 2) or (isinstance(C, list | tuple) and not C)
    if listed:
        matrices = read_list("C", C, "(n, m)") if C else []
        sizes = np.array([matrix.shape for matrix in matrices], np.int64).reshape(-1, 2)
        C = torch.cat([matrix.detach().reshape(-1) for matrix in matrices] or [torch.empty(0)])
    else:
        C = as_tensor("C", C).detach()
        if C.ndim not in (2, 3):
            raise ValueError(
                f"C must have shape (n, m) or (B, n, m), or be a list of matrices, "
                f"not {tuple(C.shape)}"
            )
        sizes = np.full((len(C) if C.ndim == 3 else 1, 2), C.shape[-2:], np.int64)
    (costs,), name = arrays_of(on_cpu(C).contiguous()), "C" if C.ndim == 2 else "C[{}]"
    found = pair_matrices(
        costs.reshape(-1), sizes, bool(maximize), name.format, torch.get_num_threads()
    )
    i, j = torch.from_numpy(found).to(C.device)
    if listed:
        counts = sizes.min(1).tolist()
        return list(i.split(counts)), list(j.split(counts))
    shape = (*C.shape[:-2], min(C.shape[-2:]))
    return i.view(shape), j.view(shape)
