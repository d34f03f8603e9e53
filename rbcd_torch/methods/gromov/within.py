"""The distances between the points of one space, as a float64 matrix with its graph."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common import checks
from ..._common.arrays import Floats
from ..._common.devices import autocast_dtype
from ..._common.functorch import is_transformed
from ..._common.no_graph import call_without_graph
from ...loss.own_metric import call_metric
from ...loss.reading.inputs import Distance, Inputs
from ...loss.transforms import arrays_of
from ...solver.ground.named import NAMES, read_named
from .spaces import Space, check_finite, has_weight

METRICS = ("sqeuclidean", "precomputed", *NAMES)
#: The distances within a cloud are computed pair by pair if that takes at most this many numbers.
_MOST_LISTED = 1 << 16


def distances_within(name: str, space: Space, metric: Distance, inputs: Inputs) -> Tensor:
    """A user's function gets the points on the device where they are."""
    if metric == "precomputed":
        return space.values
    checks.check_memory(
        f"the matrix of distances within {name}",
        64 * len(space.values) ** 2,
        'With metric="sqeuclidean" and no C, no such matrix is needed.',
    )
    if metric == "sqeuclidean":
        return _squared_distances(space)
    if callable(metric):
        return _function_distances(name, space, metric, inputs)
    return _named_distances(name, space, metric)


def _squared_distances(space: Space) -> Tensor:
    centred = space.values - space.weights.detach() @ space.values.detach()
    squared_lengths = centred.square().sum(1)
    return squared_lengths[:, None] + squared_lengths - 2 * centred @ centred.T


def _named_distances(name: str, space: Space, metric_name: str) -> Tensor:
    metric = read_named(metric_name, 1, None)
    points = metric.embed(name, space.values, space.weights).nan_to_num(0)
    n, d = points.shape
    if n * n * d <= _MOST_LISTED:  # Unlike torch.cdist, this has second derivatives.
        sources = points.repeat_interleave(n, 0)
        targets = points.repeat(n, 1)
        return metric.ground.tensor_costs(sources, targets, points.new_ones(1)).view(n, n)
    distances = metric.ground.tensor_distances(points, points)
    return distances if metric.ground.p == 1 else distances**metric.ground.p


def _function_distances(
    name: str, space: Space, metric: Callable[..., Any], inputs: Inputs
) -> Tensor:
    """Call a user's metric once for all values, and once more for the graph.

    Padding stays out of the graph. So do pairs at distance zero, if the slope there is NaN.
    """
    points = space.values.to(inputs.metric_dtype)
    measure = partial(call_metric, metric, inputs=inputs)
    distances = call_without_graph(measure, points[None], points[None])[0].detach()
    distances = check_finite(f"the metric within {name}", distances, space.weights, space.weights)
    array = arrays_of(distances)[0]
    is_weighted = has_weight(space.weights)
    _refuse_negative(name, array[np.ix_(is_weighted, is_weighted)], inputs)
    if not (torch.is_grad_enabled() or is_transformed()):
        return distances

    weighted = torch.from_numpy(np.flatnonzero(is_weighted))
    if not is_transformed() and _has_slope_at_zero(measure, points[weighted[:1]]):
        block = measure(points[None, weighted], points[None, weighted])[0]
        return distances.index_put((weighted[:, None], weighted), block)

    row, col = map(torch.from_numpy, np.nonzero((array > 0) & np.outer(is_weighted, is_weighted)))
    if len(row) == 0:  # The empty sum gives the points a gradient of zero, rather than none.
        return distances + space.values[:0].sum().cpu()
    pairs = measure(points[row, None], points[col, None])[:, 0, 0]
    return distances.index_put((row, col), pairs)


def _refuse_negative(name: str, distances: Floats, inputs: Inputs) -> None:
    """Refuse a negative distance, unless rounding explains it, as in 1 - cos on the diagonal.

    Such a distance is left as it is, since the objective does not depend on any sign. A metric may
    work in float32 whatever it is given, and may lose half of its digits.
    """
    least = distances.min()
    if least >= 0:
        return
    dtypes = torch.float32, inputs.dtype, autocast_dtype(inputs.x.device) or inputs.dtype
    rounding = max(torch.finfo(dtype).eps for dtype in dtypes) ** 0.5
    if least < -rounding * max(distances.max(), 1):
        raise ValueError(f"the metric gives the negative distance {least:g} within {name}")


def _has_slope_at_zero(measure: Callable[[Tensor, Tensor], Tensor], point: Tensor) -> bool:
    """Tell whether the distance from a point to itself has a finite gradient, or none at all."""
    point = point.detach()[None].requires_grad_()
    distance = measure(point, point)
    if not distance.requires_grad:
        return True
    (slope,) = torch.autograd.grad(distance, point, allow_unused=True)
    return slope is None or bool(slope.isfinite().all())
