"""Joining the clouds of all ranks.

Every rank solves the joined problem and backpropagates into its own shard only. DDP averages
parameter gradients over the ranks, so the loss's derivatives are multiplied by their number. The
backward pass needs no communication.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .inputs import Inputs, Sizes
from .transforms import arrays_of, untransformed

_Value = TypeVar("_Value")


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def exchanged(
    work: Callable[[], _Value], message: Callable[[_Value], Any]
) -> tuple[_Value, list[Any]]:
    """Give this rank's result of `work`, and the `message` about each rank's result.

    If the work raises on any rank, this raises on all.
    """
    try:
        sent = message(result := work()), None
    except Exception as error:  # Whatever went wrong, the other ranks are waiting to hear.
        sent = None, str(error) or repr(error)  # type: ignore[assignment]

    def exchange() -> list[Any]:
        received: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(received, sent)
        return received

    messages, failures = zip(*untransformed(exchange), strict=True)
    for rank, failure in enumerate(failures):
        if failure is not None:
            raise ValueError(f"{failure} (on rank {rank})")
    return result, list(messages)


def gather(read: Callable[[], Inputs]) -> Inputs:
    """Read each rank's inputs, and join them. Only this rank's own stay in the graph."""
    if not is_distributed():
        return read()
    own, shards = exchanged(read, lambda inputs: (arrays_of(*inputs.tensors), inputs.sizes))
    arrays, sizes = zip(*shards, strict=True)
    (x, n), (y, m), (a, _), (b, _) = (
        _joined("xyab"[k], tensor, [its[k] for its in arrays], [its[k % 2] for its in sizes])
        for k, tensor in enumerate(own.tensors)
    )
    return own._replace(x=x, y=y, a=a, b=b, sizes=(n, m), ranks=len(shards))


def _joined(
    name: str, own: Tensor | None, shards: list[Any], sizes: list[Sizes]
) -> tuple[Any, Sizes]:
    if all(shard is None for shard in shards):
        return None, None
    if own is None or any(shard is None for shard in shards):
        raise ValueError(f"{name} must be given on every rank or on none")
    parts, axis = [torch.from_numpy(shard) for shard in shards], -2 if name in "xy" else -1
    parts[dist.get_rank()] = own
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
