"""The Chebyshev distance. The size of a move is the largest of its gaps' absolute values."""

from typing import Any

import torch
from torch import Tensor

from ..kernels.lanes import absolute, lowest, sign, total, where_below
from ..kernels.powers import power
from .base import GroundCost


class Chebyshev(GroundCost):
    __slots__ = ()

    def has_ties(self) -> bool:
        return self.p == 1

    def diagonal(self, d: int) -> float:
        return 1.0

    def add_axis(self, sizes: Any, gaps: Any) -> Any:
        # This is a maximum. The last term keeps a NaN, which the maximum alone would drop.
        return where_below(sizes, absolute(gaps), absolute(gaps), sizes) + gaps * 0.0

    def join_lanes(self, sizes: Any) -> Any:
        # This is the largest lane. Again the product with zero keeps a NaN.
        return total(sizes * 0.0) - lowest(0.0 - sizes)

    def cost_of(self, sizes: Any) -> Any:
        return power(sizes, 2 * self.p)

    def direction(self, gaps: Any, sizes: Any) -> Any:
        return where_below(absolute(gaps), sizes, 0.0, sign(gaps))

    def splits_slope(self) -> bool:
        return True

    def tensor_lengths(self, moves: Tensor) -> Tensor:
        return moves.abs().amax(1)

    def tensor_distances(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.cdist(x, y, torch.inf)
