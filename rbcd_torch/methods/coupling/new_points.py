"""Moving points that were not in the problem.

A new point z of no weight would leave the duals as they are, and go to the target of least
`cost(z, y[j]) - v[j]`. That one target carries the noise of the sample, so z goes to a mean of
the best few. The r-th best has the weight `received[j] / r`. Without the division by r, the mean
would blur the map where targets are sparse.

A point at the place of a source that the plan splits is different: all of that source's partners
tie, and there may be thousands, as for a photograph's black. It goes to their mean.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._common.arrays import Floats, Ints, sums_by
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
_BLOCK_POINTS = 1 << 14
_BLOCK_COORDINATES = 1 << 21


def nearest_images(targets: Tensor, origins: Tensor, ground: GroundCost) -> Tensor:
    """On a torus, shift each target by whole periods, to where it is nearest to its origin."""
    return origins + ground.tensor_moves(targets, origins) if ground.is_periodic else targets


def mean_partners(partners: Tensor, mass: Floats, group: Ints, count: int) -> Tensor:
    """Give the mean of the arcs' ends in each of `count` groups of arcs, or zero if it has none."""
    shares = torch.from_numpy(mass / sums_by(group, mass, count)[group])
    means = partners.new_zeros(count, partners.shape[1])
    return means.index_add(0, torch.from_numpy(group), shares[:, None] * partners)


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
    split_sources = _SplitSources(pair, ground, points.dtype)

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
        moved = torch.where(stays[:, None], block, means)
        rows, places = split_sources.find(z)
        plan_means = nearest_images(select_rows(split_sources.means, places), block[rows], ground)
        return moved.index_put((torch.from_numpy(rows),), plan_means)

    blocks = []
    block_size = min(_BLOCK_POINTS, math.ceil(_BLOCK_COORDINATES / points.shape[1]))
    with progress_bar(len(points), "point", progress) as tick:
        for block in points.split(block_size):
            blocks.append(move_block(block.double()).to(dtype))
            if tick:
                tick(len(block))
    return torch.cat(blocks)


class _SplitSources:
    """These are the places from which the plan ships along several arcs, and where to on average.

    Places are compared in float32 if the sources or the new points, of `dtype`, have that.
    """

    def __init__(self, pair: SolvedPair, ground: GroundCost, dtype: torch.dtype) -> None:
        self._ground = ground
        self._is_float32 = torch.float32 in (dtype, pair.source.points.dtype)
        arc_keys = self._keys_of(_as_array(pair.source.points)[pair.source.ends])
        self._keys, first_arcs, place_of_arc, counts = np.unique(arc_keys, True, True, True)
        self._is_split = counts > 1
        # On a torus, the sources of one place may be whole periods apart.
        starts = ground.wrap(_as_array(pair.source.points)[pair.source.ends[first_arcs]])
        targets = select_rows(pair.target.points, pair.target.ends)
        partners = nearest_images(targets, torch.from_numpy(starts[place_of_arc]), ground)
        # Offsets from one partner are averaged, so that equal coordinates are not rounded.
        first_partners = select_rows(partners, first_arcs)
        offsets = partners - select_rows(first_partners, place_of_arc)
        self.means = first_partners + mean_partners(offsets, pair.mass, place_of_arc, len(counts))

    def find(self, points: Floats) -> tuple[Ints, Ints]:
        """Give the indices of the points that lie at such places, and the rows of their `means`."""
        keys = self._keys_of(points if self._is_split.any() else points[:0])
        places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        rows = np.flatnonzero((self._keys[places] == keys) & self._is_split[places])
        return rows, places[rows]

    def _keys_of(self, points: Floats) -> NDArray[np.void]:
        """Give each point's bytes as one item. Adding zero makes -0 equal to 0."""
        with np.errstate(over="ignore"):
            rounded = points.astype(np.float32).astype(np.float64) if self._is_float32 else points
            places = np.ascontiguousarray(self._ground.wrap(np.ascontiguousarray(rounded)) + 0.0)
        return places.view(np.dtype((np.void, 8 * places.shape[1]))).ravel()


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
