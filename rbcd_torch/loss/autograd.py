"""Putting solved problems into the autograd graph.

`envelope.py` defines every derivative. The Function here adds only speed: it builds no graph in the
forward pass, and an ordinary backward pass takes its gradients from `gradients.py`. Both need the
plans' arcs alone, and so linear time and memory.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats
from .._common.dynamo import uncompiled
from ..solver.ground.named import FunctionMetric
from . import gradients
from .envelope import envelope
from .inputs import Inputs
from .own_metric import arc_costs
from .solved import Solved
from .transforms import is_transformed, plain_arrays

#: Every dtype holds values up to this one.
_LARGEST_HALF = 65504


def attached(
    solved: Solved,
    inputs: Inputs,
    penalties: Tensor | None,
    reduction: str,
    like: Inputs | None = None,
) -> Tensor:
    """Give the reduced loss, with its derivatives, in the dtype and on the device of the inputs.

    Those of `like` take their place, if it is given.
    """
    like = like or inputs
    values, share = solved.values(), 1 / solved.spans.size if reduction == "mean" else 1.0
    if reduction == "none":
        result, largest = values, np.fmax.reduce(abs(values))
    else:
        result = values[0] if len(values) == 1 else (values * share).sum()
        largest = abs(result)
    # Each torch operation adds a tenth to a small problem's time, so the rounding is done here.
    narrow = like.dtype == torch.float32 and not largest > 3e38
    result = np.array(result, np.float32 if narrow else np.float64)
    share *= inputs.ranks  # `gather.py` explains this.
    tensors, metric = (*inputs.tensors, penalties), solved.settings.metric
    if isinstance(metric, FunctionMetric) and (torch.is_grad_enabled() or is_transformed()):
        # A function's parameters are known only to its own graph, so that is built now.
        tensors = arc_costs(solved, inputs, metric), None, inputs.a, inputs.b, penalties
    if is_transformed():
        near = envelope(solved, tensors)
        change = (near - near.detach()) * share
        loss = torch.from_numpy(result) + (change if result.ndim else change.sum())
    else:
        loss = _Transport.apply(solved, result, share, *tensors)
    return handed_back(loss, largest, like)


def handed_back(value: Tensor, largest: float, inputs: Inputs) -> Tensor:
    """Convert a result to the inputs' dtype and device. `largest` is its largest absolute value."""
    if largest > _LARGEST_HALF and largest > torch.finfo(inputs.dtype).max:
        message = f"the loss, {largest:.3g}, overflows {inputs.dtype}. Use a wider dtype."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    value = value if value.dtype == inputs.dtype else value.to(inputs.dtype)
    return value if inputs.device.type == "cpu" else value.to(inputs.device)


class _Transport(torch.autograd.Function):
    """`apply(solved, result, share, x, y, a, b, penalties)` is `result` as a tensor.

    Its derivatives are `share` times those of the problems' values, or of their sum if the result
    is a scalar.
    """

    @staticmethod
    def forward(ctx: Any, solved: Solved, result: Any, share: float, *tensors: Any) -> Tensor:
        ctx.solved, ctx.share = solved, share
        ctx.save_for_backward(*tensors)
        return torch.from_numpy(result)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        solved, (grad,), needed = ctx.solved, grads, ctx.needs_input_grad[3:]
        fast = gradients.serve(solved) and not torch.is_grad_enabled()
        if fast and (numbers := _numbers(grad)) is not None:
            each = np.multiply(numbers, ctx.share, out=np.empty(solved.spans.size), dtype=float)
            return None, None, None, *_first_order(solved, each, ctx.saved_tensors, needed)
        twice = torch.is_grad_enabled()
        with torch.enable_grad():
            # Each input gets a view of its own, since one may be a function of another.
            views: list[Any] = [
                tensor if tensor is None else tensor.view_as(tensor) for tensor in ctx.saved_tensors
            ]
            near = envelope(solved, views, twice)
        wanted = [view for view, need in zip(views, needed, strict=True) if need]
        weight = (grad.double() * ctx.share).expand_as(near)
        found = iter(torch.autograd.grad(near, wanted, weight, create_graph=twice))
        return None, None, None, *(next(found) if need else None for need in needed)


def _numbers(grad: Tensor) -> Any:
    """Give a gradient as an array, or None if it is one of many that are mapped over."""
    try:
        return grad.numpy(force=True)
    except RuntimeError:
        return None


def _first_order(
    solved: Solved, grad: Floats, tensors: Sequence[Tensor | None], needed: Sequence[bool]
) -> list[Tensor | None]:
    x, y, *weights, penalties = plain_arrays(*tensors)
    if penalties is not None and any(needed[2:]):
        staying = gradients.under_penalties(solved, grad, *weights)

    def gradient(k: int) -> Any:
        if k >= 2 and penalties is not None:
            return staying[k - 2]
        if k >= 2:
            return gradients.in_weights(solved, grad, weights[k - 2], k - 2)
        if y is None:
            return gradients.in_costs(solved, grad, x)
        return gradients.in_points(solved, grad, x, y, k)

    return [torch.from_numpy(gradient(k)) if need else None for k, need in enumerate(needed)]
