"""What problems share whose costs the user gives, and in which `inf` forbids a pair."""

import copy

import numpy as np

from ..._common.arrays import Floats
from ..kernels.certificate import has_huge_costs
from ..kernels.plans import Plan
from .base import Problem


class UserCostProblem(Problem):
    #: The cost of a forbidden pair. It is dearer than any cycle of finite costs, so a plan uses as
    #: little of those pairs as it can.
    stand_in: float
    #: All the costs, if some of them are negative.
    _with_gains: Floats | None = None

    def _set_scale(self, least: float, most: float) -> None:
        """Choose the units and the stand-in, from the extremes of the finite costs."""
        size = max(abs(least), abs(most))
        if size > 2.0**900 or 0 < size < 2.0**-500:
            self.length = 2.0**128 if size > 1 else 2.0**-600
        self.ceiling = size / self.length or 1.0
        self.stand_in = 4 * min(self.n, self.m) * self.ceiling

    def with_stand_in_above(self, size: float) -> Problem:
        if not self.forbids or size <= self.ceiling:
            return self
        other = copy.copy(self)
        other.stand_in = 4 * min(self.n, self.m) * size
        return other

    def forbidden_arcs(self, plan: Plan) -> np.ndarray:
        if not self.forbids:
            return super().forbidden_arcs(plan)
        return self.pairs(plan.row, plan.col) == self.stand_in

    def pays_huge_costs(self, plan: Plan) -> bool:
        stakes, costs = self.pairs(plan.row, plan.col), self._with_gains
        if costs is not None and stakes.any() and len(free := np.flatnonzero(stakes == 0)):
            # An arc that costs nothing may forgo a gain, so the smallest gain is at stake.
            stakes[free] = costs.max(where=costs < 0, initial=-np.inf)
        return has_huge_costs(stakes)
