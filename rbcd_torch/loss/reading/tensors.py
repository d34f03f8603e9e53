"""From one argument, in any container, to one tensor in a dtype that loses nothing."""

from collections import defaultdict, deque
from collections.abc import Sequence, Sized
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..._common.checks import read_numbers, refuse_missing_entries
from ..._common.devices import are_alike, autocast_dtype, supported_dtype
from ..transforms import arrays_of

#: The solver reads these dtypes.
WORKING_DTYPES = (torch.float32, torch.float64)


class Argument(NamedTuple):
    """The user gave `tensor` in `dtype`, on `device`.

    It is now float32 or float64 and on the CPU, unless it was read with `keep_device`. The
    conversion is differentiable, so gradients return to the user's dtype and device.
    """

    tensor: Tensor
    dtype: torch.dtype
    device: torch.device


def unpack_container(value: Any) -> Any:
    """Turn any other container of arrays into a list. All else is returned as it is."""
    if isinstance(value, Tensor):
        return list(value.unbind()) if value.is_nested else value
    if isinstance(value, nn.ParameterList | deque):
        return list(value)
    holds_objects = getattr(value, "ndim", 0) == 1 and getattr(value, "dtype", None) == "object"
    if holds_objects and any(item is None or isinstance(item, Sized) for item in value):
        return list(value)
    return value


def is_list_of(value: Any, ndim: int) -> bool:
    """Tell whether this is a list of arrays with `ndim` axes, and not one such array as a list."""
    if not isinstance(value, list | tuple) or not value:
        return False
    first = next((item for item in value if item is not None), None)
    if first is None:
        return ndim == 1  # Weights that are all uniform.
    depth = 0
    while isinstance(first, list | tuple):
        first = first[0] if first else 0
        depth += 1
    return depth + getattr(first, "ndim", 0) == ndim


def as_tensor(name: str, value: Any) -> Tensor:
    """What is not a tensor is read as NumPy reads it, so Python's floats keep their 64 bits."""
    if isinstance(value, list | tuple) and are_alike(value) and value[0].ndim == 0:
        value = _stack_numbers(value)
    if not isinstance(value, Tensor):
        array = read_numbers(name, value)
        return torch.from_numpy(np.array(array, _nearest_dtype(array.dtype), order="C"))
    if value.layout != torch.strided and not value.is_nested:
        refuse_missing_entries(name)
    if value.is_complex() or value.is_nested or value.is_meta:
        raise ValueError(f"{name} must be a dense tensor that holds real numbers")
    return value


def _stack_numbers(numbers: Sequence[Tensor]) -> Tensor:
    """Join 0-d tensors on their device, and keep their dtype and their graphs."""
    return torch.stack(_widen_halves(numbers)).to(numbers[0].dtype)


def _widen_halves(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Autocast refuses to join some tensors of half precision, so those become float32."""
    if tensors[0].is_floating_point() and tensors[0].dtype not in WORKING_DTYPES:
        return [tensor.float() for tensor in tensors]
    return list(tensors)


def _nearest_dtype(dtype: np.dtype[Any]) -> Any:
    """torch lacks long doubles, the other byte order, and most operations on unsigned integers."""
    if dtype.kind == "f":
        return f"f{min(dtype.itemsize, 8)}"
    return np.int64 if np.can_cast(dtype, np.int64) else np.float64


def as_matrices(name: str, items: Sequence[Any], axes: str) -> list[Tensor]:
    """Read a list of matrices. `axes` names their axes in an error message."""
    matrices = [as_tensor(f"{name}[{k}]", item) for k, item in enumerate(items)]
    for k, matrix in enumerate(matrices):
        if matrix.ndim != 2:
            raise ValueError(f"{name}[{k}] must have shape {axes}, not {tuple(matrix.shape)}")
    return matrices


def for_solver(tensor: Tensor) -> Tensor:
    """Give the tensor on the CPU, in float32 or float64."""
    tensor = tensor if tensor.is_cpu else tensor.cpu()
    if tensor.dtype in WORKING_DTYPES:
        return tensor
    return tensor.float() if tensor.is_floating_point() else tensor.double()


def solver_array(tensor: Tensor) -> Any:
    """Give the values of a tensor of `Inputs`. From a device, that takes one copy and no graph."""
    return arrays_of(tensor if tensor.is_cpu else for_solver(tensor.detach()))[0]


def read_argument(name: str, value: Any, keep_device: bool = False) -> Argument:
    """With `keep_device`, a tensor that is not on the CPU is left as it is."""
    tensor = as_tensor(name, value)
    is_kept = keep_device and not tensor.is_cpu
    return Argument(tensor if is_kept else for_solver(tensor), tensor.dtype, tensor.device)


def join_tensors(tensors: Sequence[Tensor], keep_device: bool = False) -> Argument:
    """Join tensors along their first axis. A narrow one does not round the others.

    Those of one device and dtype are joined first, so that they leave the device in one copy. With
    `keep_device`, floats that are all on one device do not leave it.
    """
    groups = defaultdict(list)
    for k, tensor in enumerate(tensors):
        groups[tensor.device, tensor.dtype].append(k)
    first = tensors[0]
    dtype = reduce(torch.promote_types, [dtype for _, dtype in groups])
    may_stay = keep_device and not first.is_cpu
    if may_stay and all(device == first.device and own.is_floating_point for device, own in groups):
        joined = torch.cat(_widen_halves([tensor.to(dtype) for tensor in tensors]))
        return Argument(joined, dtype, first.device)
    if len(groups) == 1:
        return Argument(_join_alike(tensors), dtype, first.device)
    parts: dict[int, Tensor] = {}
    for members in groups.values():
        joined = _join_alike([tensors[k] for k in members])
        parts.update(zip(members, joined.split([len(tensors[k]) for k in members]), strict=True))
    return Argument(torch.cat([parts[k] for k in range(len(tensors))]), dtype, first.device)


def _join_alike(tensors: Sequence[Tensor]) -> Tensor:
    return for_solver(torch.cat(_widen_halves(tensors)))


def result_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Give the dtype of a loss whose inputs have this one."""
    if dtype in WORKING_DTYPES:
        return supported_dtype(dtype, device)
    if not dtype.is_floating_point:
        return supported_dtype(torch.get_default_dtype(), device)
    return torch.float32 if autocast_dtype(device) else dtype
