"""This module starts the processes of a DDP run on this machine.

Lightning would run the user's script again for each further process, where it may take another path
than the first, and would let a SLURM allocation decide their number. These workers get the one job.
"""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from pytorch_lightning.plugins.environments import LightningEnvironment

_Value = TypeVar("_Value")


class LocalRanks(LightningEnvironment):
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


def given_rank(count: int) -> int | None:
    """Return this process's rank if the user started all `count` of them, as torchrun does."""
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


def from_first_rank(work: Callable[[], _Value]) -> _Value:
    """Call `work` on rank 0, and return its result or raise its error on every rank."""
    outcome: list[Any] = [None, None]
    if dist.get_rank() == 0:
        try:
            outcome[0] = work()
        except (ValueError, OSError) as error:
            outcome[1] = error
    dist.broadcast_object_list(outcome)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]


@contextlib.contextmanager
def _group(rendezvous: str, rank: int, count: int, threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    dist.init_process_group(
        "gloo", store=dist.FileStore(rendezvous, count), rank=rank, world_size=count
    )
    try:
        torch.set_num_threads(threads)
        yield
    finally:
        torch.set_num_threads(before)
        dist.destroy_process_group()


def on_local_ranks(count: int, work: Callable[[int], _Value]) -> _Value:
    """Call `work(rank)` here and in `count - 1` new processes, which form one gloo group."""
    if count == 1:
        return work(0)
    threads, workers = max(torch.get_num_threads() // count, 1), []
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "job").write_bytes(pickle.dumps((work, count, threads)))
        for rank in range(1, count):
            command = [
                sys.executable,
                "-c",
                f"from {__name__} import serve; serve()",
                folder,
                rank,
            ]
            env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            # In a session of its own, a worker leaves Ctrl-C to this process.
            worker = subprocess.Popen(list(map(str, command)), env=env, start_new_session=True)
            stack.callback(worker.wait)
            stack.callback(worker.kill)
            workers.append(worker)
        for rank, worker in enumerate(workers, 1):
            _await_start(worker, folder / f"ready {rank}")
        stack.enter_context(_group(str(folder / "rendezvous"), 0, count, threads))
        # The workers are killed before the group closes, or they would report a lost connection.
        for worker in workers:
            stack.callback(worker.kill)
        return work(0)


def _await_start(worker: "subprocess.Popen[bytes]", ready_file: Path) -> None:
    """Raise at once if a worker fails to start, since its group would wait half an hour."""
    while not ready_file.exists():
        with contextlib.suppress(subprocess.TimeoutExpired):
            raise OSError(f"a worker process ended with status {worker.wait(0.05)} before it began")


def serve() -> None:
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    work, count, threads = pickle.loads((folder / "job").read_bytes())
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    (folder / f"ready {rank}").touch()
    with _group(str(folder / "rendezvous"), rank, count, threads):
        work(rank)
