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

from .inputs import Inputs


def _amplified(tensor: Tensor, factor: int) -> Tensor:
    """The same values, with `factor` times the gradient."""
    return tensor.detach() + factor * (tensor - tensor.detach())


def gather(read: Callable[[], Inputs]) -> Inputs:
    """Exchange what `read` returns. If it raises on any rank, this raises on all."""
    if not (dist.is_available() and dist.is_initialized()):
        return read()
    message: Any
    try:
        inputs = read()
        message = [None if part is None else part.detach().clone() for part in inputs[:4]]
    except Exception as error:  # Whatever went wrong, the other ranks are waiting to hear.
        message = str(error)
    messages: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(messages, message)
    for rank, received in enumerate(messages):
        if isinstance(received, str):
            raise ValueError(f"{received} (on rank {rank})")
    columns = zip("xyab", inputs[:4], zip(*messages, strict=True), (-2, -2, -1, -1), strict=True)
    x, y, a, b = (_joined(*column) for column in columns)
    return inputs._replace(x=x, y=y, a=a, b=b)


def _joined(name: str, own: Tensor | None, shards: tuple[Any, ...], axis: int) -> Any:
    if all(shard is None for shard in shards):
        return None
    if own is None or any(shard is None for shard in shards):
        raise ValueError(f"{name} must be given on every rank or on none")
    shapes = [tuple(shard.shape) for shard in shards]
    if len({shape[:axis] + shape[axis:][1:] for shape in shapes}) > 1:
        raise ValueError(f"{name} may differ between ranks only in its points, but has {shapes}")
    parts = list(shards)
    parts[dist.get_rank()] = _amplified(own, len(shards)) if own.requires_grad else own
    return torch.cat(parts, axis)
