"""Solving all pairs of two sets of clouds, in blocks and over ranks."""

import hashlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from .._common.arrays import Floats, Ints
from .._common.progress import progress_bar
from ..solver.batch import Batch, Tick
from ..solver.batch_result import BatchResult, join_results
from ..solver.ground.named import FunctionMetric
from ..solver.spans import Spans, firsts
from .derivatives.autograd import attach_derivatives
from .evaluate import convert_like_inputs, request_of, solve_and_measure, source_and_weights
from .ranks.messages import exchange_results
from .reading.clouds import embed_points
from .reading.inputs import Inputs
from .reading.penalties import penalties_by_node
from .reading.placement import place_points
from .reading.sets import array_for_checks, check_clouds
from .reading.tensors import solver_array
from .settings import Settings
from .transforms import arrays_of

_Value = TypeVar("_Value")

#: Where no plans are kept, this many pairs are solved at a time.
_BLOCK = 1 << 13


class AllPairs:
    """The pairs are numbered row by row: all of the matrix, or its upper triangle if symmetric.

    Rank r of R solves the pairs r, r + R, r + 2 R and so on.
    """

    def __init__(self, inputs: Inputs, settings: Settings, is_symmetric: bool) -> None:
        function = settings.metric.function if isinstance(settings.metric, FunctionMetric) else None
        inputs = place_points(inputs, function)
        assert inputs.y is not None
        a, b = arrays_of(inputs.a, inputs.b)
        self._n = np.array(inputs.sizes[0], np.int64)
        self._m = np.array(inputs.sizes[1], np.int64)
        check_clouds("xs", array_for_checks(inputs.x), "a", a, self._n, settings)
        if not is_symmetric:
            check_clouds("ys", array_for_checks(inputs.y), "b", b, self._m, settings)
        self._shape = len(self._n), len(self._m)
        checks.check_memory("the matrix", 8 * len(self._n) * len(self._m), "Compute it in parts.")
        self._is_symmetric = is_symmetric
        self._user_tensors = *inputs.tensors, *(inputs.penalties or ())
        self._inputs = embed_points(inputs, settings.metric, ("xs", "ys"))
        self._settings = settings.in_dimension(self._inputs.x.shape[1])
        self._request = request_of(self._inputs, settings)
        self._needs_gradient = self._request.plans or self._request.duals
        self._first_x = firsts(self._n)
        self._first_y = firsts(self._m)
        rows, cols = self._shape
        pairs_per_row = np.arange(rows)[::-1] if is_symmetric else np.full(rows, cols)
        self._first_pair = firsts(pairs_per_row)
        self._count = int(pairs_per_row.sum(dtype=np.int64))
        # The kernel reads float64, and the points are converted once for all blocks of pairs.
        measured = self._inputs
        if function is None and measured.y is not None:
            measured = measured._replace(x=measured.x.double(), y=measured.y.double())
        self._source_and_weights = source_and_weights(measured, self._settings)

    def digest(self) -> str:
        """Give a text that is the same on ranks that have made the same call."""
        settings = self._settings
        if settings.penalty is not None:  # Its values are among the tensors.
            settings = settings._replace(penalty=settings.penalty._replace(sides=(0, 0)))
        if isinstance(settings.metric, FunctionMetric):  # A function's address differs by rank.
            settings = settings._replace(metric=None)
        call = settings, self._settings.p, self._request, self._inputs.sizes, self._is_symmetric
        digest = hashlib.sha256(repr(call).encode())
        for tensor in self._user_tensors:
            array = None if tensor is None else solver_array(tensor)
            digest.update(b"uniform" if array is None else np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def matrix(self, rank: int, ranks: int, progress: bool) -> Tensor:
        own_count = (self._count + ranks - 1) // ranks
        with progress_bar(own_count, "pair", progress and rank == 0) as tick:
            if self._needs_gradient and self._count:
                return self._matrix_with_gradient(rank, ranks, tick)
            return self._matrix_of_values(rank, ranks, tick)

    def _clouds(self, pairs: Ints) -> tuple[Ints, Ints]:
        """Give the row and the column of each pair in the matrix."""
        i = np.searchsorted(self._first_pair, pairs, "right") - 1
        first_col = i + 1 if self._is_symmetric else 0
        return i, first_col + pairs - self._first_pair[i]

    def _as_batch(self, pairs: Ints) -> tuple[Spans, Tensor | None, Settings]:
        i, j = self._clouds(pairs)
        x = self._first_x[i]
        y = self._first_y[j]
        spans = Spans(len(pairs), x, y, x, y, self._n[i], self._m[j])
        penalties = penalties_by_node(self._inputs, spans, (x, y))
        return spans, penalties, self._settings.with_node_penalties(penalties)

    def _solve(self, pairs: Ints, tick: Tick) -> BatchResult:
        def name(k: int) -> str:
            (i,), (j,) = self._clouds(pairs[k : k + 1])
            return f"xs[{i}] and {'xs' if self._is_symmetric else 'ys'}[{j}]"

        spans, _, settings = self._as_batch(pairs)
        batch = Batch(*self._source_and_weights, spans, settings.marginals, name)
        result = solve_and_measure(batch, self._request, self._inputs, tick=tick)
        return result._replace(from_driver={})

    def _blocks(self, rank: int, ranks: int) -> Iterator[Ints]:
        for first in range(rank, self._count, ranks * _BLOCK):
            yield np.arange(first, min(first + ranks * _BLOCK, self._count), ranks, dtype=np.int64)

    def _matrix_of_values(self, rank: int, ranks: int, tick: Tick) -> Tensor:
        def solve_own_blocks() -> list[Floats]:
            blocks = self._blocks(rank, ranks)
            return [self._settings.losses(self._solve(pairs, tick)) for pairs in blocks]

        matrix = np.zeros(self._shape)
        for owner, blocks in enumerate(_from_each_rank(solve_own_blocks, ranks)):
            for pairs, losses in zip(self._blocks(owner, ranks), blocks, strict=True):
                i, j = self._clouds(pairs)
                matrix[i, j] = losses
                if self._is_symmetric:
                    matrix[j, i] = losses
        tensor = torch.from_numpy(matrix)
        if self._needs_gradient:  # One cloud alone still has a gradient.
            tensor = tensor + sum(t[:0].sum().cpu() for t in self._inputs.tensors if t is not None)
        return convert_like_inputs(tensor, matrix.max(), self._inputs)

    def _matrix_with_gradient(self, rank: int, ranks: int, tick: Tick) -> Tensor:
        """Every rank gets all plans, so that the backward pass needs no communication."""
        pairs_by_rank = [
            np.arange(first, self._count, ranks, dtype=np.int64) for first in range(ranks)
        ]

        def solve_own_pairs() -> BatchResult | None:
            return self._solve(pairs_by_rank[rank], tick) if len(pairs_by_rank[rank]) else None

        parts = [part for part in _from_each_rank(solve_own_pairs, ranks) if part is not None]
        pairs = np.concatenate(pairs_by_rank)
        spans, penalties, settings = self._as_batch(pairs)
        result = join_results(parts, spans)
        losses = settings.losses(result)
        entries = attach_derivatives(losses.copy(), 1.0, result, self._inputs, settings, penalties)
        places = tuple(map(torch.from_numpy, self._clouds(pairs)))
        matrix = entries.new_zeros(self._shape).index_put(places, entries)
        matrix = matrix + matrix.T if self._is_symmetric else matrix
        return convert_like_inputs(matrix, losses.max(), self._inputs)


def _from_each_rank(work: Callable[[], _Value], ranks: int) -> list[_Value]:
    return [work()] if ranks == 1 else exchange_results(work)[1]
