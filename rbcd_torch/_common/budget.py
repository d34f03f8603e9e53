"""What one solve may spend: time, threads, and memory for a table."""

import contextlib
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple, TypeVar

from .memory import machine_memory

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
    """This ends a worker whose caller has failed or been interrupted."""


class Budget(NamedTuple):
    threads: int
    deadline: float = math.inf
    #: The bytes that a table of costs may take. Solves that run at once share them out.
    room: int = 0
    cancelled: threading.Event | None = None

    def with_room(self, memory_share: float) -> "Budget":
        return self._replace(room=int(memory_share * machine_memory()))

    def limited(self, seconds: float | None) -> "Budget":
        """Give the budget of a solve that begins now."""
        return self if seconds is None else self._replace(deadline=time.perf_counter() + seconds)

    def raise_if_cancelled(self) -> None:
        if self.cancelled is not None and self.cancelled.is_set():
            raise _Cancelled

    def expired(self) -> bool:
        """Tell whether the time is up. Each loop asks this, so it also ends a cancelled worker."""
        self.raise_if_cancelled()
        return time.perf_counter() >= self.deadline

    def map(
        self, work: Callable[[_Item, "Budget"], _Result], items: Sequence[_Item]
    ) -> list[_Result]:
        """Do `work` on every item, on this thread and others. Results keep the items' order."""
        results: dict[int, _Result] = {}
        pending = deque(enumerate(items))  # A deque is safe between threads, even without the GIL.
        helpers = min(self.threads, len(items)) - 1

        def drain(budget: Budget) -> None:
            while True:
                try:
                    at, item = pending.popleft()
                except IndexError:
                    return
                try:
                    budget.raise_if_cancelled()
                    results[at] = work(item, budget)
                except BaseException:
                    pending.clear()  # The other threads then end with their present items.
                    raise

        if helpers < 1:
            drain(self)
        else:
            cancelled = threading.Event()
            futures = []
            part = Budget(1, self.deadline, self.room // (helpers + 1), cancelled)
            try:
                # Once the main thread has ended, the pool refuses work. This thread then does all.
                with contextlib.suppress(RuntimeError):
                    for _ in range(helpers):
                        futures.append(_workers.submit(drain, part))
                drain(part)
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
