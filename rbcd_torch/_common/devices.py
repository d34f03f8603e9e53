"""Moving numbers between the CPU and a device that may lack float64, as MPS does.

No conversion may change a tensor's device and its dtype at once. Its backward pass would ask the
device to cast to float64, and MPS then raises an error or writes nothing.
"""

import contextlib
from functools import cache
from typing import Any

import torch
from torch import Tensor


@cache
def widest_dtype(device: torch.device) -> torch.dtype:
    """Give float64, or float32 if the device refuses that."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return torch.float32
    return torch.float64


def supported_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Give `dtype`, or float32 in place of a float64 that the device lacks."""
    return widest_dtype(device) if dtype == torch.float64 else dtype


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """Give the dtype to which autocast now casts on this device, or None if it is off.

    To ask that of a device without autocast, as MPS is before torch 2.5, would be an error.
    """
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return None


def convert_tensor(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Change the dtype and the device. If one end is the CPU, the cast is made there."""
    return tensor.to(dtype).to(device) if tensor.is_cpu else tensor.to(device).to(dtype)


def are_alike(items: Any) -> bool:
    """Tell whether the items are tensors of one shape, dtype and device, and there are some."""
    if not all(isinstance(item, Tensor) for item in items):
        return False
    return len({(item.shape, item.dtype, item.device) for item in items}) == 1


def copy_to_cpu(value: Any) -> Any:
    """Bring a tensor to the CPU, or all tensors in nested lists. All else is left as it is."""
    if isinstance(value, Tensor):
        return value.cpu()
    if not isinstance(value, list | tuple):
        return value
    if are_alike(value) and not value[0].is_cpu:  # They travel in one copy.
        return torch.stack(value).cpu()
    return [copy_to_cpu(item) for item in value]


def cpu_as_default() -> contextlib.AbstractContextManager[Any]:
    """Let torch make new tensors on the CPU, whatever the user's default device is."""
    if torch.get_default_device().type == "cpu":  # The context would slow every torch operation.
        return contextlib.nullcontext()
    return torch.device("cpu")
