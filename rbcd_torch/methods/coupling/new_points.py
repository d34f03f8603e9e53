"""Moving points that were not in the problem.

A new point z of no weight would leave the duals as they are, and go to the target of least
`cost(z, y[j]) - v[j]`. That one target carries the noise of the sample, so z goes to a mean of
the best few. The r-th best has the weight `received[j] / r`. Without the division by r, the mean
would blur the map where targets are sparse.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import Floats
from ..._common.budget import Budget
from ..._common.progress import progress_bar
from ...loss.derivatives.indexing import select_rows
from ...loss.transforms import arrays_of
from ...solver.ground.base import GroundCost
from .best_targets import TargetSearch
from .solved_pair import SolvedPair

#: A mean is taken of this many targets, but of no more than this share of all, rounded up.
_AVERAGED_TARGETS = 8
_AVERAGED_SHARE = 1 / 8
#: A block has at most this many points, and this many coordinates in all.
_BLOCK_POINTS = 1 << 15
_BLOCK_COORDINATES = 1 << 21


def nearest_images(targets: Tensor, origins: Tensor, ground: GroundCost) -> Tensor:
    """On a torus, shift each target by whole periods, to where it is nearest to its origin."""
    return origins + ground.tensor_moves(targets, origins) if ground.is_periodic else targets


def move_new_points(
    pair: SolvedPair, points: Tensor, ground: GroundCost, dtype: torch.dtype, progress: bool
) -> Tensor:
    """Give the places of finite CPU `points`, in `dtype`. Only a block at a time is in float64."""
    if len(pair.mass) == 0 or len(points) == 0:
        return points.to(dtype, copy=True)
    budget = Budget(torch.get_num_threads())
    x, y = (_as_array(cloud.points) for cloud in (pair.source, pair.target))
    received = pair.sums(pair.target)
    targets, first_arcs = np.unique(pair.target.ends, return_index=True)
    partners = x[pair.source.ends[first_arcs]]
    v = pair.target.duals[targets]
    search = TargetSearch(y[targets], v, partners, ground, pair.length, budget)
    count = min(_AVERAGED_TARGETS, math.ceil(_AVERAGED_SHARE * len(targets)))
    limits_of = _limit_function(pair, ground, budget)
    target_points = pair.target.points.double()

    def move_block(block: Tensor) -> Tensor:
        z = _as_array(block)
        best, least_values = search.best(z, count)
        cols = targets[best]
        weights = received[cols] / np.arange(1, count + 1)
        shares = torch.from_numpy(weights / weights.sum(1, keepdims=True))
        # Offsets from the best target are averaged, so that equal coordinates are not rounded.
        best_images = nearest_images(select_rows(target_points, cols[:, 0]), block, ground)
        means = best_images
        for rank in range(1, count):
            images = nearest_images(select_rows(target_points, cols[:, rank]), block, ground)
            means = means + shares[:, rank, None] * (images - best_images)
        stays = torch.from_numpy(least_values > limits_of(z))
        return torch.where(stays[:, None], block, means)

    blocks = []
    block_size = min(_BLOCK_POINTS, math.ceil(_BLOCK_COORDINATES / points.shape[1]))
    with progress_bar(len(points), "point", progress) as tick:
        for block in points.split(block_size):
            blocks.append(move_block(block.double()).to(dtype))
            if tick:
                tick(len(block))
    return torch.cat(blocks)


def _as_array(points: Tensor) -> Floats:
    return np.asarray(arrays_of(points)[0], np.float64)


def _limit_function(
    pair: SolvedPair, ground: GroundCost, budget: Budget
) -> Callable[[Floats], Floats]:
    """Make the function that gives new points the dual limit of the nearest source with weight."""
    has_weight = pair.source.weights > 0
    limits = pair.source.dual_limits[has_weight]
    if limits.min() == limits.max():
        return lambda z: limits[:1]
    x = _as_array(pair.source.points)[has_weight]
    search = TargetSearch(x, np.zeros(len(x)), x, ground, pair.length, budget)
    return lambda z: limits[search.best(z, 1)[0][:, 0]]
