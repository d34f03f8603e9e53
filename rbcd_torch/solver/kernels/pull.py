"""The gradient of the plans' costs in their points."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ints
from .jit import kernel, step, unsigned


@step
def _move(x: Any, y: Any, period: Floats, i: int, j: int, axis: int) -> float:
    move = np.float64(x[i, axis]) - y[j, axis]
    if len(period) and period[axis] < np.inf:
        move -= period[axis] * np.rint(move / period[axis])
    return move


@kernel
def pull(
    x: Any,
    y: Any,
    spans: Ints,
    ends: Ints,
    masses: Floats,
    period: Floats,
    p: float,
    root: bool,
    values: Floats,
    grad: Floats,
    for_x: Any,
    for_y: Any,
) -> None:
    """Add to `for_x` and `for_y`, unless they are empty. `grad` is each problem's, or one for all.

    Measured in units of W_p, no power of a distance leaves the range of a float. W_p has a kink at
    zero, where zero is a subgradient.
    """
    for arc in range(len(masses)):
        k = unsigned(ends[arc, 0])
        i, j = unsigned(spans[k, 0] + ends[arc, 1]), unsigned(spans[k, 1] + ends[arc, 2])
        strength, square, scale = (
            grad[k if len(grad) > 1 else unsigned(0)] * masses[arc] * (1 if root else p),
            0.0,
            1.0,
        )
        if root or p == 1:
            scale = 0.0 if values[k] == 0 else 1 / values[k]
        if p != 2:
            for axis in range(x.shape[1]):
                square += (_move(x, y, period, i, j, axis) * scale) ** 2
            strength *= (
                0.0 if square == 0 else 1 / np.sqrt(square) if p == 1 else square ** (p / 2 - 1)
            )
        for axis in range(x.shape[1] if len(for_x) else 0):
            for_x[i, axis] += strength * (_move(x, y, period, i, j, axis) * scale)
        for axis in range(x.shape[1] if len(for_y) else 0):
            for_y[j, axis] -= strength * (_move(x, y, period, i, j, axis) * scale)
