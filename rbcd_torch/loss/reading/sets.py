"""Checking a set of clouds that lie end to end."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common import checks
from ..._common.arrays import Ints
from ...solver.ground.named import Metric
from ..settings import Settings
from ..transforms import untransformed
from .tensors import solver_array


def array_for_checks(points: Tensor) -> Any:
    """Give the points (n, d) as an array, or zeros in their place if they are finite on a device.

    A metric function measures such points on their device, and a check need not copy them.
    """
    if points.is_cpu or not points.isfinite().all():
        return solver_array(points)
    n, d = points.shape
    return np.zeros((n, min(d, 1)))


def check_clouds(
    name: str, points: Any, weights_name: str, weights: Any, sizes: Ints, settings: Settings
) -> None:
    """Raise an error that names the first bad cloud, before any problem of the set is solved.

    All clouds are screened at once. Only a bad one goes through the checks that word the error.
    A point without weight may have any coordinates.
    """
    checks.check_size(f"{name}[{sizes.argmax()}]", sizes.max(), empty=True)
    cloud_count = len(sizes)
    cloud_of_point = np.repeat(np.arange(cloud_count, dtype=np.int64), sizes)
    if weights is None:
        weights = np.ones(len(cloud_of_point))
    has_weight = weights > 0
    has_valid_weight = (weights >= 0) & (weights < math.inf)
    is_bad_point = ~has_valid_weight | (has_weight & ~np.isfinite(points).all(1))
    is_bad_cloud = np.bincount(cloud_of_point, is_bad_point, cloud_count) > 0
    may_be_empty = settings.penalty is not None
    if not may_be_empty:
        is_bad_cloud |= np.bincount(cloud_of_point, has_weight, cloud_count) == 0
        is_bad_cloud |= points.shape[1] == 0
    if is_bad_cloud.any():
        k = is_bad_cloud.argmax()
        in_cloud = cloud_of_point == k
        cloud = checks.check_points(f"{name}[{k}]", points[in_cloud])
        checks.check_weights(f"{weights_name}[{k}]", weights[in_cloud], len(cloud), may_be_empty)
        checks.refuse_not_finite(f"{name}[{k}]", np.where(has_weight[in_cloud, None], cloud, 0))

    # A named metric may not be defined at some points, such as the cosine distance at zero.
    metric = settings.metric
    if not isinstance(metric, Metric):
        return
    is_refused = untransformed(lambda: metric.refuses(points)) & has_weight
    if is_refused.any():
        k = cloud_of_point[is_refused.argmax()]
        in_cloud = cloud_of_point == k
        cloud_weights = torch.from_numpy(weights[in_cloud])
        metric.embed(f"{name}[{k}]", torch.from_numpy(points[in_cloud]), cloud_weights)
