"""The city-block distance. The size of a move is the sum of its gaps' absolute values."""

from typing import Any

import torch
from torch import Tensor

from ..kernels.lanes import absolute, sign, total
from ..kernels.powers import power
from .base import GroundCost


class Cityblock(GroundCost):
    __slots__ = ()

    def has_ties(self) -> bool:
        return self.p == 1

    def diagonal(self, d: int) -> float:
        return d

    def add_axis(self, sizes: Any, gaps: Any) -> Any:
        return sizes + absolute(gaps)

    def join_lanes(self, sizes: Any) -> Any:
        return total(sizes)

    def cost_of(self, sizes: Any) -> Any:
        return power(sizes, 2 * self.p)

    def direction(self, gaps: Any, sizes: Any) -> Any:
        return sign(gaps)

    def tensor_lengths(self, moves: Tensor) -> Tensor:
        return moves.abs().sum(1)

    def tensor_distances(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.cdist(x, y, 1)
