"""What all ground costs share."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from ..._common.arrays import Floats, Ids
from ..kernels.distances import pair_costs


class GroundCost(NamedTuple):
    """A ground cost is `distance(x, y) ** p`, where the distance is a norm of the move from y to x.

    It is a named tuple, so that kernels can take it. A subclass is one norm, which gives a unit
    step along an axis the length 1. It defines `tensor_costs` for autograd, and six compiled
    methods: `add_axis`, `join_lanes`, `cost_of`, `may_cost_less`, `direction` and `steepness`.
    `kernels/ground.py` says what each must do.
    """

    p: float
    #: The length of the torus along each axis, with inf on a flat one. It is empty in flat space.
    period: Floats

    def is_squared(self) -> bool:
        """Tell whether the cost is the squared Euclidean distance."""
        return False

    def tensor_costs(self, moves: Tensor) -> Tensor:
        """Give the costs of moves of shape (k, d), with derivatives that are finite at zero."""
        raise NotImplementedError

    @property
    def is_periodic(self) -> bool:
        return len(self.period) > 0

    def in_dimension(self, d: int) -> Self:
        """Give each of `d` axes its period, where the user may have given one for all."""
        if not self.is_periodic:
            return self
        if len(self.period) not in (1, d):
            raise ValueError(f"period has {len(self.period)} lengths, but the points have {d} axes")
        axes = d if self.period.min() < math.inf else 0
        return self._replace(period=np.resize(self.period, axes))

    def in_units_of(self, length: float) -> Self:
        """Give the ground cost for points that have been divided by `length`."""
        return self._replace(period=self.period / length)

    def wrapped(self, points: Floats) -> Floats:
        """Bring the points within half a period of the origin, without rounding them."""
        if not self.is_periodic:
            return points
        with np.errstate(invalid="ignore"):  # Padding may be infinite.
            inside = np.fmod(points, self.period)
        return inside - np.where(self.period < math.inf, self.period, 0) * np.rint(
            inside / self.period
        )

    def tensor_moves(self, x: Tensor, y: Tensor) -> Tensor:
        """Give the shortest move from each row of `y` to the same row of `x`."""
        moves = x - y
        if not self.is_periodic:
            return moves
        period = moves.new_tensor(self.period)
        return moves - period.nan_to_num(posinf=0) * (moves.detach() / period).round()

    def pairs(self, x: Any, y: Any, row: Ids, col: Ids) -> Floats:
        """Give the cost between `x[row[k]]` and `y[col[k]]` for each k."""
        out = np.empty(len(row))
        pair_costs(self, x, y, row, col, out)
        return out
