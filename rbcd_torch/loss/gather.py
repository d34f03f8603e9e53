"""Joining the clouds of all ranks.

Every rank solves the joined problem and backpropagates into its own shard only. DDP averages
parameter gradients over the ranks, so each shard's gradient is multiplied by their number. The
backward pass needs no communication.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .inputs import Inputs, as_array


class _Exchange(torch.autograd.Function):
    """`apply(receive, error, *tensors)` passes each rank's arrays, or its error, to `receive`.

    Only inside a Function do the tensors of `torch.func` show their storage.
    """

    @staticmethod
    def forward(
        receive: Callable[[Any], None], error: str | None, *tensors: Tensor | None
    ) -> Tensor:
        messages: list[Any] = [None] * dist.get_world_size()
        arrays = [None if tensor is None else as_array(tensor) for tensor in tensors]
        dist.all_gather_object(messages, error or arrays)
        receive(messages)
        return torch.empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


class _Amplified(torch.autograd.Function):
    """The same values, with the gradient multiplied by the number of ranks."""

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.ranks = dist.get_world_size()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        return ctx.ranks * grads[0]


def gather(read: Callable[[], Inputs]) -> Inputs:
    """Exchange what `read` returns. If it raises on any rank, this raises on all."""
    if not (dist.is_available() and dist.is_initialized()):
        return read()
    messages: list[Any] = []
    try:
        inputs = read()
    except Exception as error:  # Whatever went wrong, the other ranks are waiting to hear.
        _Exchange.apply(messages.extend, str(error) or repr(error))
    else:
        _Exchange.apply(messages.extend, None, *inputs.tensors)
    for rank, received in enumerate(messages):
        if isinstance(received, str):
            raise ValueError(f"{received} (on rank {rank})")
    columns = zip(
        "xyab", inputs.tensors, zip(*messages, strict=True), (-2, -2, -1, -1), strict=True
    )
    x, y, a, b = (_joined(*column) for column in columns)
    return inputs._replace(x=x, y=y, a=a, b=b)


def _joined(name: str, own: Tensor | None, shards: tuple[Any, ...], axis: int) -> Any:
    if all(shard is None for shard in shards):
        return None
    if own is None or any(shard is None for shard in shards):
        raise ValueError(f"{name} must be given on every rank or on none")
    shapes = [shard.shape for shard in shards]
    if len({shape[:axis] + shape[axis:][1:] for shape in shapes}) > 1:
        raise ValueError(f"{name} may differ between ranks only in its points, but has {shapes}")
    parts = [torch.from_numpy(shard) for shard in shards]
    parts[dist.get_rank()] = _Amplified.apply(own)
    return torch.cat(parts, axis)
