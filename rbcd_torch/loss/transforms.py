"""Reaching the numbers in tensors, also under `torch.func`, whose tensors hide their storage."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor

from .._common.functorch import is_transformed

_Value = TypeVar("_Value")


def needs_gradient(*tensors: Tensor | None) -> bool:
    """Under a transform, `requires_grad` shows only the innermost level, so any tensor may."""
    for tensor in tensors:
        if tensor is not None and (
            is_transformed() or (tensor.requires_grad and torch.is_grad_enabled())
        ):
            return True
    return False


def never_recomputed() -> AbstractContextManager[object]:
    """Keep what autograd saves, even under `torch.utils.checkpoint`. It is for a plan's graph.

    A checkpoint would solve again from a later warm start. That can give another optimal plan,
    whose tensors do not fit the graph of the first.
    """
    if is_transformed():  # The transforms allow neither these hooks nor checkpoints.
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


class _MappedError(RuntimeError):
    """`torch.func.vmap` maps over a tensor whose numbers are needed."""


class _Untransformed(torch.autograd.Function):
    """The transforms step aside during the forward pass of a Function."""

    @staticmethod
    def forward(work: Callable[..., Any], *tensors: Tensor | None) -> Callable[[], Any]:
        result = work(*tensors)
        return lambda: result  # The transforms would look inside any container.

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """There is no backward pass to prepare."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> NoReturn:
        raise _MappedError(
            "torch.func.vmap can map only over the dense tensors of a loss or of optimal_pairs, "
            "under options that are plain values, and without a plan: pass a batch"
        )


def untransformed(work: Callable[..., _Value], *tensors: Tensor | None) -> _Value:
    """Give `work(*tensors)`, computed outside all transforms and without a gradient."""
    if not is_transformed():
        return work(*tensors)
    return _Untransformed.apply(work, *(t if t is None else t.detach() for t in tensors))()


def is_mapped(*tensors: Tensor | None) -> bool:
    """Tell whether `vmap` maps over any of these. It may map only over others, as in `jacfwd`."""
    try:
        untransformed(lambda *_: None, *tensors)
    except _MappedError:
        return True
    return False


def arrays_of(*tensors: Tensor | None) -> list[Any]:
    return untransformed(plain_arrays, *tensors)


def plain_arrays(*tensors: Tensor | None) -> list[Any]:
    return [None if tensor is None else tensor.numpy(force=True) for tensor in tensors]
