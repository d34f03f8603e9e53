"""Counting a module's problems, those of them that started warm, and their time."""

import threading
from typing import NamedTuple

from .._common.public import public


@public()
class WarmStats(NamedTuple):
    """What a loss module has solved since it was made, copied or `reset()`.

    Attributes:
        problems: The number of problems. Each one of a batch counts, and under `debias` four times.
        warm: How many of them started from an earlier call's solution.
        seconds: The time on the clock that their solves took. Backward passes are not in it.
    """

    problems: int
    warm: int
    seconds: float


_NOTHING = WarmStats(0, 0, 0.0)


class Tally:
    """Each thread adds to a total of its own, so threads need no lock."""

    def __init__(self) -> None:
        self._by_thread: dict[int, WarmStats] = {}

    def add(self, problems: int, warm: int, seconds: float) -> None:
        thread = threading.get_ident()
        old = self._by_thread.get(thread, _NOTHING)
        new = WarmStats(old.problems + problems, old.warm + warm, old.seconds + seconds)
        self._by_thread[thread] = new

    def total(self) -> WarmStats:
        totals = list(self._by_thread.values())
        return WarmStats(*map(sum, zip(_NOTHING, *totals, strict=True)))
