"""From whatever a user passes to tensors, and from tensors to arrays."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.checks import read_numbers, refuse_gaps

_WORKING = (torch.float32, torch.float64)


def as_tensor(name: str, value: Any) -> Tensor:
    """Anything else is read as NumPy reads it, so Python's floats keep their 64 bits."""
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


def as_array(tensor: Tensor) -> Any:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


class Shown(torch.autograd.Function):
    """`apply(receive, *tensors)` passes their arrays to `receive`.

    Only inside a Function do the tensors of `torch.func` show their storage.
    """

    @staticmethod
    def forward(receive: Callable[[Any], None], *tensors: Tensor | None) -> Tensor:
        receive([None if tensor is None else as_array(tensor) for tensor in tensors])
        return torch.empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


def arrays_of(*tensors: Tensor | None) -> list[Any]:
    arrays: list[Any] = []
    try:
        arrays += [None if tensor is None else as_array(tensor) for tensor in tensors]
    except RuntimeError:
        Shown.apply(arrays.extend, *tensors)
    return arrays


def on_cpu(tensor: Tensor) -> Tensor:
    """Both steps are differentiable, so gradients return to the input's dtype and device."""
    tensor = tensor if tensor.is_cpu else tensor.cpu()
    if tensor.dtype in _WORKING:
        return tensor
    return tensor.float() if tensor.is_floating_point() else tensor.double()


def result_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    if dtype in _WORKING:
        return dtype
    if not dtype.is_floating_point:
        return torch.get_default_dtype()
    return torch.float32 if torch.is_autocast_enabled(device.type) else dtype


def is_list_of(value: Any, ndim: int) -> bool:
    """Whether this is a list of arrays with `ndim` axes, and not one such array given as a list."""
    if not isinstance(value, list | tuple) or not value:
        return False
    first, depth = next((item for item in value if item is not None), None), 0
    if first is None:
        return ndim == 1  # Weights that are all uniform.
    while isinstance(first, list | tuple):
        first, depth = first[0] if first else 0, depth + 1
    return depth + getattr(first, "ndim", 0) == ndim


def read_list(name: str, items: Sequence[Any], shape: str) -> list[Tensor]:
    """Matrices, of one dtype and on one device."""
    tensors = [as_tensor(f"{name}[{k}]", item) for k, item in enumerate(items)]
    for k, tensor in enumerate(tensors):
        if tensor.ndim != 2:
            raise ValueError(f"{name}[{k}] must have shape {shape}, not {tuple(tensor.shape)}")
    dtype, device = reduce(torch.promote_types, {t.dtype for t in tensors}), tensors[0].device
    return [t if t.dtype == dtype and t.device == device else t.to(device, dtype) for t in tensors]
