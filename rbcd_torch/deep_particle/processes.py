"""This module starts the processes of a DDP run on this machine.

Lightning would run the user's script again for each further process, where the script may take
another path than in the first. It would also let a SLURM allocation decide their number. Here each
worker gets one pickled function to call, through a temporary folder.
"""

import contextlib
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

#: In the temporary folder, the first process writes the job, and each worker its ready file. The
#: group's processes then find each other through the rendezvous file.
_JOB_FILE = "job"
_READY_FILE = "ready {rank}"
_RENDEZVOUS_FILE = "rendezvous"
_POLL_SECONDS = 0.05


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


def call_on_local_ranks(count: int, work: Callable[[int], _Value]) -> _Value:
    """Call `work(rank)` here and in `count - 1` new processes, which form one gloo group."""
    if count == 1:
        return work(0)
    threads = max(torch.get_num_threads() // count, 1)
    with contextlib.ExitStack() as stack:  # It runs its callbacks from the last to the first.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / _JOB_FILE).write_bytes(pickle.dumps((work, count, threads)))
        workers = {}
        for rank in range(1, count):
            workers[rank] = _start_worker(folder, rank)
            stack.callback(workers[rank].wait)
            stack.callback(workers[rank].kill)
        for rank, worker in workers.items():
            _wait_until_ready(worker, folder / _READY_FILE.format(rank=rank))
        stack.enter_context(_process_group(folder, 0, count, threads))
        # The workers are killed before the group closes, or they would report a lost connection.
        for worker in workers.values():
            stack.callback(worker.kill)
        return work(0)


def _start_worker(folder: Path, rank: int) -> "subprocess.Popen[bytes]":
    script = f"from {__name__} import run_worker; run_worker()"
    command = [sys.executable, "-c", script, str(folder), str(rank)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    # In a session of its own, a worker leaves Ctrl-C to this process.
    return subprocess.Popen(command, env=environment, start_new_session=True)


def _wait_until_ready(worker: "subprocess.Popen[bytes]", ready_file: Path) -> None:
    """Raise at once if a worker fails to start, since its group would wait half an hour."""
    while not ready_file.exists():
        try:
            status = worker.wait(_POLL_SECONDS)
        except subprocess.TimeoutExpired:
            continue  # The worker is still running.
        raise OSError(f"a worker process ended with status {status} before it began")


def run_worker() -> None:
    """Do the job in a process that `_start_worker` started."""
    folder = Path(sys.argv[1])
    rank = int(sys.argv[2])
    work, count, threads = pickle.loads((folder / _JOB_FILE).read_bytes())
    (folder / _READY_FILE.format(rank=rank)).touch()
    with _process_group(folder, rank, count, threads):
        work(rank)


@contextlib.contextmanager
def _process_group(folder: Path, rank: int, count: int, threads: int) -> Iterator[None]:
    """Be a member of the gloo group, and limit torch to this rank's share of the threads."""
    previous_threads = torch.get_num_threads()
    rendezvous = str(folder / _RENDEZVOUS_FILE)
    dist.init_process_group(
        "gloo", store=dist.FileStore(rendezvous, count), rank=rank, world_size=count
    )
    try:
        torch.set_num_threads(threads)
        yield
    finally:
        torch.set_num_threads(previous_threads)
        dist.destroy_process_group()
