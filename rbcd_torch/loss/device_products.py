"""Euclidean and cosine distances in many dimensions, computed on the points' own device.

Between images, the matrix of distances is far smaller than the points. So the named metric is
replaced by a function, which `own_metric.py` calls on the device. The value and the gradient come
from that function too.

The function is as exact as the solver's own costs. Its product is in float64, which TF32 does not
touch, and is between centred points. Where two points are so near that their product has cancelled,
it sums their differences instead.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._common.devices import widest_dtype
from ..solver import route
from ..solver.ground.named import FunctionMetric, Metric
from .reading.inputs import Inputs
from .settings import Settings
from .transforms import arrays_of

#: A square is summed from differences if it is below this share of its two points' own squares.
_CANCELLED = 1 / 64
#: Those differences are taken for about this many coordinates at a time.
_COORDINATES_AT_ONCE = 1 << 24
#: Up to this power, and with coordinates between this size and its inverse, no cost leaves
#: float64's range. The solver rescales other points, on the CPU.
_HIGHEST_POWER = 4
_LARGEST = 1e20


def with_device_products(settings: Settings, inputs: Inputs) -> Settings:
    """Give settings under which the device computes the distances, if that moves fewer bytes."""
    x = inputs.x
    y = inputs.y
    metric = settings.metric
    if x.is_cpu or y is None or not isinstance(metric, Metric):
        return settings
    if metric.name not in ("euclidean", "cosine") or metric.ground.is_periodic:
        return settings
    if metric.ground.p > _HIGHEST_POWER or widest_dtype(x.device) != torch.float64:
        return settings
    are_alike = x.device == y.device and x.shape[-1] == y.shape[-1]
    if not (are_alike and x.is_floating_point() and y.is_floating_point()):
        return settings
    point_bytes = sum(z.numel() * z.element_size() * (1 + z.requires_grad) for z in (x, y))
    if not route.multiplies_on_device(_count_pairs(inputs), point_bytes, x.shape[-1]):
        return settings
    if not _are_moderate(x, y, metric.moves_points):
        return settings
    function = FunctionMetric(partial(_distances, metric), metric.p, is_ours=True)
    return settings._replace(metric=function, ground=None)


def _count_pairs(inputs: Inputs) -> int:
    """Count the pairs of all problems, or give 0 if their shapes disagree."""
    assert inputs.y is not None
    counts = [
        np.array(sizes or [points.shape[-2]] * points.shape[:-2].numel())
        for points, sizes in zip((inputs.x, inputs.y), inputs.sizes, strict=True)
    ]
    batches = [len(w) for w in (inputs.a, inputs.b) if w is not None and w.ndim == 2]
    if len({len(side) for side in counts} - {1}) > 1:
        return 0
    pairs = counts[0] * counts[1]
    return int(pairs.sum()) * (max(batches, default=1) if len(pairs) == 1 else 1)


def _are_moderate(x: Tensor, y: Tensor, need_directions: bool) -> bool:
    """Tell whether all points are finite and within range. A direction needs that of each point."""
    sizes = torch.cat([z.detach().abs().amax(-1).double().flatten() for z in (x, y)])
    least, largest = arrays_of(torch.stack([sizes.amin(), sizes.amax()]).cpu())[0]
    return bool((least if need_directions else largest) > 1 / _LARGEST and largest < _LARGEST)


def _distances(metric: Metric, x: Tensor, y: Tensor) -> Tensor:
    """Map (B, n, d) and (B, m, d) to the distances (B, n, m), in float64 on the CPU."""
    x = metric.place(x)
    y = metric.place(y)
    is_single = x.shape[1] == y.shape[1] == 1
    squares = (x - y).square().sum(2, keepdim=True) if is_single else _squares_by_product(x, y)
    # On the cosine's sphere, the squared chord is 1 - cos.
    return squares.cpu() if metric.moves_points else squares.cpu().sqrt()


def _squares_by_product(x: Tensor, y: Tensor) -> Tensor:
    n = x.shape[1]
    some_points = torch.stack([x[:, n // 5], x[:, n // 2], x[:, n * 4 // 5]], 1)
    centre = some_points.sort(1).values[:, 1:2]  # No one outlier moves a median.
    centred_x = x - centre
    centred_y = y - centre
    own_squares = centred_x.square().sum(2)[:, :, None] + centred_y.square().sum(2)[:, None]
    squares = torch.baddbmm(own_squares, centred_x, centred_y.mT, alpha=-2)
    cancelled = (squares < _CANCELLED * own_squares).nonzero()
    for pairs in cancelled.split(1 + _COORDINATES_AT_ONCE // x.shape[2]):
        k, i, j = pairs.unbind(1)
        squares[k, i, j] = (x[k, i] - y[k, j]).square().sum(1)
    return squares
