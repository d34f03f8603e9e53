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


def run_on_first_rank(
    make_server: Callable[[], Any], work: Callable[[Callable[..., list[Any]]], _Value]
) -> _Value:
    """Run `work(ask)` on rank 0, while all ranks answer its questions. Each gets the result.

    `ask(name, *arguments)` calls that method of each rank's server, unless that is None, and lists
    the results. One rank takes all decisions, so ranks that round differently cannot disagree.
    """
    server, _ = exchange_results(make_server, lambda _: None)

    def broadcast(name: str | None = None, content: Any = None) -> tuple[str | None, Any]:
        """Send a question and its arguments from rank 0, or None and the end of the work."""
        box = [(name, content)]
        dist.broadcast_object_list(box, 0)
        return box[0]

    def answer(name: str, arguments: tuple[Any, ...]) -> Any:
        own = None if server is None else _attempt(lambda: getattr(server, name)(*arguments))
        answers: Any = None if dist.get_rank() else [None] * dist.get_world_size()
        dist.gather_object(own, answers, 0)
        return answers

    def ask(name: str, *arguments: Any) -> list[Any]:
        broadcast(name, arguments)
        answers = answer(name, arguments)
        results = _results_or_error([attempt or (None, None) for attempt in answers])
        return [result for result, attempt in zip(results, answers, strict=True) if attempt]

    def take_part() -> _Attempt:
        if dist.get_rank() == 0:
            return broadcast(None, _attempt(lambda: work(ask)))[1]
        while True:
            name, content = broadcast()
            if name is None:
                return content
            answer(name, content)

    result, failure = untransformed(take_part)
    if failure is not None:
        raise ValueError(failure)
    return result
