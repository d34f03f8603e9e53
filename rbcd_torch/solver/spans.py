"""Where each problem of a batch lies in arrays that hold all of them end to end.

Padded batches, shared inputs, ragged lists and all pairs differ only in this table.
"""

import itertools
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Ints
from . import route


def firsts(counts: Ints) -> Ints:
    return np.cumsum(counts) - counts


class Span(NamedTuple):
    """A problem has the sizes n and m, and begins at these places in the arrays x, y, a and b.

    Given costs begin at x. In one array of duals, its rows begin at u, and its columns at v.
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
        self.u[:] = firsts(self.n + self.m)
        self.v[:] = self.u + self.n
        self.nodes = int(self.v[-1] + self.m[-1])
        self._calls: dict[tuple[int, int], list[tuple[int, int, int]]] = {}

    @cached_property
    def fewest(self) -> tuple[int, int]:
        """These are the sizes of the problem with the fewest pairs."""
        at = (self.n * self.m).argmin()
        return int(self.n[at]), int(self.m[at])

    @cached_property
    def first_points(self) -> tuple[Ints, Ints]:
        """These are the places of each problem's first points: (x, y), and the same as (y, x)."""
        return np.column_stack([self.x, self.y]), np.column_stack([self.y, self.x])

    def calls(self, d: int, threads: int) -> list[tuple[int, int, int]]:
        """Give the first problem, the end, and the points of each call of the small kernel."""
        if (d, threads) not in self._calls:
            work = np.cumsum(route.small_seconds(self.n, self.m, d))
            count = route.small_calls(work[-1], threads)
            cuts = np.searchsorted(work, np.arange(1, count) * (work[-1] / count), "right")
            ends, nodes = sorted({0, *cuts.tolist(), self.size}), self.n + self.m
            self._calls[d, threads] = [
                (i, j, nodes[i:j].sum()) for i, j in itertools.pairwise(ends)
            ]
        return self._calls[d, threads]

    def points(self, side: int) -> tuple[Ints, Ints, Ints]:
        """Give the problem, weight's place and dual's place of each row (side 0) or column (1)."""
        counts, weight, dual = (self.m, self.b, self.v) if side else (self.n, self.a, self.u)
        problem = np.repeat(np.arange(self.size), counts)
        own = np.arange(len(problem)) - firsts(counts)[problem]
        return problem, weight[problem] + own, dual[problem] + own


@lru_cache(64)
def single(n: int, m: int) -> Spans:
    """Give the spans of one problem that has its arrays to itself."""
    return Spans(1, 0, 0, 0, 0, n, m)
