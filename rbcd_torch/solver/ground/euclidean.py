"""The Euclidean distance. The size of a move is its squared length."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.lanes import below, maximum, multiply_add, total
from ..kernels.powers import power
from ..kernels.tolerances import BOUND_MARGIN, TINY
from .base import GroundCost, tensor_power


class Euclidean(GroundCost):
    __slots__ = ()

    def is_squared(self) -> bool:
        return self.p == 2

    def is_chordal(self) -> bool:
        return True

    def diagonal(self, d: int) -> float:
        return d**0.5

    def add_axis(self, sizes: Any, gaps: Any) -> Any:
        return multiply_add(gaps, gaps, sizes)

    def join_lanes(self, sizes: Any) -> Any:
        return total(sizes)

    def cost_of(self, sizes: Any) -> Any:
        return power(sizes, self.p)

    def may_cost_less(self, sizes: Any, limits: Any) -> Any:
        if self.p != 1:
            return True
        limits = maximum(limits, 0.0)  # Comparing squares saves the square root.
        return below(sizes * (1 - BOUND_MARGIN), limits * limits + TINY) != 0

    def direction(self, gaps: Any, sizes: Any) -> Any:
        return gaps

    def tensor_distances(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")

    def tensor_costs(self, x: Tensor, y: Tensor, units: Tensor) -> Tensor:
        squares = (self.tensor_moves(x, y) / units[:, None]).square().sum(1)
        return squares if self.p == 2 else tensor_power(squares, self.p / 2)


#: The ground cost of W2 in flat space.
SQUARED = Euclidean(2.0, np.empty(0))
