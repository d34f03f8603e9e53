"""Where the costs of a batch's problems come from. `Spans` tells where each problem lies there."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from . import route
from .ground.base import GroundCost
from .problem.base import Problem
from .problem.from_function import Distances, function_problem
from .problem.from_points import PointProblem
from .problem.from_sparse import SparseProblem, StoredEntries, matrix_problem
from .spans import Span, Spans, firsts


class KernelInput(NamedTuple):
    """`kernels/small.py` reads these. Without a ground cost, x and y are one column of costs."""

    x: Floats
    y: Floats
    #: A `Span` in each row.
    table: Ints
    ground: GroundCost | None


#: It gives the kernel's input for the problems from a first one up to an end.
Feed = Callable[[int, int], KernelInput]


class Source(ABC):
    #: Whether only the calling thread may read the costs.
    is_serial = False

    @abstractmethod
    def problem(self, span: Span, a: Floats | None, b: Floats | None, room: int) -> Problem:
        """Check one problem, and pose it for the driver. A matrix may take `room` bytes."""

    def kernel_axes(self) -> int | None:
        """Give the axes that the small-problem kernel sums a cost over, or None if it cannot."""
        return None

    def feed(self, spans: Spans) -> Feed:
        raise NotImplementedError("these costs do not suit the small-problem kernel")


@dataclass
class PointSource(Source):
    """The points lie end to end, in arrays of shape (·, d)."""

    x: Any
    y: Any
    ground: GroundCost

    def problem(self, span: Span, a: Floats | None, b: Floats | None, room: int) -> Problem:
        x = self.x[span.x : span.x + span.n]
        y = self.y[span.y : span.y + span.m]
        return PointProblem(x, y, a, b, self.ground)

    @property
    def is_line(self) -> bool:
        """Tell whether the points lie on a line, or on a circle."""
        return self.x.shape[1] == 1 and self.ground.is_norm()

    def kernel_axes(self) -> int | None:
        return self.x.shape[1] or None

    def feed(self, spans: Spans) -> Feed:
        x = self.ground.wrap(np.ascontiguousarray(self.x, np.float64))
        y = self.ground.wrap(np.ascontiguousarray(self.y, np.float64))
        return lambda first, stop: KernelInput(x, y, spans.table, self.ground)


@dataclass
class MatrixSource(Source):
    """The entries of all matrices lie end to end."""

    entries: Any

    def problem(self, span: Span, a: Floats | None, b: Floats | None, room: int) -> Problem:
        matrix = self.entries[span.x : span.x + span.n * span.m].reshape(span.n, span.m)
        return matrix_problem(matrix, a, b)

    def kernel_axes(self) -> int:
        return 0

    def feed(self, spans: Spans) -> Feed:
        column = np.ascontiguousarray(self.entries, np.float64).reshape(-1, 1)
        return lambda first, stop: KernelInput(column, column, spans.table, None)


@dataclass
class SparseSource(Source):
    """The keys are the places that the stored entries would have in a `MatrixSource`."""

    keys: Ints
    values: Any

    def problem(self, span: Span, a: Floats | None, b: Floats | None, room: int) -> Problem:
        first, stop = np.searchsorted(self.keys, [span.x, span.x + span.n * span.m])
        keys = self.keys[first:stop] - span.x
        return SparseProblem(StoredEntries(keys, self.values[first:stop], (span.n, span.m)), a, b)


@dataclass
class FunctionSource(Source):
    """The user's function may rely on its thread's state, and torch shares out its work anyway."""

    distances: Distances
    is_serial = True

    def problem(self, span: Span, a: Floats | None, b: Floats | None, room: int) -> Problem:
        rows = np.arange(span.x, span.x + span.n, dtype=np.int64)
        cols = np.arange(span.y, span.y + span.m, dtype=np.int64)
        return function_problem(self.distances, rows, cols, a, b, room)

    def kernel_axes(self) -> int:
        return 0

    def feed(self, spans: Spans) -> Feed:
        """Compute the matrices of the small problems, when the kernel is about to solve them."""
        pairs = spans.n * spans.m
        table = spans.table.copy()
        first_cost, first_y, _, _, n, *_ = table.T
        first_y[:] = 0
        n[pairs > route.SMALL_PAIRS] = np.iinfo(np.int32).max  # So that the kernel skips these.

        def compute_matrices(first: int, stop: int) -> KernelInput:
            is_small = (pairs[first:stop] > 0) & (pairs[first:stop] <= route.SMALL_PAIRS)
            small = first + np.flatnonzero(is_small)
            small = small[np.lexsort((spans.m[small], spans.n[small]))]
            first_cost[small] = firsts(pairs[small])
            column = self.distances.costs(self._matrices(spans, small)).reshape(-1, 1)
            return KernelInput(column, column, table, None)

        return compute_matrices

    def _matrices(self, spans: Spans, problems: Ints) -> Floats:
        """Give the distances of problems that are sorted by shape, with those of one together."""
        all_shapes = np.column_stack([spans.n[problems], spans.m[problems]])
        shapes, begins = np.unique(all_shapes, axis=0, return_index=True)
        parts = [np.empty(0)]
        for (n, m), alike in zip(shapes, np.split(problems, begins[1:]), strict=False):
            per_call = max(self.distances.most // (n * m), 1)
            for some in np.split(alike, range(per_call, len(alike), per_call)):
                rows = spans.x[some, None] + np.arange(n)
                cols = spans.y[some, None] + np.arange(m)
                parts.append(self.distances.between(rows, cols).ravel())
        return np.concatenate(parts)
