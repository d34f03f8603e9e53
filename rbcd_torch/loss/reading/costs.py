"""Reading given costs: a matrix, a batch of them, or a list. Each may be dense or sparse."""

import math
from typing import Any

import torch

from ..._common.arrays import Ints
from .inputs import Inputs, Pattern, Sizes
from .sparse_costs import holds_sparse, read_entries, read_listed_entries
from .tensors import (
    Argument,
    as_matrices,
    is_list_of,
    join_tensors,
    read_argument,
    result_dtype,
    unpack_container,
)
from .weights import read_weights


def read_costs(C: Any, name: str = "C") -> Inputs:
    """Read costs without weights. A list of matrices of one shape is an ordinary batch.

    Dense costs stay on their device, so that their gradient can be formed there from the plan.
    """
    C = unpack_container(C)
    keys: Ints | None = None
    sizes: tuple[Sizes, Sizes] = None, None
    if holds_sparse(C) and isinstance(C, list | tuple):
        costs, keys, shapes = read_listed_entries(name, C)
        shape, sizes = _shape_of_list(shapes)
    elif holds_sparse(C):
        costs, (keys, shape) = read_entries(name, C)
    elif is_list_of(C, 2):
        matrices = as_matrices(name, C, "(n, m)")
        costs = join_tensors([matrix.reshape(-1) for matrix in matrices], keep_device=True)
        shape, sizes = _shape_of_list([matrix.shape for matrix in matrices])
    else:
        costs = read_argument(name, C, keep_device=True)
        shape = costs.tensor.shape
    if len(shape) not in (2, 3):
        advice = " Join batch axes with .flatten(0, -3). For images, use GridWassersteinLoss."
        raise ValueError(
            f"{name} must have shape (n, m) or (B, n, m), not {tuple(shape)}, or be a list of "
            f"matrices.{advice if len(shape) > 3 else ''}"
        )
    return _as_inputs(costs, shape, sizes, keys)


def read_weighted_costs(C: Any, a: Any, b: Any, name: str = "C") -> Inputs:
    inputs = read_costs(C, name)
    n, m = inputs.shape[-2:]
    a, a_probes = read_weights("a", a, n, inputs.sizes[0])
    b, b_probes = read_weights("b", b, m, inputs.sizes[1])
    return inputs._replace(a=a, b=b, probes=a_probes + b_probes)


def _shape_of_list(shapes: list[Any]) -> tuple[tuple[int, ...], tuple[Sizes, Sizes]]:
    """Matrices of several shapes lie end to end in one column, and their sizes are kept."""
    if len(set(shapes)) == 1:
        return (len(shapes), *shapes[0]), (None, None)
    n, m = zip(*shapes, strict=True)
    return (sum(map(math.prod, shapes)), 1), (n, m)


def _as_inputs(
    costs: Argument, shape: tuple[int, ...], sizes: tuple[Sizes, Sizes], keys: Ints | None
) -> Inputs:
    values = costs.tensor
    dtype = result_dtype(costs.dtype, costs.device)
    if keys is None:
        values = values if values.shape == shape else values.view(shape)
        return Inputs(values, None, None, None, dtype, costs.device, sizes)
    # A last, spare value stands for any pair that is not stored.
    values = torch.cat([values, values.new_zeros(1)])
    pattern = Pattern(keys, shape)
    return Inputs(values, None, None, None, dtype, costs.device, sizes, pattern=pattern)
