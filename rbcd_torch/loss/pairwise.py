"""The distances between all pairs of clouds."""

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._common import checks
from .._common.arrays import Floats, Ints
from .._common.eager import uncompiled
from ..solver.batch import Arrays, Batch, Plans, Recipe
from ..solver.spans import Spans, firsts
from .evaluate import handed_back, needs_gradient, read_recipe
from .function import transport
from .gather import exchanged, is_distributed
from .inputs import Clouds, Inputs, Period, Weights, read_sets
from .job import Job
from .tensors import arrays_of

_BLOCK = 1 << 13  # Pairs at a time, where no plans are kept.


@uncompiled
def pairwise_wasserstein(
    xs: Clouds,
    ys: Clouds | None = None,
    a: Weights = None,
    b: Weights = None,
    *,
    p: float = 2,
    power: bool = False,
    period: Period = None,
    gather: bool = False,
    progress: bool = False,
) -> Tensor:
    """The matrix of W_p between each cloud of `xs` and each of `ys`. It is differentiable.

    Args:
        xs, ys: Batches (B, n, d), or lists of (n_k, d) clouds. Without `ys`, the pairs are those
            within `xs`, and each is solved once.
        a, b: Their weights: (B, n), (n,) for all, or lists. Each cloud's are scaled to sum 1.
        power: Return `W_p ** p`.
        gather: Under `torch.distributed`, share out the pairs. Every rank must make the call, with
            the same clouds, and gets the whole matrix and its whole gradient.
        progress: Show a progress bar.
    """
    made: list[_Pairs] = []

    def read() -> str:
        recipe = read_recipe(p, period, not power, "none", "raise", {})
        made.append(_Pairs(read_sets(xs, ys, a, b), recipe, ys is None))
        return made[0].digest() if shared else ""

    shared = gather and is_distributed()
    if len(set(exchanged(read) if shared else [read()])) > 1:
        raise ValueError(
            "with gather=True every rank must pass the same clouds and arguments, and all or none "
            "must need a gradient"
        )
    return made[0].matrix(shared, progress)


