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
    filled,
    load,
    maximum,
    minimum,
    multiply_add,
    sqrt,
    where_below,
)
from ..kernels.powers import power
from .base import tensor_power
from .euclidean import Euclidean

_OPPOSITE = 3.9
_CHORD, _SLOPE = math.sqrt(_OPPOSITE), 2 / math.sqrt(4 - _OPPOSITE)
#: The series of 4 arctan(t) / t in t², from its last term. It serves up to t = tan(π / 8).
_ARCTAN = tuple(4 * (-1) ** k / (2 * k + 1) for k in range(19, -1, -1))


@step
def _angles(sizes: Any) -> Any:
    near = minimum(absolute(sizes), _OPPOSITE)
    acute = minimum(near, 4.0 - near)
    t, series = sqrt(acute) / (2.0 + sqrt(4.0 - acute)), filled(0.0)
    for coefficient in _ARCTAN:
        series = multiply_add(series, t * t, coefficient)
    angles = where_below(2.0, sizes, math.pi - series * t, series * t)
    angles = where_below(sizes, 0.0, math.pi - series * t, angles)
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
        size = -1e-300
        for axis in range(len(x)):
            size -= (x[axis] + y[axis]) ** 2
        return size

    def refine_sizes(self, sizes: Any, packed: Floats, start: int, point: Any) -> Any:
        if not below(_OPPOSITE, sizes):
            return sizes
        far = filled(1e-300)
        for axis in range(len(point)):
            sums = load(packed, start + axis * LANES) + point[axis]
            far = multiply_add(sums, sums, far)
        return where_below(_OPPOSITE, sizes, 0.0 - far, sizes)

    def cost_of(self, sizes: Any) -> Any:
        return power(_angles(sizes), 2 * self.p)

    def may_cost_less(self, sizes: Any, limits: Any) -> Any:
        if self.p != 1 and self.p != 2:
            return True
        # The series of the squared angle has positive terms, and these are its first.
        squares = sizes * (1 - 2.0**-48 + sizes * (1 / 12 + sizes * (1 / 90 + sizes * (1 / 560))))
        reach = maximum(limits, 0.0)
        return below(squares, (reach * reach if self.p == 1 else reach) + 1e-300) != 0

    def steepness(self, sizes: Any, costs: Any) -> Any:
        near = where_below(sizes, 0.0, 4.0, sizes)
        across = sqrt(near * (4.0 - minimum(near, _OPPOSITE)))
        return costs * (2 * self.p) / maximum(_angles(sizes) * across, 1e-300)

    def tensor_distances(self, x: Tensor, y: Tensor) -> Tensor:
        return 2 * torch.atan2(*(Euclidean.tensor_distances(self, x, side) for side in (y, -y)))

    def tensor_costs(self, x: Tensor, y: Tensor, units: Tensor) -> Tensor:
        near, far = (x - y).square().sum(1), (x + y).square().sum(1)
        angles = 2 * torch.atan2(tensor_power(near, 0.5), tensor_power(far, 0.5))
        costs = tensor_power(angles / units, self.p)
        if self.p != 2:
            return costs
        # The squared angle is smooth at zero, where its series keeps the second derivatives.
        return torch.where(near < 1e-9, near * (1 + near / 12) / units / units, costs)
