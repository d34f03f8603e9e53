"""What problems share whose costs the user supplies: as a matrix, as stored pairs or by a function.

Unlike distances between points, such costs may have any size and sign, and `inf` forbids a pair.
The solver needs finite costs whose sums stay within float64's range. So extreme costs are rescaled,
and a forbidden pair gets a large finite cost, the *stand-in*.
"""

import copy

import numpy as np

from ..._common.arrays import Floats
from ..kernels.certificate import has_huge_costs
from ..kernels.plans import Plan
from .base import Problem

#: Costs beyond this size are divided by `_LARGE_UNIT`, lest the stand-in or a potential overflow.
_LARGEST_COST = 2.0**900
_LARGE_UNIT = 2.0**128
#: If all costs are below this size they are divided by `_SMALL_UNIT`, lest their margins underflow.
_SMALLEST_COST = 2.0**-500
_SMALL_UNIT = 2.0**-600


class UserCostProblem(Problem):
    """A subclass finds the extremes of its costs as it checks them, and calls `_choose_units`."""

    #: The cost of a forbidden pair.
    stand_in: float
    #: All the costs in the solver's units, if any is negative. Otherwise None.
    _signed_costs: Floats | None = None

    def _choose_units(self, least: float, greatest: float) -> None:
        """Set `length`, `ceiling` and `stand_in` from the least and the greatest finite cost."""
        size = max(abs(least), abs(greatest))
        # The units are powers of two, so dividing by them rounds nothing.
        if size > _LARGEST_COST:
            self.length = _LARGE_UNIT
        elif 0 < size < _SMALLEST_COST:
            self.length = _SMALL_UNIT
        self.ceiling = size / self.length or 1.0
        self.stand_in = self._stand_in_for(self.ceiling)

    def _stand_in_for(self, size: float) -> float:
        """Give a cost that outweighs any cycle of costs up to this absolute size.

        A cycle has at most 2 min(n, m) arcs. So if one can take flow off forbidden pairs, it lowers
        the cost, and an optimal plan puts as little mass on those pairs as any plan can.
        """
        return 4 * min(self.n, self.m) * size

    def with_stand_in_above(self, size: float) -> Problem:
        if not self.forbids or size <= self.ceiling:
            return self
        other = copy.copy(self)
        other.stand_in = self._stand_in_for(size)
        return other

    def forbidden_arcs(self, plan: Plan) -> np.ndarray:
        if not self.forbids:
            return super().forbidden_arcs(plan)
        return self.pairs(plan.row, plan.col) == self.stand_in

    def pays_huge_costs(self, plan: Plan) -> bool:
        """Compare the sizes of the costs that the plan pays.

        An arc of cost zero has no size to compare. If no cost is negative, no arc is cheaper, so it
        is left out. Otherwise rounding may have hidden a slightly negative arc that is better. The
        zero then counts as the negative cost nearest to zero, which the solve had to tell from it.
        """
        paid = self.pairs(plan.row, plan.col)
        costs = self._signed_costs
        if costs is not None and paid.any() and not paid.all():
            paid[paid == 0] = costs.max(where=costs < 0, initial=-np.inf)
        return has_huge_costs(paid)
