"""The distances between all pairs of clouds."""

import hashlib
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._common import checks
from .._common.arrays import Floats, Ints
from .._common.dynamo import uncompiled
from .._common.progress import progress_bar
from ..solver.batch import Batch, Tick
from ..solver.ground.named import FunctionMetric, Metric, read_metric
from ..solver.results import Optima, joined
from ..solver.spans import Spans, firsts
from .autograd import attached, handed_back
from .evaluate import request_of, solve_measured, source_of
from .inputs import Clouds, Distance, Inputs, Number, Penalties, Period, Weights, placed, read_sets
from .penalties import for_each_point, with_penalties
from .ranks import exchanged, is_distributed
from .sets import check_clouds
from .settings import Settings, read_settings
from .solved import Solved
from .transforms import arrays_of

_Value = TypeVar("_Value")

#: Where no plans are kept, this many pairs are solved at a time.
_BLOCK = 1 << 13


@uncompiled
def pairwise_wasserstein(
    xs: Clouds,
    ys: Clouds | None = None,
    a: Weights = None,
    b: Weights = None,
    *,
    p: Number = 2,
    power: bool = False,
    metric: Distance = "euclidean",
    period: Period = None,
    mass: Number | None = None,
    unmatched: Penalties = None,
    unbalanced: Penalties = None,
    gather: bool = False,
    progress: bool = False,
) -> Tensor:
    """Compute the Wasserstein distance W_p between each cloud of `xs` and each cloud of `ys`.

    Args:
        xs, ys: Batches (B, n, d), or lists of (n_k, d) clouds. Without `ys`, the pairs are those
            within `xs`, and under a named metric each is solved once.
        a, b: Their weights: (B, n), (n,) for all, or lists. Each cloud's are scaled to sum 1.
        p: The power of the distance, from 1 to 100.
        power: Return `W_p ** p`.
        metric: The distance between points: a name or a function, as for `W2Loss`.
        period: Makes the space a torus: one length, or one for each axis. `inf` is a flat axis.
        mass: Move only this share of the mass, at the least cost. The values are not rescaled.
        unmatched, unbalanced: Penalties for mass that stays, as for `W2Loss`. Prices for each point
            are given as weights are. The weights are then not scaled, and a cloud may be empty.
        gather: Under `torch.distributed`, share out the pairs. Every rank must make the call, with
            the same clouds, and gets the whole matrix and its whole gradient.
        progress: Show a progress bar.

    Returns:
        The matrix of distances, which is differentiable in the points and the weights.

    Raises:
        ValueError: A cloud is empty or not finite, a weight is negative, the shapes disagree, or
            the ranks disagree. A bad cloud is named before any pair is solved.

    Example:
        >>> import torch
        >>> from rbcd_torch import pairwise_wasserstein
        >>> clouds = [torch.zeros(2, 1), torch.ones(3, 1), torch.full((1, 1), 4.0)]
        >>> pairwise_wasserstein(clouds).tolist()
        [[0.0, 1.0, 4.0], [1.0, 0.0, 3.0], [4.0, 3.0, 0.0]]
    """

    def read() -> _Pairs:
        checked = read_metric(metric, p, period)
        settings = read_settings(
            checked,
            power=power,
            reduction="none",
            mass=mass,
            unmatched=unmatched,
            unbalanced=unbalanced,
        )
        # A function need not be symmetric, nor zero between equal points.
        symmetric = ys is None and isinstance(checked, Metric)
        symmetric &= settings.penalty is None or settings.penalty.is_symmetric
        return _Pairs(
            with_penalties(read_sets(xs, ys, a, b), settings.penalty), settings, symmetric
        )

    if not (gather and is_distributed()):
        return read().matrix(0, 1, progress)
    pairs, digests = exchanged(read, _Pairs.digest)
    if len(set(digests)) > 1:
        raise ValueError(
            "with gather=True every rank must pass the same clouds and arguments, and all or none "
            "must need a gradient"
        )
    return pairs.matrix(dist.get_rank(), dist.get_world_size(), progress)


