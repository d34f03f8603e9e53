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


def active_transforms() -> str:
    """Name the kinds of transform at work, such as "Grad Vmap". If torch cannot tell, name both."""
    try:
        stack = torch._C._functorch.get_interpreter_stack() or []
        return " ".join(sorted({level.key().name for level in stack}))
    except AttributeError:
        return "Grad Vmap" if is_transformed() else ""


# This is what `torch.compiler.assume_constant_result` does, once it has imported the compiler. If
# the mark stops working, the compiler breaks the graph at this function.
active_transforms._dynamo_marked_constant = True  # type: ignore[attr-defined]


def is_wrapped(tensor: Tensor) -> bool:
    """Tell whether a transform may hide that a tensor needs a gradient."""
    if torch.compiler.is_compiling() or not hasattr(torch.func, "debug_unwrap"):
        return bool(active_transforms())
    return torch.func.debug_unwrap(tensor, recurse=False) is not tensor


def array_of_gradient(grad: Tensor) -> NDArray[Any] | None:
    """Give a gradient as an array, or None if it is one of many that are mapped over."""
    try:
        return grad.numpy(force=True)
    except RuntimeError:
        return None
