"""A loss's arguments as CPU tensors of agreeing shapes. The solver checks their values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from .._common.checks import read_numbers, refuse_gaps

#: A tensor, or whatever NumPy reads as an array.
Values = Tensor | ArrayLike
#: One length, or one for each axis.
Period = float | Sequence[float] | NDArray[Any] | Tensor | None
_WORKING = (torch.float32, torch.float64)


class Inputs(NamedTuple):
    """Each tensor has a leading batch axis or none. `y` is None if `x` is a cost tensor."""

    x: Tensor
    y: Tensor | None
    a: Tensor | None
    b: Tensor | None
    dtype: torch.dtype  # With `device`, where the results go.
    device: torch.device

    @property
    def tensors(self) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
        return self.x, self.y, self.a, self.b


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


def _on_cpu(tensor: Tensor) -> Tensor:
    """Both steps are differentiable, so gradients return to the input's dtype and device."""
    tensor = tensor.cpu()
    if tensor.dtype in _WORKING:
        return tensor
    return tensor.float() if tensor.is_floating_point() else tensor.double()


def _result_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    if dtype in _WORKING:
        return dtype
    if not dtype.is_floating_point:
        return torch.get_default_dtype()
    return torch.float32 if torch.is_autocast_enabled(device.type) else dtype


def _points(name: str, tensor: Tensor) -> Tensor:
    if not 1 <= tensor.ndim <= 3:
        raise ValueError(
            f"{name} must have shape (n, d), (B, n, d) or (n,), not {tuple(tensor.shape)}. "
            "If each point is an image, flatten it with .flatten(1). If there are several batch "
            "axes, join them with .flatten(0, -3)."
        )
    return _on_cpu(tensor[:, None] if tensor.ndim == 1 else tensor)


def _weights(name: str, value: Any, count: int) -> Tensor | None:
    if value is None:
        return None
    tensor = as_tensor(name, value)
    if tensor.ndim not in (1, 2) or tensor.shape[-1] != count:
        raise ValueError(
            f"{name} must have shape ({count},) or (B, {count}), one weight for each point, "
            f"not {tuple(tensor.shape)}"
        )
    return tensor.cpu()


def read_clouds(x: Any, y: Any, a: Any, b: Any) -> Inputs:
    given, (x, y) = (x, y), (as_tensor("x", x), as_tensor("y", y))
    dtype = x.dtype if x.dtype == y.dtype else torch.promote_types(x.dtype, y.dtype)
    device = x.device if isinstance(given[0], Tensor) else y.device
    for plain, other in zip(given, (y, x), strict=True):  # Like scalars, lists adapt to a tensor.
        if isinstance(plain, list | tuple) and other.is_floating_point():
            dtype = other.dtype
    dtype = _result_dtype(dtype, device)
    x, y = _points("x", x), _points("y", y)
    return Inputs(x, y, _weights("a", a, x.shape[-2]), _weights("b", b, y.shape[-2]), dtype, device)


def read_matrix(C: Any, a: Any, b: Any) -> Inputs:
    C = as_tensor("C", C)
    if C.ndim not in (2, 3):
        advice = " Join several batch axes with .flatten(0, -3)." if C.ndim > 3 else ""
        raise ValueError(f"C must have shape (n, m) or (B, n, m), not {tuple(C.shape)}.{advice}")
    weights = _weights("a", a, C.shape[-2]), _weights("b", b, C.shape[-1])
    return Inputs(_on_cpu(C), None, *weights, _result_dtype(C.dtype, C.device), C.device)


def batch_size(inputs: Inputs) -> int | None:
    """None if no input is batched. One that is not, or has a batch of 1, is shared."""
    names = ("C" if inputs.y is None else "x", "y", "a", "b")
    sizes = {
        name: len(tensor)
        for name, tensor, ndim in zip(names, inputs.tensors, (3, 3, 2, 2), strict=True)
        if tensor is not None and tensor.ndim == ndim
    }
    if not sizes:
        return None
    if 0 in sizes.values() or len(set(sizes.values()) - {1}) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"batch sizes must agree and not be empty, but {listed}")
    return max(sizes.values())
