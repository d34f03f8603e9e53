"""The gradient of a sum of ground costs in the points of one side."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ints
from .distances import short_way, size_of_move
from .ground import Ground, cost_of, direction, is_squared, steepness
from .jit import kernel, unsigned
from .lanes import filled


@kernel
def cost_gradient(
    ground: Ground, x: Any, y: Any, row: Ints, col: Ints, factor: Floats, scale: Floats, out: Any
) -> None:
    """Write to `out[i]` the sum, over the arcs of row i, of `factor` times the cost's slope.

    An arc's slope is taken at its move `x[row] - y[col]` times its `scale`, which keeps powers of
    the move in range. Each sum is made in float64, whatever the dtype of `out`.
    """
    n, d = x.shape
    first, following, sums = np.empty(n, np.int64), np.empty(len(row), np.int64), np.empty(d)
    for i in range(n):
        first[i] = -1
    for arc in range(len(row)):
        following[arc], first[row[arc]] = first[row[arc]], arc
    for i in range(n):
        for axis in range(d):
            sums[axis] = 0.0
        arc = first[i]
        while arc >= 0:
            j, unit, size, strength = unsigned(col[arc]), scale[arc], 0.0, 2 * factor[arc]
            if not is_squared(ground):
                size = size_of_move(ground, x, y, i, col[arc], unit)
                sizes = filled(size)
                strength = factor[arc] * steepness(ground, sizes, cost_of(ground, sizes))[0]
            for axis in range(d):
                gap = short_way(ground, np.float64(x[i, axis]) - y[j, axis], axis)
                sums[axis] += strength * direction(ground, gap * unit, size)
            arc = following[arc]
        for axis in range(d):
            out[i, axis] = sums[axis]