class _Pairs:
    """The pairs are numbered row by row: all of the matrix, or `within` one set its upper triangle.

    Rank r of R solves the pairs r, r + R, r + 2 R and so on.
    """

    def __init__(self, inputs: Inputs, settings: Settings, within: bool) -> None:
        x, y, a, b = arrays_of(*inputs.tensors)
        self._n, self._m = (np.array(sizes) for sizes in inputs.sizes)
        check_clouds("xs", x, "a", a, self._n, settings)
        if not within:
            check_clouds("ys", y, "b", b, self._m, settings)
        self._arrays, self._within = (x, y, a, b, *arrays_of(*inputs.penalties or ())), within
        self._inputs = inputs = placed(inputs, settings.metric, "xs ys")
        self._settings = settings.in_dimension(inputs.x.shape[1])
        self._request = request_of(inputs, settings)
        self._first_x, self._first_y = firsts(self._n), firsts(self._m)
        per_row = np.arange(len(self._n))[::-1] if within else np.full(len(self._n), len(self._m))
        self._first_pair, self._count = firsts(per_row), int(per_row.sum())
        # The kernel reads float64, and the points are converted once for all blocks of pairs.
        wide = inputs._replace(x=inputs.x.double(), y=cast(Tensor, inputs.y).double())
        self._given = source_of(wide, self._settings)
        checks.check_memory("the matrix", 8 * len(self._n) * len(self._m), "Compute it in parts.")

    def digest(self) -> str:
        penalty = self._settings.penalty
        settings = self._settings._replace(penalty=penalty and penalty._replace(sides=(0, 0)))
        if isinstance(settings.metric, FunctionMetric):  # A function's address differs by rank.
            settings = settings._replace(metric=None)
        call = settings, self._settings.p, self._request, self._inputs.sizes, self._within
        digest = hashlib.sha256(repr(call).encode())
        for array in self._arrays:
            digest.update(b"uniform" if array is None else np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def _clouds(self, pairs: Ints) -> tuple[Ints, Ints]:
        i = np.searchsorted(self._first_pair, pairs, "right") - 1
        return i, pairs - self._first_pair[i] + (i + 1 if self._within else 0)

    def _posed(self, pairs: Ints) -> tuple[Spans, Tensor | None, Settings]:
        i, j = self._clouds(pairs)
        x, y = self._first_x[i], self._first_y[j]
        spans = Spans(len(pairs), x, y, x, y, self._n[i], self._m[j])
        penalties = for_each_point(self._inputs, spans, (x, y))
        return spans, penalties, self._settings.under(penalties)

    def _solve(self, pairs: Ints, tick: Tick) -> Solved:
        def name(k: int) -> str:
            (i,), (j,) = self._clouds(pairs[k : k + 1])
            return f"xs[{i}] and {'xs' if self._within else 'ys'}[{j}]"

        spans, _, settings = self._posed(pairs)
        batch = Batch(*self._given, spans, settings.marginals, name)
        results = solve_measured(batch, self._request, tick=tick)
        return Solved(results.optima, spans, settings)

    def _blocks(self, rank: int, ranks: int) -> Iterator[Ints]:
        for first in range(rank, self._count, ranks * _BLOCK):
            yield np.arange(first, min(first + ranks * _BLOCK, self._count), ranks)

    def matrix(self, rank: int, ranks: int, progress: bool) -> Tensor:
        with progress_bar(-(-self._count // ranks), "pair", progress and rank == 0) as tick:
            if self._request.plans and self._count:
                return self._with_plans(rank, ranks, tick)
            return self._without_plans(rank, ranks, tick)

    def _without_plans(self, rank: int, ranks: int, tick: Tick) -> Tensor:
        def own_values() -> list[Floats]:
            return [self._solve(pairs, tick).values() for pairs in self._blocks(rank, ranks)]

        matrix = np.zeros((len(self._n), len(self._m)))
        for owner, blocks in enumerate(_from_each_rank(own_values, ranks)):
            for pairs, values in zip(self._blocks(owner, ranks), blocks, strict=True):
                i, j = self._clouds(pairs)
                matrix[i, j] = values
                if self._within:
                    matrix[j, i] = values
        value = torch.from_numpy(matrix)
        if self._request.plans:  # One cloud alone still has a gradient.
            value = value + sum(t[:0].sum() for t in self._inputs.tensors if t is not None)
        return handed_back(value, matrix.max(), self._inputs)

    def _with_plans(self, rank: int, ranks: int, tick: Tick) -> Tensor:
        """Every rank gets all plans, so that the backward pass needs no communication."""
        shares = [np.arange(owner, self._count, ranks) for owner in range(ranks)]

        def own_optima() -> list[Optima]:
            return [self._solve(shares[rank], tick).optima] if len(shares[rank]) else []

        optima = joined([part for its in _from_each_rank(own_optima, ranks) for part in its])
        pairs = np.concatenate(shares)
        spans, penalties, settings = self._posed(pairs)
        solved = Solved(optima, spans, settings)
        wide = self._inputs._replace(dtype=torch.float64, device=torch.device("cpu"))
        values, places = (
            attached(solved, self._inputs, penalties, "none", wide),
            map(torch.from_numpy, self._clouds(pairs)),
        )
        matrix = values.new_zeros(len(self._n), len(self._m)).index_put(tuple(places), values)
        matrix = matrix + matrix.T if self._within else matrix
        return handed_back(matrix, solved.values().max(), self._inputs)


def _from_each_rank(work: Callable[[], _Value], ranks: int) -> list[_Value]:
    return [work()] if ranks == 1 else exchanged(work)[1]
