"""This module joins the ranks of a DDP run, which torchrun or torch's own launcher has started.

Lightning's launcher would run the user's script again for each rank, where the script may take
another path than in the first. It would also let a SLURM allocation decide their number.
"""

import os
import signal
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from pytorch_lightning.plugins.environments import LightningEnvironment

_Value = TypeVar("_Value")


class ExistingProcesses(LightningEnvironment):
    """This plugin tells Lightning that the processes exist, whatever the environment says."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._rank

    def node_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """Leave the environment variables alone, which Lightning's own teardown would delete."""


def join_launched_ranks(count: int) -> int | None:
    """If the user started all `count` processes, as torchrun does, join them and return the rank.

    Otherwise return None.
    """
    if count == 1:
        return None
    launched = "LOCAL_RANK" in os.environ and os.environ.get("WORLD_SIZE") == str(count)
    if launched and not dist.is_initialized():
        dist.init_process_group("gloo")
    if not dist.is_initialized():
        return None
    if dist.get_world_size() != count:
        raise ValueError(
            f"devices is {count}, but torch.distributed has {dist.get_world_size()} ranks"
        )
    return dist.get_rank()


def call_on_first_rank(work: Callable[[], _Value]) -> _Value:
    """Call `work` on rank 0, and return its result or raise its error on every rank."""
    result = None
    failure = None
    if dist.get_rank() == 0:
        try:
            result = work()
        except (ValueError, OSError) as error:
            failure = error
    message: list[Any] = [result, failure]
    dist.broadcast_object_list(message)
    first_result, first_failure = message
    if first_failure is not None:
        raise first_failure
    return first_result


def call_on_local_ranks(count: int, work: Callable[[int], None]) -> None:
    """Call `work(rank)` in `count` new processes, which form one gloo group. One needs none."""
    if count == 1:
        work(0)
        return
    threads = max(torch.get_num_threads() // count, 1)
    with tempfile.TemporaryDirectory() as folder:
        arguments = work, count, threads, Path(folder, "rendezvous").as_uri()
        # A spawned process would first import the user's script, if it knew of one.
        script = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            workers = torch.multiprocessing.spawn(_run_rank, arguments, count, join=False)
        finally:
            sys.modules["__main__"] = script
        try:
            while not workers.join():
                pass
        finally:
            for process in workers.processes:
                process.kill()
                process.join()


def _run_rank(
    rank: int, work: Callable[[int], None], count: int, threads: int, rendezvous: str
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Only the first process reports a Ctrl-C.
    torch.set_num_threads(threads)
    dist.init_process_group("gloo", rendezvous, rank=rank, world_size=count)
    work(rank)
    dist.destroy_process_group()
