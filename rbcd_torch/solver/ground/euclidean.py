"""The Euclidean distance. The size of a move is its squared length."""

from typing import Any

import numpy as np
from torch import Tensor

from ..kernels.lanes import below, maximum, multiply_add, total
from ..kernels.powers import power
from .base import GroundCost


class Euclidean(GroundCost):
    __slots__ = ()

    def is_squared(self) -> bool:
        return self.p == 2

    def add_axis(self, sizes: Any, gaps: Any) -> Any:
        return multiply_add(gaps, gaps, sizes)

    def join_lanes(self, sizes: Any) -> Any:
        return total(sizes)

    def cost_of(self, sizes: Any) -> Any:
        return power(sizes, self.p)

    def may_cost_less(self, sizes: Any, limits: Any) -> Any:
        if self.p != 1:
            return True
        reach = maximum(limits, 0.0)
        return below(sizes * (1 - 2.0**-48), reach * reach + 1e-300) != 0

    def direction(self, gaps: Any, sizes: Any) -> Any:
        return gaps

    def steepness(self, sizes: Any, costs: Any) -> Any:
        return costs * self.p / maximum(sizes, 1e-300)

    def tensor_costs(self, moves: Tensor) -> Tensor:
        squares = moves.square().sum(1)
        if self.p == 2:
            return squares
        at_zero = squares == 0
        return squares.masked_fill(at_zero, 1).pow(self.p / 2).masked_fill(at_zero, 0)


#: The ground cost of W2 in flat space.
SQUARED = Euclidean(2.0, np.empty(0))
