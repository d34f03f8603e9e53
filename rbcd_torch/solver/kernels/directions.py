"""Scaling vectors to one length, and the gradient of that, in one pass over each vector."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._common.arrays import Floats
from .jit import kernel, step
from .lanes import LANES, absolute, broadcast, load, lowest, minimum, multiply_add, total


@step
def _dot(first: Floats, second: Floats) -> float:
    vector_end = len(first) - len(first) % LANES
    sums = broadcast(0.0)
    for start in range(0, vector_end, LANES):
        sums = multiply_add(load(first, start), load(second, start), sums)
    dot: float = total(sums)
    for axis in range(vector_end, len(first)):
        dot += first[axis] * second[axis]
    return dot


@kernel
def scale_to_length(points: NDArray[Any], length: float, out: Floats, factors: Floats) -> None:
    """Write each point at this length, and the factor that took it there.

    A point that is zero or not finite becomes NaN. Each is first divided by its largest entry,
    which keeps the squares in range, and makes vectors that are exactly parallel equal.
    """
    d = points.shape[1]
    vector_end = d - d % LANES
    for i in range(len(points)):
        negated = broadcast(0.0)
        for start in range(0, vector_end, LANES):
            negated = minimum(0.0 - absolute(load(points, i * d + start)), negated)
        largest = -lowest(negated)
        for axis in range(vector_end, d):
            largest = max(largest, abs(np.float64(points[i, axis])))
        for axis in range(d):
            out[i, axis] = points[i, axis] / largest
        factor = length / np.sqrt(_dot(out[i], out[i]))
        for axis in range(d):
            out[i, axis] *= factor
        factors[i] = factor / largest


@kernel
def pull_back(
    grad: Floats, scaled: Floats, length: float, factors: Floats, out: NDArray[Any]
) -> None:
    """Turn the gradient in the `scaled` points into that in the points themselves."""
    for i in range(len(grad)):
        along = _dot(grad[i], scaled[i]) / length**2
        for axis in range(grad.shape[1]):
            out[i, axis] = (grad[i, axis] - along * scaled[i, axis]) * factors[i]
