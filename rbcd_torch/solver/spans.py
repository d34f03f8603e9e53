"""Where each problem of a batch lies in arrays that hold all of them end to end.

Padded batches, shared inputs, ragged lists and all pairs differ only in this table.
"""

import itertools
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Ints
from . import route

#: A call of a kernel has its first problem, the problem after its last, and its number of nodes.
_Call = tuple[int, int, int]


def firsts(counts: Any) -> Ints:
    """Give the place at which each part begins, where parts of these sizes lie end to end."""
    return np.cumsum(counts, dtype=np.int64) - counts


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
    """`table` has a `Span` in each row, and each of its columns is also an attribute."""

    def __init__(self, size: int, x: Any, y: Any, a: Any, b: Any, n: Any, m: Any) -> None:
        """Each field is one number for all `size` problems, or has one for each."""
        self.size = size
        self.table = np.empty((size, len(Span._fields)), np.int64)
        for column, values in enumerate((x, y, a, b, n, m)):
            self.table[:, column] = values
        self.x, self.y, self.a, self.b, self.n, self.m, self.u, self.v = self.table.T
        self.u[:] = firsts(self.n + self.m)
        self.v[:] = self.u + self.n
        #: The number of rows and columns in all problems, and so of duals.
        self.nodes = int(self.v[-1] + self.m[-1])
        self._cached_calls: dict[tuple[Any, int], list[_Call]] = {}

    def span(self, k: int) -> Span:
        return Span(*self.table[k].tolist())

    def select(self, problems: Ints) -> "Spans":
        """Give the batch of only these problems, in the same arrays."""
        x, y, a, b, n, m, _, _ = self.table[problems].T
        return Spans(len(problems), x, y, a, b, n, m)

    @cached_property
    def fewest(self) -> tuple[int, int]:
        """These are the sizes of the problem with the fewest pairs."""
        k = (self.n * self.m).argmin()
        return int(self.n[k]), int(self.m[k])

    @cached_property
    def most_pairs(self) -> int:
        return int((self.n * self.m).max())

    @cached_property
    def first_points(self) -> tuple[Ints, Ints]:
        """These are the places of each problem's first points: (x, y), and the same as (y, x)."""
        return np.column_stack([self.x, self.y]), np.column_stack([self.y, self.x])

    @cached_property
    def has_sides_in_step(self) -> bool:
        """This tells whether each problem's rows lie in x where its columns lie in y."""
        return np.array_equal(self.x, self.y) and np.array_equal(self.n, self.m)

    def calls(self, estimate: Callable[[Ints, Ints], Any], threads: int) -> list[_Call]:
        """Cut the batch into calls of a kernel that take about equally long.

        `estimate(n, m)` gives the seconds that problems of these sizes take.
        """
        if (estimate, threads) not in self._cached_calls:
            seconds = np.cumsum(estimate(self.n, self.m))
            count = route.small_calls(seconds[-1], threads)
            cuts = np.searchsorted(seconds, np.arange(1, count) * (seconds[-1] / count), "right")
            bounds = sorted({0, *cuts.tolist(), self.size})
            nodes = self.n + self.m
            self._cached_calls[estimate, threads] = [
                (first, stop, nodes[first:stop].sum()) for first, stop in itertools.pairwise(bounds)
            ]
        return self._cached_calls[estimate, threads]

    def points(self, side: int) -> tuple[Ints, Ints, Ints]:
        """Describe every row (side 0) or column (side 1) of every problem.

        It gives each one's problem, the place of its weight, and the place of its dual.
        """
        counts = self.m if side else self.n
        first_weight = self.b if side else self.a
        first_dual = self.v if side else self.u
        problem = np.repeat(np.arange(self.size, dtype=np.int64), counts)
        index = np.arange(len(problem)) - firsts(counts)[problem]
        return problem, first_weight[problem] + index, first_dual[problem] + index


@lru_cache(64)
def single(n: int, m: int) -> Spans:
    """Give the spans of one problem that has its arrays to itself."""
    return Spans(1, 0, 0, 0, 0, n, m)
