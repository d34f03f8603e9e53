"""Putting solved problems into the autograd graph.

`envelope.py` defines every derivative. The Function here adds only speed: it builds no graph in the
forward pass, and it takes the usual gradient, the first in the points, from a kernel. Both need the
plans' arcs alone, and so linear time and memory.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.dynamo import uncompiled
from ..solver.kernels.gradient import cost_gradient
from .envelope import Solved, envelope
from .inputs import Inputs
from .transforms import is_transformed

#: Every dtype holds values up to this one.
_LARGEST_HALF = 65504


def attached(solved: Solved, inputs: Inputs, reduction: str) -> Tensor:
    """Give the reduced loss, with its derivatives, in the dtype and on the device of the inputs."""
    values, share = solved.values(), 1 / solved.spans.size if reduction == "mean" else 1.0
    if reduction == "none":
        result, largest = values, np.fmax.reduce(abs(values))
    else:
        result = values[0] if len(values) == 1 else (values * share).sum()
        largest = abs(result)
    # Each torch operation adds a tenth to a small problem's time, so the rounding is done here.
    narrow = inputs.dtype == torch.float32 and not largest > 3e38
    result = np.array(result, np.float32 if narrow else np.float64)
    share *= inputs.ranks  # `gather.py` explains this.
    if is_transformed():
        near = envelope(solved, inputs.tensors)
        change = (near - near.detach()) * share
        loss = torch.from_numpy(result) + (change if result.ndim else change.sum())
    else:
        loss = _Transport.apply(solved, result, share, *inputs.tensors)
    return handed_back(loss, largest, inputs)


def handed_back(value: Tensor, largest: float, inputs: Inputs) -> Tensor:
    """Convert a result to the inputs' dtype and device. `largest` is its largest absolute value."""
    if largest > _LARGEST_HALF and largest > torch.finfo(inputs.dtype).max:
        message = f"the loss, {largest:.3g}, overflows {inputs.dtype}. Use a wider dtype."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    value = value if value.dtype == inputs.dtype else value.to(inputs.dtype)
    return value if inputs.device.type == "cpu" else value.to(inputs.device)


class _Transport(torch.autograd.Function):
    """`apply(solved, result, share, x, y, a, b)` is `result` as a tensor.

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
        tensors, needed, twice = (
            ctx.saved_tensors,
            ctx.needs_input_grad[3:],
            torch.is_grad_enabled(),
        )
        found: list[Tensor | None] = [None] * 4
        if not twice and tensors[1] is not None and (grad := _numbers(grads[0])) is not None:
            found[:2] = _in_points(ctx.solved, tensors[:2], grad * ctx.share, needed[:2])
        if rest := [k for k in range(4) if needed[k] and found[k] is None]:
            with torch.enable_grad():
                # Each input gets a view of its own, since one may be a function of another.
                views = [t.view_as(t) if k in rest else t for k, t in enumerate(tensors)]
                near = envelope(ctx.solved, views, in_costs=twice or rest[0] < 2, mixed=twice)
                weight = (grads[0].double() * ctx.share).expand_as(near)
            wanted = torch.autograd.grad(near, [views[k] for k in rest], weight, create_graph=twice)
            for k, gradient in zip(rest, wanted, strict=True):
                found[k] = gradient
        return None, None, None, *found


def _numbers(grad: Tensor) -> Any:
    """Give a gradient as a float64 array, or None if it is one of many that are mapped over."""
    try:
        return grad.numpy(force=True).astype(np.float64)
    except RuntimeError:
        return None


def _in_points(
    solved: Solved, clouds: Sequence[Tensor], grad: Any, needed: Sequence[bool]
) -> list[Tensor | None]:
    """Give the gradients in x and y. `grad` is that of each problem's value, or one for all.

    Measured in units of W_p, no power of a distance leaves the range of a float. W_p has a kink at
    zero, where zero is a subgradient.
    """
    settings, problem, distances = solved.settings, solved.optima.problem, solved.distances()
    rate = grad / settings.p if settings.root else grad * distances ** (settings.p - 1)
    scale = ((distances != 0) / (distances + (distances == 0))).take(problem)
    factor = solved.optima.plan.mass * (rate.take(problem) if rate.size > 1 else rate)
    dtype = np.float32 if clouds[0].dtype == clouds[1].dtype == torch.float32 else np.float64
    ground, ends, d = settings.ground, solved.ends(), clouds[0].shape[-1]
    points = [np.ascontiguousarray(t.numpy(force=True), dtype).reshape(-1, d) for t in clouds]
    assert ground is not None

    def gradient(own: int) -> Tensor:
        out = np.empty(clouds[own].shape, dtype)
        sides = points[own], points[1 - own], ends[own], ends[1 - own]
        cost_gradient(ground, *sides, factor, scale, out.reshape(-1, d))
        return torch.from_numpy(out)

    return [gradient(side) if needed[side] else None for side in (0, 1)]
