"""This module gives each cloud in flat space a frame: a centre and a spread along each axis.

A network learns the clouds' shapes within their frames, while a fitted trend moves the frames. The
functions take K clouds of shape (n, d), and return centres and spreads of shape (K, d).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ..._common.arrays import Floats

#: A coordinate's spread counts as at least this share of the widest one's, plus this constant.
_LEAST_RELATIVE_SPREAD = 1e-6
_LEAST_SPREAD = 1e-12
#: A cloud's ends are the quantiles that a normal law has at this many standard deviations. They
#: leave 0.3% of the particles beyond each.
_END_SCORE = 2.75
#: Mass shifts between fixed modes if one cloud spans this share of all the clouds' range, and the
#: medians' places between their clouds' ends differ by this share.
_COVERING_SHARE = 0.9
_MEDIAN_SHIFT = 0.15


def frames_from_moments(clouds: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Take each cloud's mean and standard deviation."""
    centres = np.array([cloud.mean(0) for cloud in clouds])
    spreads = np.array([cloud.std(0) for cloud in clouds])
    return centres, _raise_above_zero(spreads)


def frames_from_ends(clouds: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Take the middle between each cloud's ends, and a spread in proportion to their distance.

    When mass passes from one mode to another, the mean moves although no mode does. A trend in
    several parameters would interpolate that movement, and the network's undoing of it, poorly.
    The ends stay, until a mode is nearly empty and one end jumps. So along an axis on which mass
    shifts between fixed modes, all clouds get the same frame.
    """
    levels = ndtr([-_END_SCORE, 0, _END_SCORE])
    low, median, high = np.stack([np.quantile(x, levels, axis=0) for x in clouds], axis=1)
    lengths = _raise_above_zero(high - low)
    one_covers_all = lengths.max(0) >= _COVERING_SHARE * (high.max(0) - low.min(0))
    median_shifts = np.ptp((median - low) / lengths, axis=0) >= _MEDIAN_SHIFT
    has_fixed_modes = one_covers_all & median_shifts
    low = np.where(has_fixed_modes, low.min(0), low)
    high = np.where(has_fixed_modes, high.max(0), high)
    return (low + high) / 2, _raise_above_zero((high - low) / (2 * _END_SCORE))


def _raise_above_zero(spreads: Floats) -> Floats:
    """Keep the logarithm of a spread finite where a coordinate is constant."""
    widest = spreads.max(1, keepdims=True)
    return np.maximum(spreads, _LEAST_RELATIVE_SPREAD * widest + _LEAST_SPREAD)
