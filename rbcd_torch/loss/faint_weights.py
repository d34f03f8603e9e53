"""Keeping the gradient of a faint weight within its dtype.

A far-off point of little or no weight can have a gradient beyond its dtype's range. The softmax or
the mask that made the weight would turn that infinity into NaN for all entries. So it is bounded.

A gradient scaler multiplies the loss, and must see every overflow that its factor has caused. The
bound therefore needs that factor, and gets it as the gradient of a *probe*: a zero that is added to
the loss.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._common.functorch import is_transformed

Probes = tuple[Tensor, ...]

# Each of the next three is a power of the largest number of a weight's dtype.
#: Weights above this one have no gradient that overflows, unless the loss nearly does.
_FAINT = -0.25
#: The gradient of a weight of zero is always bounded by this.
_BOUND_AT_ZERO = 0.75
#: An overflow is not the scaler's doing if the gradient exceeds this without the scaler's factor.
_STEEP = 0.875
_LARGEST_HALF = torch.finfo(torch.float16).max


def bound_gradient(weights: Tensor, items: Sequence[Tensor]) -> tuple[Tensor, Probes]:
    """Bound the gradient of float64 `weights` by the dtypes of the `items` that they came in."""
    dtypes = [item.dtype if item.is_floating_point() else torch.float64 for item in items]
    ranges = [torch.finfo(dtype).max for dtype in dtypes]
    if not is_transformed() and (weights.detach().numpy() > min(ranges) ** _FAINT).all():
        return weights, ()
    largest = weights.new_tensor(ranges)
    if len(items) > 1:
        counts = torch.tensor([len(item) for item in items], device="cpu")
        largest = largest.repeat_interleave(counts).view(weights.shape)
    bounded, probe = _BoundedGradient.apply(weights, weights == 0, largest)
    return bounded, (probe,)


def add_probes(loss: Tensor, probes: Probes) -> Tensor:
    """Each probe then gets the mean of the gradients in the loss's entries."""
    for probe in probes:
        loss = loss + probe / loss.numel()
    return loss


class _BoundedGradient(torch.autograd.Function):
    """`apply(weights, is_zero, largest)` gives the weights and a probe."""

    generate_vmap_rule = True

    @staticmethod
    def forward(weights: Tensor, is_zero: Tensor, largest: Tensor) -> tuple[Tensor, Tensor]:
        return weights.clone(), weights.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        _, is_zero, largest = inputs
        ctx.save_for_backward(is_zero, largest)
        ctx.save_for_forward(is_zero, largest)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        is_zero, largest = ctx.saved_tensors
        grad, factor = grads
        least_bounded = largest.maximum(largest**_STEEP * factor.abs())
        # A quarter leaves room for sums of gradients. Half precision has none to spare.
        bound = (largest / 4).clamp(min=_LARGEST_HALF)
        limits = torch.where(grad.abs() > least_bounded, bound, math.inf)
        limits = torch.where(is_zero, largest**_BOUND_AT_ZERO, limits)
        return grad.clamp(-limits, limits), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        return tangents[0], tangents[0].new_zeros(())
