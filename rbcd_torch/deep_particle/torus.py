"""Periodic axes. In an array of periods, a flat axis has the period infinity."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .._common.arrays import Floats
from .._common.checks import is_real
from .scalars import check_positive, python_scalar

#: Every flow has this period in each coordinate.
PERIOD = 2 * math.pi
#: A user gives one period for all axes, or one for each, or None for flat space.
Period = float | tuple[float, ...] | None
#: Angles that were rounded may lie outside their range by this share of the period.
_ROUNDING = 1e-3


def check_period(period: object) -> Period:
    period = python_scalar("period", period)
    if period is None:
        return None
    if isinstance(period, str) or not isinstance(period, Iterable):
        return float(check_positive("period", period))
    lengths = [python_scalar("period", length) for length in period]
    if not lengths or not all(is_real(length) and length > 0 for length in lengths):
        raise ValueError(f"period must be positive on each axis, or inf if flat, not {period!r}")
    return tuple(map(float, lengths))


def periods_of_axes(period: Period, dim: int) -> Floats:
    if isinstance(period, tuple) and len(period) != dim:
        raise ValueError(f"period has {len(period)} numbers, but the particles have {dim} axes")
    return np.full(dim, np.inf if period is None else period, float)


def wrap(
    points: Floats, period: float | Floats, origin: float | Sequence[float] | Floats = 0
) -> Floats:
    """Wrap into [origin, origin + period). A point that would round to the end gets the origin."""
    is_periodic = np.isfinite(period)
    length = np.where(is_periodic, period, 1)
    shifted = points - np.asarray(origin)
    shifted = shifted - length * np.floor(shifted / length)
    shifted = np.where((shifted >= 0) & (shifted < length), shifted, 0)
    return np.where(is_periodic, shifted + origin, points)


def find_origin(clouds: Sequence[Floats], periods: Floats) -> Floats:
    """Find where the user's range of each periodic axis begins, such as -180 for angles."""
    lows = np.min([cloud.min(0) for cloud in clouds], axis=0)
    highs = np.max([cloud.max(0) for cloud in clouds], axis=0)
    origin = np.zeros(len(periods))
    for axis in np.flatnonzero(np.isfinite(periods)):
        period = periods[axis]
        slack = _ROUNDING * period
        for start in (0, -period / 2, lows[axis]):
            if start - slack <= lows[axis] and highs[axis] <= start + period + slack:
                origin[axis] = start
                break
    return origin


def opposite_of_mean(cloud: Floats, periods: Floats) -> Floats:
    """Give the origin that puts the cloud's circular mean in the middle of each periodic axis."""
    is_periodic = np.isfinite(periods)
    lengths = periods[is_periodic]
    angles = cloud[:, is_periodic] * (2 * np.pi / lengths)
    mean = np.arctan2(np.sin(angles).sum(0), np.cos(angles).sum(0))
    origin = np.zeros(len(periods))
    origin[is_periodic] = (mean - np.pi) * lengths / (2 * np.pi)
    return origin
