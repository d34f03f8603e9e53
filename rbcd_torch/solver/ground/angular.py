"""The angle between unit vectors. The size of a move is its squared chord, |x - y|².

Between nearly opposite vectors the chord hardly changes with the angle. Their size is therefore
-|x + y|², which keeps all digits. A bound over a box knows only the chord. For it, the angle goes
on along its tangent beyond `_OPPOSITE`, which is convex and never more than the true angle.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..._common.arrays import Floats
from ..kernels.jit import step
from ..kernels.lanes import (
    LANES,
    absolute,
    below,
    broadcast,
    load,
    maximum,
    minimum,
    multiply_add,
    sqrt,
    where_below,
)
from ..kernels.powers import power
from ..kernels.tolerances import BOUND_MARGIN, TINY
from .base import tensor_power
from .euclidean import Euclidean

#: Beyond this squared chord, two vectors count as nearly opposite.
_OPPOSITE = 3.9
#: These are the chord there, and the angle's derivative by the chord.
_CHORD = math.sqrt(_OPPOSITE)
_SLOPE = 2 / math.sqrt(4 - _OPPOSITE)
#: Below this squared chord, two terms of the squared angle's series are exact in float64.
_SERIES_LIMIT = 1e-9
#: The series of 4 arctan(t) / t in t², from its last term. It serves up to t = tan(π / 8).
_ARCTAN = tuple(4 * (-1) ** k / (2 * k + 1) for k in range(19, -1, -1))


@step
def _angles(sizes: Any) -> Any:
    """Give the angles of moves of these sizes.

    An acute angle with the squared chord s is 4 arctan(t), for t = √s / (2 + √(4 - s)). An obtuse
    one is π less the acute angle between x and -y, whose squared chord is 4 - s.
    """
    squares = minimum(absolute(sizes), _OPPOSITE)
    s = minimum(squares, 4.0 - squares)
    t = sqrt(s) / (2.0 + sqrt(4.0 - s))
    series = broadcast(0.0)
    for coefficient in _ARCTAN:
        series = multiply_add(series, t * t, coefficient)
    acute = series * t
    angles = where_below(2.0, sizes, math.pi - acute, acute)
    angles = where_below(sizes, 0.0, math.pi - acute, angles)
    if below(_OPPOSITE, sizes):
        return angles + (sqrt(maximum(sizes, _OPPOSITE)) - _CHORD) * _SLOPE
    return angles


class Angular(Euclidean):
    __slots__ = ()

    def is_squared(self) -> bool:
        return False

    def is_norm(self) -> bool:
        return False

    def diagonal(self, d: int) -> float:
        return math.pi / 2 * d**0.5

    def refine_size(self, size: float, x: Any, y: Any) -> float:
        if not size > _OPPOSITE:
            return size
        size = -TINY  # It must be negative even between exactly opposite vectors.
        for axis in range(len(x)):
            size -= (x[axis] + y[axis]) ** 2
        return size

    def refine_sizes(self, sizes: Any, packed: Floats, start: int, point: Any) -> Any:
        if not below(_OPPOSITE, sizes):
            return sizes
        opposite_squares = broadcast(TINY)
        for axis in range(len(point)):
            sums = load(packed, start + axis * LANES) + point[axis]
            opposite_squares = multiply_add(sums, sums, opposite_squares)
        return where_below(_OPPOSITE, sizes, 0.0 - opposite_squares, sizes)

    def cost_of(self, sizes: Any) -> Any:
        return power(_angles(sizes), 2 * self.p)

    def may_cost_less(self, sizes: Any, limits: Any) -> Any:
        if self.p != 1 and self.p != 2:
            return True
        # The series of the squared angle has positive terms, and these are its first.
        higher_terms = sizes * (1 / 12 + sizes * (1 / 90 + sizes * (1 / 560)))
        squared_angles = sizes * (1 - BOUND_MARGIN + higher_terms)
        limits = maximum(limits, 0.0)
        squared_limits = limits * limits if self.p == 1 else limits
        return below(squared_angles, squared_limits + TINY) != 0

    def steepness(self, sizes: Any, costs: Any) -> Any:
        squares = where_below(sizes, 0.0, 4.0, sizes)
        twice_sines = sqrt(squares * (4.0 - minimum(squares, _OPPOSITE)))
        return costs * (2 * self.p) / maximum(_angles(sizes) * twice_sines, TINY)

    def tensor_distances(self, x: Tensor, y: Tensor) -> Tensor:
        chords = Euclidean.tensor_distances(self, x, y)
        opposite_chords = Euclidean.tensor_distances(self, x, -y)
        return 2 * torch.atan2(chords, opposite_chords)

    def tensor_costs(self, x: Tensor, y: Tensor, units: Tensor) -> Tensor:
        squares = (x - y).square().sum(1)
        opposite_squares = (x + y).square().sum(1)
        angles = 2 * torch.atan2(tensor_power(squares, 0.5), tensor_power(opposite_squares, 0.5))
        costs = tensor_power(angles / units, self.p)
        if self.p != 2:
            return costs
        # The squared angle is smooth at zero, where its series keeps the second derivatives.
        series = squares * (1 + squares / 12) / units / units
        return torch.where(squares < _SERIES_LIMIT, series, costs)