class _Pairs:
    """They are numbered row by row: all of the matrix, or `within` one set its upper triangle."""

    def __init__(self, inputs: Inputs, recipe: Recipe, within: bool) -> None:
        self._inputs, self._recipe, self._within = inputs, recipe, within
        self._n, self._m = (np.array(sizes) for sizes in inputs.sizes)
        self._first_x, self._first_y = firsts(self._n), firsts(self._m)
        per_row = np.arange(len(self._n))[::-1] if within else np.full(len(self._n), len(self._m))
        self._first_pair, self._count = firsts(per_row), int(per_row.sum())
        self._training = needs_gradient(*inputs.tensors)
        self._duals = needs_gradient(inputs.a, inputs.b)
        self._data = x, y, a, b = arrays_of(*inputs.tensors)
        _check_clouds("xs", x, "a", a, self._n)
        if not within:
            _check_clouds("ys", y, "b", b, self._m)
        self._arrays = Arrays(x, y, a, b, recipe.period)
        checks.check_memory("the matrix", 8 * len(self._n) * len(self._m), "Compute it in parts.")

    def digest(self) -> str:
        call = self._recipe, self._inputs.sizes, self._within, self._training, self._duals
        digest = hashlib.sha256(repr(call).encode())
        for array in self._data:
            digest.update(b"uniform" if array is None else np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def _clouds(self, pairs: Ints) -> tuple[Ints, Ints]:
        i = np.searchsorted(self._first_pair, pairs, "right") - 1
        return i, pairs - self._first_pair[i] + (i + 1 if self._within else 0)

    def _batch(self, pairs: Ints) -> Batch:
        (i, j), other = self._clouds(pairs), "xs" if self._within else "ys"
        x, y = self._first_x[i], self._first_y[j]
        spans = Spans(len(pairs), x, y, x, y, self._n[i], self._m[j])
        return Batch(
            spans,
            self._recipe,
            lambda k: f"xs[{i[k]}] and {other}[{j[k]}]",
            self._training,
            self._duals,
        )

    def _blocks(self, rank: int, ranks: int) -> Iterator[Ints]:
        for first in range(rank, self._count, ranks * _BLOCK):
            yield np.arange(first, min(first + ranks * _BLOCK, self._count), ranks)

    def matrix(self, shared: bool, progress: bool) -> Tensor:
        rank, ranks = (dist.get_rank(), dist.get_world_size()) if shared else (0, 1)
        share: Callable[[Any], list[Any]] = exchanged if shared else lambda work: [work()]
        with ExitStack() as stack:
            tick = None
            if progress and rank == 0:
                from tqdm import tqdm

                tick = stack.enter_context(tqdm(total=-(-self._count // ranks), unit="pair")).update
            solve = partial(
                Batch.solve, arrays=self._arrays, threads=torch.get_num_threads(), tick=tick
            )
            if self._training and self._count:
                value, largest = self._with_plans(solve, share, rank, ranks)
            else:
                value, largest = self._without_plans(solve, share, rank, ranks)
        return handed_back(value, largest, self._inputs)

    def _without_plans(self, solve: Any, share: Any, rank: int, ranks: int) -> tuple[Tensor, float]:
        def values() -> Floats:
            out = np.empty(len(range(rank, self._count, ranks)))
            for at, pairs in enumerate(self._blocks(rank, ranks)):
                solve(batch := self._batch(pairs))
                out[at * _BLOCK : (at + 1) * _BLOCK] = batch.values
            return out

        shares, matrix = share(values), np.zeros((len(self._n), len(self._m)))
        for owner, found in enumerate(shares):
            for at, pairs in enumerate(self._blocks(owner, ranks)):
                (i, j), part = self._clouds(pairs), found[at * _BLOCK : (at + 1) * _BLOCK]
                matrix[i, j] = part
                if self._within:
                    matrix[j, i] = part
        value = torch.from_numpy(matrix)
        if self._training:  # One cloud alone still has a gradient.
            value = value + sum(t[:0].sum() for t in self._inputs.tensors if t is not None)
        return value, matrix.max()

    def _with_plans(self, solve: Any, share: Any, rank: int, ranks: int) -> tuple[Tensor, float]:
        pairs = np.arange(self._count)
        whole = self._batch(pairs)

        def own_part() -> tuple[Any, ...] | None:
            if rank >= self._count:
                return None
            solve(batch := self._batch(pairs[rank::ranks]))
            return batch.values, batch.plans, batch.duals, batch.lengths, batch.blank

        def solve_all(_: Arrays) -> None:
            if ranks == 1:
                solve(whole)
            else:
                _interleave(whole, [part for part in share(own_part) if part], ranks)

        values = transport(Job(whole, solve_all, "none", False), self._inputs)
        i, j = map(torch.from_numpy, self._clouds(pairs))
        matrix = values.new_zeros(len(self._n), len(self._m)).index_put((i, j), values)
        return matrix + matrix.T if self._within else matrix, whole.values.max()


def _interleave(whole: Batch, parts: list[Any], ranks: int) -> None:
    """Fill `whole` from each rank's results, so that the backward pass needs no communication."""
    owner = np.append(whole.spans.points(0)[0], whole.spans.points(1)[0]) % ranks
    plans = []
    for rank, (values, (ends, mass), duals, lengths, blank) in enumerate(parts):
        whole.values[rank::ranks] = values
        plans.append((ends * [ranks, 1, 1] + [rank, 0, 0], mass))
        if len(duals):
            whole.lengths[rank::ranks] = lengths
            whole.duals[owner == rank], whole.blank[owner == rank] = duals, blank
    whole.plans = Plans(*map(np.concatenate, zip(*plans, strict=True)))


def _check_clouds(name: str, points: Any, weights_name: str, weights: Any, sizes: Ints) -> None:
    """Name a bad cloud at once, and not after the hours that the pairs before it may take."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    given = np.ones(len(owner)) if weights is None else weights.astype(np.float64)
    spoilt = ~((given >= 0) & (given < math.inf)) | ((given > 0) & ~np.isfinite(points).all(1))
    empty = np.bincount(owner, given > 0, len(sizes)) * points.shape[1] == 0
    for k in np.flatnonzero(empty | (np.bincount(owner, spoilt, len(sizes)) > 0))[:1]:
        cloud, own = checks.check_points(f"{name}[{k}]", points[owner == k]), given[owner == k]
        checks.check_weights(f"{weights_name}[{k}]", own, len(cloud))
        checks.refuse_not_finite(f"{name}[{k}]", np.where(own[:, None] > 0, cloud, 0))
