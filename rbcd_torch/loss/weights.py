"""A loss's weights as float64 tensors of the right shapes. The solver checks their values."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._common.checks import check_weight_shape
from ..solver.problem.base import weights_of
from .tensors import Read, end_to_end, is_list_of, read, unpacked
from .transforms import is_transformed, needs_gradient


def read_weights(
    name: str, value: Any, count: int, sizes: tuple[int, ...] | None, bounded: bool = True
) -> Any:
    """Read the weights of clouds of `count` points, or of `sizes`. In a list, None is uniform.

    Prices are read in the same way, but their gradients need not be `bounded`.
    """
    if value is None:
        return None
    if not is_list_of(value := unpacked(value), 1):
        if sizes is not None:
            raise ValueError(
                f"{name} must be a list with one weight vector for each cloud of the list"
            )
        weights = read(name, value)
        check_weight_shape(name, weights.tensor.shape, count, batched=True)
        return _in_float64(weights.tensor, [weights]) if bounded else weights.tensor.double()
    if sizes is not None and len(value) != len(sizes):
        raise ValueError(f"{name} lists {len(value)} weight vectors for {len(sizes)} clouds")
    items = []
    for k, (item, size) in enumerate(zip(value, sizes or [count] * len(value), strict=True)):
        items.append(read(f"{name}[{k}]", weights_of(None, size) if item is None else item))
        check_weight_shape(f"{name}[{k}]", items[k].tensor.shape, size)
    joined = end_to_end(items).tensor
    joined = _in_float64(joined, items) if bounded else joined.double()
    return joined if sizes else joined.view(len(items), count)


def _in_float64(weights: Tensor, items: Sequence[Read]) -> Tensor:
    """Convert the weights, which `items` make up, so that gradients are summed in float64.

    A far-off point of weight zero must not get a gradient that overflows its own item's dtype:
    the mask that made the weight zero would turn that infinity into NaN.
    """
    weights = weights.double()
    if not needs_gradient(weights) or (not is_transformed() and weights.all()):
        return weights
    dtypes = [item.dtype if item.dtype.is_floating_point else torch.float64 for item in items]
    largest = weights.new_tensor([torch.finfo(dtype).max ** 0.75 for dtype in dtypes])
    if len(items) > 1:
        counts = torch.tensor([len(item.tensor) for item in items], device="cpu")
        largest = largest.repeat_interleave(counts)
    return _BoundedGradient.apply(weights, torch.where(weights == 0, largest, math.inf))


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
