"""From whatever a user passes to CPU tensors in a dtype that loses nothing."""

from collections import deque
from collections.abc import Sequence, Sized
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._common.arrays import Ints
from .._common.checks import read_numbers, refuse_gaps

_WORKING = (torch.float32, torch.float64)


class Read(NamedTuple):
    """`tensor` is float32 or float64, on the CPU. The user gave it in `dtype`, on `device`."""

    tensor: Tensor
    dtype: torch.dtype
    device: torch.device


def unpacked(value: Any) -> Any:
    """Turn any other container of arrays into a list. All else is returned as it is."""
    if isinstance(value, Tensor):
        return list(value.unbind()) if value.is_nested else value
    if isinstance(value, nn.ParameterList | deque):
        return list(value)
    holds_objects = getattr(value, "ndim", 0) == 1 and getattr(value, "dtype", None) == "object"
    if holds_objects and any(item is None or isinstance(item, Sized) for item in value):
        return list(value)
    return value


def as_tensor(name: str, value: Any) -> Tensor:
    """What is not a tensor is read as NumPy reads it, so Python's floats keep their 64 bits."""
    if not isinstance(value, Tensor):
        array = read_numbers(name, value)
        return torch.from_numpy(np.array(array, _nearest_dtype(array.dtype), order="C"))
    if value.layout != torch.strided and not value.is_nested:
        refuse_gaps(name)
    if value.is_complex() or value.is_nested or value.is_meta:
        raise ValueError(f"{name} must be a dense tensor that holds real numbers")
    return value


def _nearest_dtype(dtype: np.dtype[Any]) -> Any:
    """torch lacks long doubles, the other byte order, and most operations on unsigned integers."""
    if dtype.kind == "f":
        return f"f{min(dtype.itemsize, 8)}"
    return np.int64 if np.can_cast(dtype, np.int64) else np.float64


def is_ready(value: Any) -> bool:
    """Tell whether this is a tensor that the solver can read as it is."""
    is_cpu_tensor = isinstance(value, Tensor) and value.is_cpu and not value.is_nested
    return is_cpu_tensor and value.dtype in _WORKING and value.layout is torch.strided


def read(name: str, value: Any) -> Read:
    """The conversions are differentiable, so gradients return to the input's dtype and device."""
    given = as_tensor(name, value)
    tensor = given if given.is_cpu else given.cpu()
    if tensor.dtype not in _WORKING:
        tensor = tensor.float() if tensor.is_floating_point() else tensor.double()
    return Read(tensor, given.dtype, given.device)


def end_to_end(items: Sequence[Read], flat: bool = False) -> Read:
    """Join tensors along their first axis, or flattened. A narrow one does not round the others."""
    tensors = [item.tensor.reshape(-1) if flat else item.tensor for item in items]
    dtype = reduce(torch.promote_types, {item.dtype for item in items})
    return Read(torch.cat(tensors), dtype, items[0].device)


def result_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    if dtype in _WORKING:
        return dtype
    if not dtype.is_floating_point:
        return torch.get_default_dtype()
    return torch.float32 if torch.is_autocast_enabled(device.type) else dtype


def is_list_of(value: Any, ndim: int) -> bool:
    """Tell whether this is a list of arrays with `ndim` axes, and not one such array as a list."""
    if not isinstance(value, list | tuple) or not value:
        return False
    first, depth = next((item for item in value if item is not None), None), 0
    if first is None:
        return ndim == 1  # Weights that are all uniform.
    while isinstance(first, list | tuple):
        first, depth = first[0] if first else 0, depth + 1
    return depth + getattr(first, "ndim", 0) == ndim


def read_list(name: str, items: Sequence[Any], shape: str) -> list[Read]:
    """Read a list of matrices. `shape` names their axes in an error message."""
    matrices = [read(f"{name}[{k}]", item) for k, item in enumerate(items)]
    for k, (tensor, *_) in enumerate(matrices):
        if tensor.ndim != 2:
            raise ValueError(f"{name}[{k}] must have shape {shape}, not {tuple(tensor.shape)}")
    return matrices


def sums(values: Tensor, group: Ints, count: int) -> Tensor:
    """Add up the values of each of `count` groups."""
    return values.new_zeros(count).index_add(0, torch.from_numpy(group), values)


def selected(tensor: Tensor, places: Ints) -> Tensor:
    """Give `tensor[places]` in float64, so that the gradients of repeated places add up in that."""
    if tensor.dtype == torch.float64:
        return tensor.index_select(0, torch.from_numpy(places))
    distinct, repeated = map(torch.from_numpy, np.unique(places, return_inverse=True))
    return tensor.index_select(0, distinct).double().index_select(0, repeated)
