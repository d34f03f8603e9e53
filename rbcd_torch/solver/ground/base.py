"""What all ground costs share."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from ..._common.arrays import Floats, Ids
from ..kernels.distances import pair_costs
from ..kernels.lanes import maximum
from ..kernels.tolerances import TINY


def tensor_power(values: Tensor, p: float) -> Tensor:
    """Raise nonnegative values to a power. At zero, all derivatives are taken to be zero."""
    at_zero = values == 0
    return values.masked_fill(at_zero, 1).pow(p).masked_fill(at_zero, 0)


class GroundCost(NamedTuple):
    """A ground cost is `distance(x, y) ** p`, and is convex in the move from y to x.

    It is a named tuple, so that kernels can take it. A subclass is one distance. It defines
    `diagonal`, `tensor_lengths` and `tensor_distances`, and the compiled methods that
    `kernels/ground.py` lists. The defaults suit a norm under which each axis has its usual length.
    """

    p: float
    #: The length of the torus along each axis, with inf on a flat one. It is empty in flat space.
    period: Floats

    def is_squared(self) -> bool:
        """Tell whether the cost is the squared Euclidean distance."""
        return False

    def is_norm(self) -> bool:
        """Tell whether the distance is a norm of the move. Points may then be rescaled."""
        return True

    def is_chordal(self) -> bool:
        """Tell whether the size of a move is its squared length, which products can bound."""
        return False

    def has_ties(self) -> bool:
        """Tell whether the cost is linear over whole cones of moves, so that many plans tie."""
        return False

    def diagonal(self, d: int) -> float:
        """Bound the distance between points that are at most 1 apart along each of `d` axes."""
        raise NotImplementedError

    # `kernels/ground.py` describes the next five methods, which kernels compile.

    def splits_slope(self) -> bool:
        return False

    def may_cost_less(self, sizes: Any, limits: Any) -> Any:
        return True

    def steepness(self, sizes: Any, costs: Any) -> Any:
        return costs * self.p / maximum(sizes, TINY)

    def refine_size(self, size: float, x: Any, y: Any) -> float:
        return size

    def refine_sizes(self, sizes: Any, packed: Floats, start: int, point: Any) -> Any:
        return sizes

    def tensor_lengths(self, moves: Tensor) -> Tensor:
        """Give the lengths of moves of shape (k, d), with a gradient of zero at length zero."""
        raise NotImplementedError

    def tensor_distances(self, x: Tensor, y: Tensor) -> Tensor:
        """Give the matrix of distances between two clouds in flat space."""
        raise NotImplementedError

    def tensor_costs(self, x: Tensor, y: Tensor, units: Tensor) -> Tensor:
        """Give `(distance / units) ** p` between the rows of x and y, with finite derivatives."""
        moves = self.tensor_moves(x, y) / units[:, None]
        return tensor_power(self.tensor_lengths(moves), self.p)

    @property
    def is_periodic(self) -> bool:
        return len(self.period) > 0

    def in_dimension(self, d: int) -> Self:
        """Give each of `d` axes its period, where the user may have given one for all."""
        if not self.is_periodic:
            return self
        if len(self.period) not in (1, d):
            raise ValueError(f"period has {len(self.period)} lengths, but the points have {d} axes")
        axes = d if self.period.min() < math.inf else 0  # Without a finite period, it is flat.
        return self._replace(period=np.resize(self.period, axes))

    def in_units_of(self, length: float) -> Self:
        """Give the ground cost for points that have been divided by `length`."""
        return self._replace(period=self.period / length)

    def wrap(self, points: Floats) -> Floats:
        """Bring the points within half a period of the origin, without rounding them."""
        if not self.is_periodic:
            return points
        with np.errstate(invalid="ignore"):  # Padding may be infinite.
            inside = np.fmod(points, self.period)
        finite_period = np.where(self.period < math.inf, self.period, 0)
        return inside - finite_period * np.rint(inside / self.period)

    def tensor_moves(self, x: Tensor, y: Tensor) -> Tensor:
        """Give the shortest move from each row of `y` to the same row of `x`."""
        moves = x - y
        if not self.is_periodic:
            return moves
        period = moves.new_tensor(self.period)
        turns = (moves.detach() / period).round()
        return moves - period.nan_to_num(posinf=0) * turns

    def pairs(self, x: Any, y: Any, row: Ids, col: Ids) -> Floats:
        """Give the cost between `x[row[k]]` and `y[col[k]]` for each k."""
        out = np.empty(len(row))
        pair_costs(self, x, y, row, col, out)
        return out
