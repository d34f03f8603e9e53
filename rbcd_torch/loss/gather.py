"""Joining the clouds of all ranks.

Every rank solves the joined problem and backpropagates into its own shard only. DDP averages
parameter gradients over the ranks, so each shard's gradient is multiplied by their number. The
backward pass needs no communication.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .inputs import Inputs, Sizes
from .tensors import Shown, arrays_of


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


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def exchanged(work: Callable[[], Any]) -> list[Any]:
    """What `work` returns on each rank. If it raises on any rank, this raises on all."""
    messages: list[Any] = [None] * dist.get_world_size()
    own: tuple[Any, str | None]
    try:
        own = work(), None
    except Exception as error:  # Whatever went wrong, the other ranks are waiting to hear.
        own = None, str(error) or repr(error)
    Shown.apply(lambda _: dist.all_gather_object(messages, own))  # It makes tensors too.
    for rank, (_, failure) in enumerate(messages):
        if failure is not None:
            raise ValueError(f"{failure} (on rank {rank})")
    return [result for result, _ in messages]


def gather(read: Callable[[], Inputs]) -> Inputs:
    if not is_distributed():
        return read()
    kept: list[Inputs] = []

    def shard() -> Any:
        kept.append(read())
        return arrays_of(*kept[0].tensors), kept[0].sizes

    arrays, sizes = zip(*exchanged(shard), strict=True)
    (x, n), (y, m), (a, _), (b, _) = (
        _joined("xyab"[k], own, [its[k] for its in arrays], [its[k % 2] for its in sizes])
        for k, own in enumerate(kept[0].tensors)
    )
    return kept[0]._replace(x=x, y=y, a=a, b=b, sizes=(n, m))


def _joined(
    name: str, own: Tensor | None, shards: list[Any], sizes: list[Sizes]
) -> tuple[Any, Sizes]:
    if all(shard is None for shard in shards):
        return None, None
    if own is None or any(shard is None for shard in shards):
        raise ValueError(f"{name} must be given on every rank or on none")
    parts, axis = [torch.from_numpy(shard) for shard in shards], -2 if name in "xy" else -1
    parts[dist.get_rank()] = _Amplified.apply(own)
    if not any(sizes):
        return _end_to_end(name, parts, axis), None
    lists = [
        part.split(listed) if listed else part.unbind() if part.ndim > -axis else ()
        for part, listed in zip(parts, sizes, strict=True)
    ]
    if len(set(map(len, lists))) > 1:
        raise ValueError(f"{name} must list equally many clouds on every rank")
    clouds = [_end_to_end(name, pieces, axis) for pieces in zip(*lists, strict=True)]
    return torch.cat(clouds), tuple(map(len, clouds))


def _end_to_end(name: str, parts: Sequence[Tensor], axis: int) -> Tensor:
    shapes = [tuple(part.shape) for part in parts]
    if len({shape[:axis] + shape[axis:][1:] for shape in shapes}) > 1:
        raise ValueError(f"{name} may differ between ranks only in its points, but has {shapes}")
    return torch.cat(list(parts), axis)
