"""What one solve may spend: time, and threads."""

import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: A kernel returns to Python after about this many steps, so that Ctrl-C and deadlines are seen.
SLICE = 1 << 23

_workers = ThreadPoolExecutor()


def _replace_workers() -> None:
    """Threads do not survive a fork, so the child needs its own pool."""
    global _workers
    _workers = ThreadPoolExecutor()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_replace_workers)


class _Cancelled(Exception):
    """Ends a worker whose caller has failed or been interrupted."""


class Budget:
    def __init__(self, threads: int, cancelled: threading.Event | None = None) -> None:
        self.threads = threads
        self.deadline = math.inf
        self._cancelled = cancelled

    def limit_time(self, seconds: float | None) -> None:
        self.deadline = math.inf if seconds is None else time.perf_counter() + seconds

    def expired(self) -> bool:
        if self._cancelled is not None and self._cancelled.is_set():
            raise _Cancelled
        return time.perf_counter() >= self.deadline

    def map(
        self, work: Callable[[_Item, "Budget"], _Result], items: Sequence[_Item]
    ) -> list[_Result]:
        """Do `work` on every item, on this thread and others. Results keep the items' order."""
        results: dict[int, _Result] = {}
        pending = iter(list(enumerate(items)))  # Taking from a list's iterator is atomic.
        helpers = min(self.threads, len(items)) - 1

        def drain(budget: Budget) -> None:
            for at, item in pending:
                budget.expired()
                results[at] = work(item, budget)

        if helpers < 1:
            drain(self)
        else:
            cancelled = threading.Event()
            futures = [_workers.submit(drain, Budget(1, cancelled)) for _ in range(helpers)]
            try:
                drain(Budget(1, cancelled))
                for future in futures:
                    if not future.cancel():
                        future.result()
            except BaseException:
                cancelled.set()
                wait(futures)
                raise
        return [results[at] for at in range(len(items))]


def available_threads() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
