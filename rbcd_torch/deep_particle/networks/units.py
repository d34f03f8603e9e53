"""This module finds factors that make the axes alike, whatever units the particles come in.

W2 in the particles' own units would ignore an axis whose numbers are small.
"""

from collections.abc import Iterable

import numpy as np

from ..._common.arrays import Floats
from ..torus import opposite_of_mean, wrap

#: A spread is estimated from about this many particles of a cloud.
_MOST_PARTICLES = 20_000
#: A spread under this share of the coordinate's size is only rounding.
_ROUNDING = 1e-13


def spreads_of(cloud: Floats) -> Floats:
    """Give each axis's standard deviation, or 0 if the axis is constant but for rounding."""
    spreads = (cloud - cloud[0]).std(0)
    return np.where(spreads > _ROUNDING * np.abs(cloud).max(0), spreads, 0)


def axis_factors(clouds: Iterable[Floats], periods: Floats) -> Floats:
    """Give the factor for each axis that equalises the spreads. Their product is 1.

    A periodic axis counts as evenly filled, unless its spread is under a quarter of that. So two
    angles keep their common unit.
    """
    log_spreads = []
    sizes = np.ones(len(periods))
    for cloud in clouds:
        cloud = cloud[:: len(cloud) // _MOST_PARTICLES + 1]
        cloud = wrap(cloud, periods, opposite_of_mean(cloud, periods))
        log_spreads.append(np.ma.log(spreads_of(cloud)))  # This masks the zeros.
        sizes = np.maximum(sizes, np.abs(cloud).max(0))
    # An axis that is constant in every cloud has no spread, and takes its size as its unit.
    spreads = np.exp(np.ma.stack(log_spreads).mean(0)).filled(sizes)
    even_spreads = periods / 12**0.5
    units = np.where(np.isfinite(periods), np.minimum(even_spreads, 4 * spreads), spreads)
    log_units = np.log(units / units[0])
    return np.exp(log_units.mean() - log_units)
