"""Where the costs of a batch's problems come from. `Spans` tells where each problem lies there."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from . import route
from .costs.sharded import Team
from .ground.base import GroundCost
from .problem.base import Problem
from .problem.from_function import Distances, function_problem
from .problem.from_points import PointProblem
from .problem.from_shards import ShardedProblem
from .problem.from_sparse import SparseProblem, StoredEntries, matrix_problem
from .spans import Span, Spans, firsts


class KernelInput(NamedTuple):
    """`kernels/small.py` reads these. Without a ground cost, x and y are one column of costs."""

    x: Floats
    y: Floats
    table: Ints
    ground: GroundCost | None


#: It gives the kernel's input for the problems from a first one up to an end.
Feed = Callable[[int, int], KernelInput]


class Source(ABC):
    #: Whether only the calling thread may read the costs.
    is_serial = False

    @abstractmethod
    def problem(self, at: Span, a: Floats | None, b: Floats | None, room: int) -> Problem:
        """Check one problem, and pose it for the general path. A matrix may take `room` bytes."""

    def kernel_axes(self) -> int | None:
        """Give the axes that the small-problem kernel sums a cost over, or None if it cannot."""
        return None

    def feed(self, spans: Spans) -> Feed:
        raise NotImplementedError("these costs do not suit the small-problem kernel")


@dataclass
class Clouds(Source):
    """The points lie end to end, in arrays of shape (·, d)."""

    x: Any
    y: Any
    ground: GroundCost

    def problem(self, at: Span, a: Floats | None, b: Floats | None, room: int) -> Problem:
        x, y = self.x[at.x : at.x + at.n], self.y[at.y : at.y + at.m]
        return PointProblem(x, y, a, b, self.ground)

    def kernel_axes(self) -> int | None:
        return self.x.shape[1] or None

    def feed(self, spans: Spans) -> Feed:
        x = self.ground.wrapped(np.ascontiguousarray(self.x, np.float64))
        y = self.ground.wrapped(np.ascontiguousarray(self.y, np.float64))
        return lambda first, stop: KernelInput(x, y, spans.table, self.ground)


@dataclass
class Shards(Source):
    """A team holds the rows of the one problem."""

    team: Team
    y: Any
    ground: GroundCost

    def problem(self, at: Span, a: Floats | None, b: Floats | None, room: int) -> Problem:
        return ShardedProblem(self.team, self.y, a, b, self.ground)


@dataclass
class Matrices(Source):
    """The entries of all matrices lie end to end."""

    entries: Any

    def problem(self, at: Span, a: Floats | None, b: Floats | None, room: int) -> Problem:
        return matrix_problem(self.entries[at.x : at.x + at.n * at.m].reshape(at.n, at.m), a, b)

    def kernel_axes(self) -> int:
        return 0

    def feed(self, spans: Spans) -> Feed:
        column = np.ascontiguousarray(self.entries, np.float64).reshape(-1, 1)
        return lambda first, stop: KernelInput(column, column, spans.table, None)


@dataclass
class SparseMatrices(Source):
    """The keys are the places that the stored entries would have among `Matrices`."""

    keys: Ints
    values: Any

    def problem(self, at: Span, a: Floats | None, b: Floats | None, room: int) -> Problem:
        own = slice(*np.searchsorted(self.keys, [at.x, at.x + at.n * at.m]))
        return SparseProblem(
            StoredEntries(self.keys[own] - at.x, self.values[own], (at.n, at.m)), a, b
        )


@dataclass
class Function(Source):
    """The user's function may rely on its thread's state, and torch shares out its work anyway."""

    distances: Distances
    is_serial = True

    def problem(self, at: Span, a: Floats | None, b: Floats | None, room: int) -> Problem:
        rows, cols = np.arange(at.x, at.x + at.n), np.arange(at.y, at.y + at.m)
        return function_problem(self.distances, rows, cols, a, b, room)

    def kernel_axes(self) -> int:
        return 0

    def feed(self, spans: Spans) -> Feed:
        """Compute the matrices of small problems, those of one shape together."""
        table, sizes = spans.table.copy(), spans.n * spans.m
        table[:, 1] = 0
        table[sizes > route.SMALL_MATRIX, 4] = np.iinfo(np.int32).max  # The kernel skips these.

        def matrices(first: int, stop: int) -> KernelInput:
            own = sizes[first:stop]
            small = first + np.flatnonzero((own > 0) & (own <= route.SMALL_MATRIX))
            small = small[np.lexsort((spans.m[small], spans.n[small]))]
            table[small, 0], parts = firsts(sizes[small]), [np.empty(0)]
            shapes, begins = np.unique(table[small, 4:6], axis=0, return_index=True)
            for (n, m), alike in zip(shapes, np.split(small, begins[1:]), strict=False):
                count = max(self.distances.most // (n * m), 1)
                for some in np.split(alike, range(count, len(alike), count)):
                    rows, cols = (
                        spans.x[some, None] + np.arange(n),
                        spans.y[some, None] + np.arange(m),
                    )
                    parts.append(self.distances.between(rows, cols).ravel())
            column = self.distances.costs(np.concatenate(parts)).reshape(-1, 1)
            return KernelInput(column, column, table, None)

        return matrices
