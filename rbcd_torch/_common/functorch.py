"""Noticing the transforms of `torch.func`, whose tensors have no storage to read."""

from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

#: It tells whether one is at work. If torch cannot tell, assume so.
is_transformed: Callable[[], bool] = getattr(
    torch._C, "_are_functorch_transforms_active", lambda: True
)


def array_of_gradient(grad: Tensor) -> NDArray[Any] | None:
    """Give a gradient as an array, or None if it is one of many that are mapped over."""
    try:
        return grad.numpy(force=True)
    except RuntimeError:
        return None
