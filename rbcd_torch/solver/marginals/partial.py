"""Partial transport: a given mass moves, and no point ships more than its weight.

It is a balanced problem with a dummy on each side, which holds what does not move.
"""

import dataclasses
import functools
import math

import numpy as np

from ..._common.arrays import Floats
from .. import route
from ..costs.dummies import DummyPenalties
from ..kernels.plans import weighted_sum
from ..kernels.small import Shipment
from ..kernels.tolerances import EQUAL_TOTALS
from ..problem.base import Problem
from ..problem.with_dummies import DummyProblem
from ..request import Options
from ..result import Result
from ..solution import Solution
from .base import Marginals, Reduction


@dataclasses.dataclass(frozen=True, eq=False)
class Partial(Marginals):
    """The two sides' weights are scaled to `totals`, and neither of those is less than `mass`."""

    totals: tuple[float, float]
    mass: float
    dummies = 2

    def reduce(self, problem: Problem, options: Options) -> Reduction:
        row_shares, col_shares = problem.shares
        # No point can ship more than `mass`. Beside its whole weight, a tiny mass would be lost.
        a = np.minimum(row_shares * self.totals[0], 2 * self.mass)
        b = np.minimum(col_shares * self.totals[1], 2 * self.mass)
        a_stays = self._staying_mass(a)
        b_stays = self._staying_mass(b)
        # Staying is free. The arc between the dummies costs more than a unit of mass could gain.
        penalties = DummyPenalties(np.zeros(problem.n), np.zeros(problem.m), 2 * problem.ceiling)
        balanced = DummyProblem(problem, np.append(a, b_stays), np.append(b, a_stays), penalties)
        total = self.mass + a_stays + b_stays
        restore = functools.partial(self._drop_dummies, balanced, total)
        return Reduction(balanced, add_dummies_to_init(options, balanced), total, restore=restore)

    def _staying_mass(self, weights: Floats) -> float:
        return self._unless_rounding(math.fsum([*weights.tolist(), -self.mass]))

    def _unless_rounding(self, excess: float) -> float:
        """Give zero for an excess over `mass` that is only the rounding of the weights."""
        return excess if excess > EQUAL_TOTALS * self.mass else 0.0

    def _drop_dummies(self, balanced: DummyProblem, total: float, result: Result) -> Result:
        plan = balanced.real_part(result.plan)
        # The dummies take up the weights' rounding. In a stopped run they may trade flow too.
        plan = plan._replace(mass=plan.mass * (self.mass / plan.mass.sum()))
        result = result._replace(plan=plan, u=result.u[:-1], v=result.v[:-1])
        if not math.isfinite(result.value):
            return result
        value = weighted_sum(plan.mass, balanced.real.pairs(plan.row, plan.col))
        if result.outcome.bound.optimal:
            return result._replace(value=value, gap=result.gap * total)
        lower_bound = (result.value - result.gap) * total
        return result._replace(value=value, gap=max(value - lower_bound, 0.0))

    def shipment(self) -> Shipment | None:
        if not route.is_small_shipment(self.mass, max(self.totals)):
            return None
        a_total = self.mass + self._unless_rounding(self.totals[0] - self.mass)
        b_total = self.mass + self._unless_rounding(self.totals[1] - self.mass)
        return Shipment(a_total, b_total, self.mass)


def add_dummies_to_init(options: Options, balanced: DummyProblem) -> Options:
    """Complete a plan that the user has given as the start. A priced solve resumes a solution."""
    init = options.init
    if init is None or isinstance(init, str) or (isinstance(init, Solution) and options.pricing):
        return options
    plan = init.plan if isinstance(init, Solution) else init
    return dataclasses.replace(options, init=balanced.complete_plan(plan))
