"""Wasserstein barycentres with free support, by Cuturi and Doucet's fixed-point iteration."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from .._common.arrays import Floats, Ints, sums_by
from .._common.dynamo import uncompiled
from .._common.progress import progress_bar
from ..loss.autograd import handed_back
from ..loss.inputs import Clouds, Values, Weights, read_sets
from ..loss.sets import check_clouds
from ..loss.settings import read_settings
from ..loss.tensors import read, selected
from ..loss.transforms import arrays_of
from ..solver import sources
from ..solver.batch import Batch, solve_batch
from ..solver.ground.euclidean import SQUARED
from ..solver.marginals.exact import Exact
from ..solver.options import Request
from ..solver.results import Optima
from ..solver.spans import Spans, firsts

#: The points have settled once a step gains less than this share of the objective.
_SETTLED = 1e-12


@uncompiled
def barycenter(
    xs: Clouds,
    a: Weights = None,
    *,
    shares: Values | None = None,
    init: Values | None = None,
    size: int | None = None,
    max_iter: int = 100,
    progress: bool = False,
) -> Tensor:
    """Find equally heavy points that locally minimise `sum of shares[k] * W2²(points, xs[k])`.

    Each step solves for all plans exactly, and moves each point to the mean of where they send it.
    The objective never rises, but it is not convex: **the result is a local minimum**, and depends
    on the start. The method is that of Cuturi and Doucet (2014).

    Args:
        xs: The clouds: a batch (K, n, d), or a list of (n_k, d) clouds.
        a: Their weights: (K, n), (n,) for all, or a list. Each cloud's are scaled to sum 1.
        shares: One nonnegative number for each cloud. They are scaled to sum 1, and equal by
            default.
        init: The points to start from, of shape (size, d). By default they are drawn from the cloud
            with the largest share, in the same way at each call.
        size: The number of points. The default is that of `init`, or else of the largest cloud.
        max_iter: The most steps. A `RuntimeWarning` tells if the points had not settled by then.
        progress: Show a progress bar.

    Returns:
        The points, of shape (size, d). They are differentiable in the clouds and the shares, but
        not in the weights.

    Raises:
        ValueError: A cloud is empty or not finite, a weight or a share is negative, or the shapes
            disagree.

    Example:
        >>> import torch
        >>> from rbcd_torch import barycenter
        >>> clouds = [torch.tensor([[0.0], [2.0]]), torch.tensor([[8.0], [4.0]])]
        >>> barycenter(clouds, shares=[3, 1]).flatten().sort().values
        tensor([1.0000, 3.5000])
    """
    inputs, max_iter = read_sets(xs, None, a, None), checks.check_count("max_iter", max_iter, 1)
    sizes, (points, weights) = np.array(inputs.sizes[0]), arrays_of(inputs.x, inputs.a)
    check_clouds(
        "xs", points, "a", weights, sizes, read_settings(None, power=True, reduction="sum")
    )
    given = read("shares", np.ones(len(sizes)) if shares is None else shares).tensor.double()
    parts = _checked_shares(arrays_of(given)[0], len(sizes))
    points = np.ascontiguousarray(points, np.float64)
    start = _start(points, weights, sizes, int(parts.argmax()), init, size)
    spans = Spans(len(sizes), 0, firsts(sizes), 0, firsts(sizes), len(start), sizes)
    optima = _settle(start, points, weights, spans, parts, max_iter, progress)
    (row, col, mass), problem = optima.plan, optima.problem.astype(np.int64)
    pulls = (given / given.sum())[torch.from_numpy(problem)] * torch.from_numpy(mass * len(start))
    pulled = pulls[:, None] * selected(inputs.x, spans.y[problem] + col)
    found = pulled.new_zeros(start.shape).index_add(
        0, torch.from_numpy(row.astype(np.int64)), pulled
    )
    return handed_back(found, 0.0, inputs)


def _checked_shares(shares: Floats, count: int) -> Floats:
    if shares.shape != (count,):
        raise ValueError(
            f"shares must have shape ({count},), one for each cloud, not {shares.shape}"
        )
    checks.check_weights("shares", shares, count)
    return shares / shares.sum()


def _start(points: Floats, weights: Any, sizes: Ints, k: int, init: Any, size: Any) -> Floats:
    """Check the user's start, or take evenly spaced quantiles of cloud k in a shuffled order."""
    size = None if size is None else checks.check_count("size", size, 1)
    if init is not None:
        start = checks.check_points("init", arrays_of(read("init", init).tensor)[0])
        checks.refuse_not_finite("init", start)
        checks.check_dimensions(("init", "xs"), start.shape[1], points.shape[1])
        if size not in (None, len(start)):
            raise ValueError(f"size is {size}, but init has {len(start)} points")
        return start
    weights = np.ones(len(points)) if weights is None else weights
    size = size or int(np.add.reduceat(weights > 0, firsts(sizes), dtype=int).max())
    checks.check_size("the barycentre", size)
    order = firsts(sizes)[k] + np.random.default_rng(0).permutation(sizes[k])
    passed = np.cumsum(weights[order])
    return points[order[np.searchsorted(passed, (np.arange(size) + 0.5) / size * passed[-1])]]


def _settle(
    centre: Floats,
    points: Floats,
    weights: Any,
    spans: Spans,
    shares: Floats,
    max_iter: int,
    progress: bool,
) -> Optima:
    """Step until the points stay where they are, and give the last plans."""
    starts: Any = None
    with progress_bar(max_iter, "step", progress) as tick:
        for _ in range(max_iter):
            source = sources.Clouds(centre, points, SQUARED)
            batch = Batch(source, None, weights, spans, Exact(), "xs[{}]".format)
            optima, starts, _, _ = solve_batch(
                batch, Request(keeps_starts=True), torch.get_num_threads(), starts
            )
            (row, col, mass), problem = optima.plan, optima.problem
            # The mean is taken of the moves, which keep their digits far from the origin.
            moves = (points[spans.y[problem] + col] - centre[row]).T * (mass * shares[problem])
            step = np.column_stack([sums_by(row, axis, len(centre)) for axis in moves]) * len(
                centre
            )
            centre = centre + step
            if tick:
                tick(1)
            rounding = 1e-30 * np.square(centre).sum()
            if (
                np.square(step).sum()
                <= _SETTLED * len(centre) * shares @ optima.values(2) + rounding
            ):
                return optima
    warnings.warn(
        f"barycenter reached max_iter={max_iter} before its points had settled. Raise it, or go on "
        "with this result as init.",
        RuntimeWarning,
        stacklevel=4,
    )
    return optima
