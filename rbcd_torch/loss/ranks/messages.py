"""Working together over `torch.distributed`, such that an error on one rank is an error on all."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from ..transforms import untransformed

_Value = TypeVar("_Value")
#: The result of some work, and None; or None, and the message of the error that it raised.
_Attempt = tuple[Any, str | None]


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def _attempt(work: Callable[[], Any]) -> _Attempt:
    """Catch any error, since the other ranks are waiting to hear from this one."""
    try:
        return work(), None
    except Exception as error:
        return None, str(error) or repr(error)


def _results_or_error(attempts: list[_Attempt]) -> list[Any]:
    for rank, (_, failure) in enumerate(attempts):
        if failure is not None:
            raise ValueError(f"{failure} (on rank {rank})")
    return [result for result, _ in attempts]


def exchange_results(
    work: Callable[[], _Value], summarise: Callable[[_Value], Any] = lambda result: result
) -> tuple[_Value, list[Any]]:
    """Give this rank's result of `work`, and a summary of each rank's result."""
    result, failure = _attempt(work)
    sent = _attempt(lambda: summarise(result)) if failure is None else (None, failure)

    def exchange() -> list[Any]:
        received: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(received, sent)
        return received

    return result, _results_or_error(untransformed(exchange))


def _group_device() -> str:
    """Give the type of device whose tensors the group sends: the CPU, if it serves that.

    The backend's name does not tell, since it is "undefined" if torch chose the backend. The
    group's configuration reads like "cpu:gloo,cuda:nccl".
    """
    served = [entry.partition(":")[0] for entry in dist.get_backend_config().split(",")]
    return "cpu" if "cpu" in served else served[0]


def exchange_arrays(own: Any, layouts: list[tuple[tuple[int, ...], str]]) -> list[Any]:
    """Give each rank's array, whose shapes and dtypes all know. They travel without pickling."""

    def exchange() -> list[Any]:
        device = _group_device()
        arrays = [np.empty(*layout) for layout in layouts]
        arrays[dist.get_rank()] = np.ascontiguousarray(own)
        # They travel as bytes, since the device may lack their dtype.
        buffers = [torch.from_numpy(array.reshape(-1).view(np.uint8)) for array in arrays]
        tensors = [buffer.to(device) for buffer in buffers]
        sends = [dist.broadcast(t, k, async_op=True) for k, t in enumerate(tensors) if t.numel()]
        for send in sends:
            send.wait()
        for rank, (buffer, tensor) in enumerate(zip(buffers, tensors, strict=True)):
            if rank != dist.get_rank() and tensor is not buffer:
                buffer.copy_(tensor)
        return arrays

    return untransformed(exchange)


def run_on_first_rank(work: Callable[[], _Value]) -> _Value:
    """Run `work` on rank 0 alone, and give its result or its error to every rank."""
    _, results = exchange_results(lambda: work() if dist.get_rank() == 0 else None)
    return results[0]
