"""Wasserstein barycentres with free support, by Cuturi and Doucet's fixed-point iteration."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from .._common.arrays import Floats, Ints, sums_by
from .._common.dynamo import uncompiled
from .._common.progress import progress_bar
from ..loss.derivatives.indexing import select_rows
from ..loss.evaluate import convert_like_inputs
from ..loss.reading.clouds import read_sets
from ..loss.reading.inputs import Clouds, Values, Weights
from ..loss.reading.placement import move_to_cpu
from ..loss.reading.sets import check_clouds
from ..loss.reading.tensors import read_argument
from ..loss.settings import read_settings
from ..loss.transforms import arrays_of
from ..solver import sources
from ..solver.batch import Batch, solve_batch
from ..solver.batch_result import BatchResult
from ..solver.ground.euclidean import SQUARED
from ..solver.marginals.base import EXACT
from ..solver.request import Request
from ..solver.spans import Spans, firsts

#: The points have settled once a step gains less than this share of the objective.
_LEAST_GAIN = 1e-12
#: They have also settled once a step is within 1e-15 of their coordinates, which is rounding.
_SQUARED_ROUNDING = 1e-30


class _JoinedClouds(NamedTuple):
    """All clouds, end to end."""

    points: Floats
    #: None stands for uniform weights.
    weights: Floats | None
    sizes: Ints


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
    inputs = move_to_cpu(read_sets(xs, None, a, None))
    max_iter = checks.check_count("max_iter", max_iter, 1)
    sizes = np.array(inputs.sizes[0], np.int64)
    points, weights = arrays_of(inputs.x, inputs.a)
    settings = read_settings(None, power=True, reduction="sum")
    check_clouds("xs", points, "a", weights, sizes, settings)
    clouds = _JoinedClouds(np.ascontiguousarray(points, np.float64), weights, sizes)
    share_tensor = _read_shares(shares, len(sizes))
    (share_array,) = arrays_of(share_tensor)
    if size is not None:
        size = checks.check_count("size", size, 1)
    if init is None:
        start = _draw_start(clouds, int(share_array.argmax()), size)
    else:
        start = _read_start(init, size, points.shape[1])
    results = _iterate(start, clouds, share_array, max_iter, progress)
    means = _partner_means(inputs.x, share_tensor, sizes, results, len(start))
    return convert_like_inputs(means, 0.0, inputs._replace(probes=()))  # No weight has a gradient.


def _read_shares(shares: Any, count: int) -> Tensor:
    """Give the shares in float64, scaled to the total 1, with their graph."""
    tensor = read_argument("shares", np.ones(count) if shares is None else shares).tensor.double()
    if tensor.shape != (count,):
        raise ValueError(
            f"shares must have shape ({count},), one for each cloud, not {tuple(tensor.shape)}"
        )
    checks.check_weights("shares", arrays_of(tensor)[0], count)
    return tensor / tensor.sum()


def _read_start(init: Any, size: int | None, dimension: int) -> Floats:
    start = checks.check_points("init", arrays_of(read_argument("init", init).tensor)[0])
    checks.refuse_not_finite("init", start)
    checks.check_dimensions(("init", "xs"), start.shape[1], dimension)
    if size not in (None, len(start)):
        raise ValueError(f"size is {size}, but init has {len(start)} points")
    return start


def _draw_start(clouds: _JoinedClouds, k: int, size: int | None) -> Floats:
    """Shuffle cloud k, and take its points at evenly spaced levels of the cumulative weight."""
    weights = np.ones(len(clouds.points)) if clouds.weights is None else clouds.weights
    first_points = firsts(clouds.sizes)
    if size is None:  # It is the size of the largest cloud, without its padding.
        size = int(np.add.reduceat(weights > 0, first_points, dtype=np.int64).max())
    checks.check_size("the barycentre", size)
    order = first_points[k] + np.random.default_rng(0).permutation(clouds.sizes[k])
    cumulative = np.cumsum(weights[order])
    levels = (np.arange(size) + 0.5) / size * cumulative[-1]
    return clouds.points[order[np.searchsorted(cumulative, levels)]]


def _iterate(
    support: Floats, clouds: _JoinedClouds, shares: Floats, max_iter: int, progress: bool
) -> BatchResult:
    """Move the barycentre's points, `support`, until they settle. Give the last plans."""
    size = len(support)
    first_points = firsts(clouds.sizes)
    spans = Spans(len(shares), 0, first_points, 0, first_points, size, clouds.sizes)
    request = Request(keeps_starts=True)
    warm_starts: Any = None
    with progress_bar(max_iter, "step", progress) as tick:
        for _ in range(max_iter):
            source = sources.PointSource(support, clouds.points, SQUARED)
            batch = Batch(source, None, clouds.weights, spans, EXACT, "xs[{}]".format)
            results = solve_batch(batch, request, torch.get_num_threads(), warm_starts)
            warm_starts = results.warm_starts

            # The mean is taken of the displacements, which keep their digits far from the origin.
            row, col, mass = results.plan
            displacements = clouds.points[first_points[results.arc_problem] + col] - support[row]
            weighted = displacements.T * (mass * shares[results.arc_problem])
            step = size * np.column_stack([sums_by(row, axis, size) for axis in weighted])
            support = support + step
            if tick:
                tick(1)

            # With the plans held fixed, the step lowers the objective by its mean squared length.
            gain = np.square(step).sum() / size
            objective = shares @ results.values(2)
            rounding = _SQUARED_ROUNDING * np.square(support).sum() / size
            if gain <= _LEAST_GAIN * objective + rounding:
                return results
    warnings.warn(
        f"barycenter reached max_iter={max_iter} before its points had settled. Raise it, or go on "
        "with this result as init.",
        RuntimeWarning,
        stacklevel=4,
    )
    return results


def _partner_means(
    points: Tensor, shares: Tensor, sizes: Ints, results: BatchResult, size: int
) -> Tensor:
    """Give the mean of where the plans send each of the `size` points, with its graph."""
    row, col, mass = results.plan
    cloud = results.arc_problem.astype(np.int64)
    partners = select_rows(points, firsts(sizes)[cloud] + col)
    arc_weights = shares[torch.from_numpy(cloud)] * torch.from_numpy(mass * size)
    means = partners.new_zeros(size, partners.shape[1])
    rows = torch.from_numpy(row.astype(np.int64))
    return means.index_add(0, rows, arc_weights[:, None] * partners)
