"""Checking a set of clouds that lie end to end."""

import math
from typing import Any

import numpy as np
import torch

from .._common import checks
from .._common.arrays import Ints
from ..solver.ground.named import Metric
from .settings import Settings
from .transforms import untransformed


def check_clouds(
    name: str, points: Any, weights_name: str, weights: Any, sizes: Ints, settings: Settings
) -> None:
    """Name a bad cloud at once, and not after the hours that the pairs before it may take."""
    owner = np.repeat(np.arange(len(sizes), dtype=np.int64), sizes)
    given = np.ones(len(owner)) if weights is None else weights
    spoilt = ~((given >= 0) & (given < math.inf)) | ((given > 0) & ~np.isfinite(points).all(1))
    may_be_empty = settings.penalty is not None
    empty = np.bincount(owner, given > 0, len(sizes)) * points.shape[1] == 0
    empty &= not may_be_empty
    for k in np.flatnonzero(empty | (np.bincount(owner, spoilt, len(sizes)) > 0))[:1]:
        cloud, own = checks.check_points(f"{name}[{k}]", points[owner == k]), given[owner == k]
        checks.check_weights(f"{weights_name}[{k}]", own, len(cloud), may_be_empty)
        checks.refuse_not_finite(f"{name}[{k}]", np.where(own[:, None] > 0, cloud, 0))
    if isinstance(metric := settings.metric, Metric):
        for k in owner[untransformed(lambda: metric.refuses(points)) & (given > 0)][:1]:
            metric.placed(
                f"{name}[{k}]", *(torch.from_numpy(v[owner == k]) for v in (points, given))
            )
