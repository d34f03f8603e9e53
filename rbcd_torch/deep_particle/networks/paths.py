"""This module finds the path of a cloud that moves further than its own width with one parameter.

The network's trend is a parabola on one scale for all axes. Between the trained values, that can
miss such a cloud by many widths. So each axis gets the power of the parameter in which its mean is
straightest.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator
from scipy.special import boxcox
from torch import Tensor

from ..._common.arrays import Floats
from .methods import WIDEST_RATIO_FOR_ROOTS, WeightedMethod
from .trend import interpolate

#: A path is tabled at these logarithmic codes. The trained values have those from -1 to 1.
_CODES = np.linspace(-5, 5, 4001)
#: A cloud moves along an axis if its mean covers this many standard deviations.
_LEAST_MOVEMENT = 2
#: Means count as monotone if turning back adds at most this share of their range to their way.
_MOST_WAY_BACK = 0.1
_POWERS = np.linspace(-3, 3, 25)
#: A path stays within this many half-widths of the box, so that float32 holds it.
_FARTHEST = 1e6


def _is_monotone(means: Floats) -> bool:
    way_back = np.abs(np.diff(means)).sum() - abs(means[-1] - means[0])
    return bool(way_back <= _MOST_WAY_BACK * np.ptp(means))


def _choose_power(values: Floats, means: Floats) -> float:
    if len(values) < 3:
        return 1
    if not _is_monotone(means):  # This is the scale of the network's own trend.
        return 0 if values[-1] >= WIDEST_RATIO_FOR_ROOTS * values[0] else WeightedMethod.power
    correlations = [np.corrcoef(boxcox(values, power), means)[0, 1] for power in _POWERS]
    return _POWERS[np.abs(correlations).argmax()]


def _curve(nodes: Floats, means: Floats, places: Floats) -> Floats:
    """Fit a parabola, and interpolate what it leaves. Beyond the nodes, that rest is constant."""
    parabola = Polynomial.fit(nodes, means, min(len(nodes) - 1, 2), full=True)[0]
    rest = PchipInterpolator(nodes, means - parabola(nodes))
    curve = parabola(places) + rest(places.clip(nodes[0], nodes[-1]))
    if not _is_monotone(means):
        return curve
    # A parabola overshoots a mean that saturates. So it is kept between the neighbouring means.
    far_end = np.copysign(np.inf, means[-1] - means[0])
    bounds = np.concatenate([[-far_end], means, [far_end]])
    interval = np.searchsorted(nodes, places)
    low, high = np.sort([bounds[interval], bounds[interval + 1]], axis=0)
    return curve.clip(low, high)


def fit_path(
    trained: Sequence[float], clouds: dict[float, Floats], is_flat: NDArray[np.bool_]
) -> Floats | None:
    """Table the means along the flat axes that the clouds move on, or give None if they stay."""
    values = np.array(sorted(clouds))
    means = np.array([clouds[value].mean(0) for value in values])
    spreads = np.median([cloud.std(0) for cloud in clouds.values()], axis=0)
    axes = np.flatnonzero(is_flat & (np.ptp(means, axis=0) > _LEAST_MOVEMENT * spreads))
    least = min(trained)
    greatest = max(trained)
    if not len(axes) or least == greatest:
        return None
    shares = (_CODES + 1) / 2
    path = np.zeros((len(_CODES), len(is_flat)))
    for axis in axes:
        nodes = values
        places = least + (greatest - least) * shares
        if least > 0:
            middle = (least * greatest) ** 0.5
            power = _choose_power(values / middle, means[:, axis])
            nodes = boxcox(values / middle, power)
            places = boxcox(least * (greatest / least) ** shares / middle, power)
        path[:, axis] = _curve(nodes, means[:, axis], places)
    return path.clip(-_FARTHEST, _FARTHEST)


def follow_path(path: Tensor, codes: Tensor) -> Tensor:
    """Look up K logarithmic codes, for a result of shape (K, 1, d)."""
    rows = (codes - _CODES[0]) / (_CODES[1] - _CODES[0])
    return interpolate(path.to(rows.dtype), rows.reshape(-1, 1, 1).expand(-1, 1, path.shape[1]))
