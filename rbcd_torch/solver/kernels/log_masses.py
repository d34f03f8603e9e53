"""Masses that are held as logarithms, as they are under KL penalties."""

import math

import numpy as np

from ..._common.arrays import Floats, Ints
from .jit import allocating_kernel, signed, step

#: The logarithm of the number of units that the pivots share out.
_LOG_UNITS = 60 * math.log(2)
#: Flows of fewer units than this keep only their order.
FEW_UNITS = 256.0
#: The series of (z e^z - e^z + 1) / z², from its last term.
_SERIES = tuple((k - 1) / math.factorial(k) for k in range(9, 1, -1))


@step
def point_divergence(log_weight: float, log_ratio: float) -> float:
    """Give KL(w e^z, w) = w (z e^z - e^z + 1), from log w and z.

    Near z = 0 the terms would cancel, so it takes their series. A faint point may ship more than
    e^709 times its weight, so e^z is never formed alone.
    """
    z = -800.0 if log_ratio < -800 else log_ratio
    weight = math.exp(log_weight)
    if abs(z) <= 0.02:
        series = 0.0
        for coefficient in _SERIES:
            series = series * z + coefficient
        return weight * series * z * z
    if z < 1:
        return weight * (z * math.exp(z) - math.expm1(z))
    return math.exp(log_weight + z) * (z - 1) + weight


@allocating_kernel
def divergence(log_weights: Floats, log_ratios: Floats) -> Floats:
    """Give each point's `point_divergence`."""
    out = np.empty(len(log_weights))
    for k in range(len(out)):
        out[k] = point_divergence(log_weights[k], log_ratios[k])
    return out


@allocating_kernel
def whole_units(log_mass: Floats) -> Ints:
    """Turn masses into whole units, each at least 2, so that a pair of points can share one.

    They are in proportion, down to `FEW_UNITS`. A mass that is e^L times too small for that gets
    `FEW_UNITS / (1 + L)`, which keeps the order of the light ones.
    """
    largest = -np.inf
    for value in log_mass:
        largest = max(largest, value)
    total = 0.0
    for value in log_mass:
        total += math.exp(value - largest)
    offset = _LOG_UNITS - math.log(total * FEW_UNITS)
    units = np.empty(len(log_mass), np.int64)
    for k in range(len(units)):
        level = log_mass[k] - largest + offset
        share = math.exp(level) if level > 0 else 1 / (1 - level)
        units[k] = signed(max(FEW_UNITS * share, 2.0))
    return units
