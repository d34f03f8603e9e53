"""Working together over `torch.distributed`, such that an error on one rank is an error on all."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from .transforms import untransformed

_Value = TypeVar("_Value")


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def _attempt(work: Callable[[], Any]) -> tuple[Any, str | None]:
    """Give the result of `work`, or why it failed: the other ranks are waiting to hear."""
    try:
        return work(), None
    except Exception as error:
        return None, str(error) or repr(error)


def _checked(attempts: list[Any]) -> list[Any]:
    for rank, (_, failure) in enumerate(attempts):
        if failure is not None:
            raise ValueError(f"{failure} (on rank {rank})")
    return [result for result, _ in attempts]


def exchanged(
    work: Callable[[], _Value], message: Callable[[_Value], Any] = lambda result: result
) -> tuple[_Value, list[Any]]:
    """Give this rank's result of `work`, and the `message` about each rank's result."""
    result, failure = _attempt(work)
    sent = _attempt(lambda: message(result)) if failure is None else (None, failure)

    def exchange() -> list[Any]:
        received: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(received, sent)
        return received

    return result, _checked(untransformed(exchange))


def all_arrays(own: Any, layouts: list[tuple[tuple[int, ...], str]]) -> list[Any]:
    """Give each rank's array, whose shapes and dtypes all know. They travel without pickling."""

    def exchange() -> list[Any]:
        device = "cuda" if dist.get_backend() == "nccl" else "cpu"
        arrays = [np.empty(*layout) for layout in layouts]
        arrays[dist.get_rank()] = np.ascontiguousarray(own)
        tensors = [torch.from_numpy(array).to(device) for array in arrays]
        sends = [dist.broadcast(t, k, async_op=True) for k, t in enumerate(tensors) if t.numel()]
        for send in sends:
            send.wait()
        return [tensor.cpu().numpy() for tensor in tensors]

    return untransformed(exchange)


def led(
    make_server: Callable[[], Any], work: Callable[[Callable[..., list[Any]]], _Value]
) -> _Value:
    """Run `work(ask)` on rank 0, while all ranks answer its questions. Each gets the result.

    `ask(name, *arguments)` calls that method of each rank's server, unless that is None, and lists
    the results. One rank takes all decisions, so ranks that round differently cannot fall out.
    """
    server = exchanged(make_server, lambda _: None)[0]

    def broadcast(message: Any = None) -> Any:
        box = [message]
        dist.broadcast_object_list(box, 0)
        return box[0]

    def answer(name: str, arguments: tuple[Any, ...]) -> Any:
        own = None if server is None else _attempt(lambda: getattr(server, name)(*arguments))
        answers: Any = None if dist.get_rank() else [None] * dist.get_world_size()
        dist.gather_object(own, answers, 0)
        return answers

    def ask(name: str, *arguments: Any) -> list[Any]:
        answers = answer(*broadcast((name, arguments)))
        results = _checked([own or (None, None) for own in answers])
        return [result for result, own in zip(results, answers, strict=True) if own]

    def take_part() -> tuple[Any, str | None]:
        if dist.get_rank() == 0:
            return broadcast((None, _attempt(lambda: work(ask))))[1]
        while (message := broadcast())[0] is not None:
            answer(*message)
        return message[1]

    result, failure = untransformed(take_part)
    if failure is not None:
        raise ValueError(failure)
    return result
