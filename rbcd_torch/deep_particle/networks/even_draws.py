"""This module draws from a cloud with little noise: one particle from each equally heavy cell."""

import numpy as np
from scipy.spatial import cKDTree

from ..._common.arrays import Floats, Ints

#: An axis is stretched until it has at least this share of the widest one's spread.
_LEAST_SHARE_OF_SPREAD = 0.25


def order_in_space(cloud: Floats) -> Ints:
    """Order a cloud as the leaves of a k-d tree, so that consecutive particles lie close."""
    spreads = cloud.std(0)
    wanted = np.maximum(spreads, _LEAST_SHARE_OF_SPREAD * spreads.max())
    stretches = np.divide(wanted, spreads, out=np.ones_like(spreads), where=spreads > 0)
    return cKDTree(cloud * stretches, leafsize=2).indices


def draw_evenly(cloud: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Cut a cloud that is ordered in space into `size` equal cells, and draw one from each."""
    cell_ends = np.arange(size + 1, dtype=np.int64) * len(cloud) // size
    starts = cell_ends[:-1]
    return cloud[rng.integers(starts, np.maximum(cell_ends[1:], starts + 1))]


def resample(cloud: Floats, weights: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Turn weighted particles into `size` equally heavy ones, by systematic resampling."""
    order = order_in_space(cloud)
    mass_below = weights[order].cumsum()
    levels = (np.arange(size) + 1 - rng.random()) / size * mass_below[-1]
    return rng.permutation(cloud[order[np.searchsorted(mass_below, levels)]])
