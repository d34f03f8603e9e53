"""Where each problem of a batch lies in arrays that hold all of them end to end.

Padded batches, shared inputs, ragged lists and all pairs differ only in this table.
"""

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Ints
from . import route


def firsts(counts: Ints) -> Ints:
    return np.cumsum(counts) - counts


class Span(NamedTuple):
    """A problem's sizes n and m, and where it begins in the arrays of the other names.

    Given costs begin at x. u and v are places in one array of duals, with every u before any v.
    """

    x: int
    y: int
    a: int
    b: int
    n: int
    m: int
    u: int
    v: int


class Spans:
    """`table` has a `Span` in each row."""

    def __init__(self, size: int, x: Any, y: Any, a: Any, b: Any, n: Any, m: Any) -> None:
        self.size, self.table = size, np.empty((size, 8), np.int64)
        self.x, self.y, self.a, self.b, self.n, self.m, self.u, self.v = self.table.T
        self.x[:], self.y[:], self.a[:], self.b[:], self.n[:], self.m[:] = x, y, a, b, n, m
        self.rows, self.nodes = int(self.n.sum()), int(self.n.sum() + self.m.sum())
        self.u[:], self.v[:] = firsts(self.n), self.rows + firsts(self.m)
        self._runs: dict[tuple[int, int], list[tuple[int, int, int]]] = {}

    @cached_property
    def fewest(self) -> tuple[int, int]:
        """The sizes of the problem with the fewest pairs."""
        at = (self.n * self.m).argmin()
        return int(self.n[at]), int(self.m[at])

    def runs(self, d: int, threads: int) -> list[tuple[int, int, int]]:
        """For each call of the small kernel: its first problem, its end, and its points."""
        if (d, threads) not in self._runs:
            work = np.cumsum(route.small_seconds(self.n, self.m, d))
            count = route.small_calls(work[-1], threads)
            cuts = np.searchsorted(work, np.arange(1, count) * (work[-1] / count), "right")
            ends, nodes = sorted({0, *cuts.tolist(), self.size}), self.n + self.m
            self._runs[d, threads] = [(i, j, nodes[i:j].sum()) for i, j in itertools.pairwise(ends)]
        return self._runs[d, threads]

    def points(self, side: int) -> tuple[Ints, Ints]:
        """For each dual of the rows (0) or the columns (1): its problem, and its weight's place."""
        counts, weights = (self.m, self.b) if side else (self.n, self.a)
        problem = np.repeat(np.arange(self.size), counts)
        return problem, np.arange(len(problem)) + (weights - firsts(counts))[problem]
