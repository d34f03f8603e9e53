"""Reading a number for each point, such as its weight, as a float64 tensor."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._common.checks import check_weight_shape
from ...solver.problem.base import weights_of
from ..transforms import is_transformed, needs_gradient
from .inputs import Sizes
from .tensors import as_tensor, is_list_of, join_tensors, read_argument, unpack_container


def read_weights(name: str, value: Any, count: int, sizes: Sizes) -> Tensor | None:
    """Read the weights of clouds of `count` points, or of `sizes`. In a list, None is uniform."""
    if value is None:
        return None
    weights, items = read_point_values(name, value, count, sizes)
    if not needs_gradient(weights) or (not is_transformed() and weights.all()):
        return weights
    return _bound_gradient_at_zero(weights, items)


def read_point_values(
    name: str, value: Any, count: int, sizes: Sizes
) -> tuple[Tensor, list[Tensor]]:
    """Give the values in float64, so that gradients are summed in that, and the user's tensors."""
    value = unpack_container(value)
    if not is_list_of(value, 1):
        if sizes is not None:
            raise ValueError(
                f"{name} must be a list with one weight vector for each cloud of the list"
            )
        tensor = as_tensor(name, value)
        check_weight_shape(name, tensor.shape, count, batched=True)
        return read_argument(name, tensor).tensor.double(), [tensor]
    if sizes is not None and len(value) != len(sizes):
        raise ValueError(f"{name} lists {len(value)} weight vectors for {len(sizes)} clouds")
    items = []
    for k, (item, size) in enumerate(zip(value, sizes or [count] * len(value), strict=True)):
        tensor = as_tensor(f"{name}[{k}]", weights_of(None, size) if item is None else item)
        check_weight_shape(f"{name}[{k}]", tensor.shape, size)
        items.append(tensor)
    joined = join_tensors(items).tensor.double()
    return joined if sizes else joined.view(len(items), count), items


def _bound_gradient_at_zero(weights: Tensor, items: Sequence[Tensor]) -> Tensor:
    """Keep the gradient of each weight of zero well within the dtype of the item that it came in.

    A far-off point could get a gradient that overflows. The mask that made its weight zero would
    turn that infinity into NaN.
    """
    dtypes = [item.dtype if item.is_floating_point() else torch.float64 for item in items]
    limits = weights.new_tensor([torch.finfo(dtype).max ** 0.75 for dtype in dtypes])
    if len(items) > 1:
        counts = torch.tensor([len(item) for item in items], device="cpu")
        limits = limits.repeat_interleave(counts).view(weights.shape)
    return _BoundedGradient.apply(weights, torch.where(weights == 0, limits, math.inf))


class _BoundedGradient(torch.autograd.Function):
    """`apply(tensor, limits)` is the tensor, with its gradient clamped to within the limits."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, limits: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        (limits,) = ctx.saved_tensors
        return grads[0].clamp(-limits, limits), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0]
