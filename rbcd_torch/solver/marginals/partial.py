"""Partial transport: a given mass moves, and no point ships more than its weight.

It is a balanced problem with a dummy on each side, which holds what does not move.
"""

import dataclasses
import math

import numpy as np

from ..._common.budget import Budget
from .. import route
from ..costs.dummies import DummyPenalties
from ..kernels.plans import weighted_sum
from ..kernels.small import Shipment
from ..options import Options, Request
from ..problem.base import Problem
from ..problem.result import Result
from ..problem.with_dummies import DummyProblem
from ..run import Run, run
from ..solution import Solution
from ..starts.warm import Warm
from .base import Marginals


@dataclasses.dataclass(frozen=True)
class Partial(Marginals):
    """The two sides' weights are scaled to `totals`, and neither of those is less than `mass`."""

    totals: tuple[float, float]
    mass: float
    dummies = 2

    def solve(self, problem: Problem, request: Request, budget: Budget, warm: Warm | None) -> Run:
        # No point can ship more than all. Beside its whole weight, a tiny mass would be lost.
        a, b = (
            np.minimum(shares * total, 2 * self.mass)
            for shares, total in zip(problem.shares, self.totals, strict=True)
        )
        a_kept, b_kept = (self._kept(math.fsum([*side.tolist(), -self.mass])) for side in (a, b))
        # The corner costs more than another unit of mass could ever gain.
        free = DummyPenalties(np.zeros(problem.n), np.zeros(problem.m), 2 * problem.ceiling)
        balanced = DummyProblem(problem, np.append(a, b_kept), np.append(b, a_kept), free)
        total = self.mass + a_kept + b_kept
        request = request._replace(options=with_dummies(request.options, balanced))
        done = run(balanced, request, budget, warm, total)
        return done._replace(result=self._real_part(balanced, done.result, total))

    def _kept(self, excess: float) -> float:
        """Take an excess that is only the rounding of the weights for none."""
        return excess if excess > 2.0**-48 * self.mass else 0.0

    def _real_part(self, balanced: DummyProblem, result: Result, total: float) -> Result:
        """Drop the dummies, and scale the plan to the user's mass."""
        plan, value, gap = balanced.real_part(result.plan), result.value, result.gap
        # The dummies take up the weights' rounding. In a stopped run they may trade flow too.
        plan = plan._replace(mass=plan.mass * (self.mass / plan.mass.sum()))
        if math.isfinite(value):
            floor = (value - gap) * total
            value = weighted_sum(plan.mass, balanced.real.pairs(plan.row, plan.col))
            gap = gap * total if result.outcome.bound.optimal else max(value - floor, 0.0)
        return Result(plan, value, gap, result.u[:-1], result.v[:-1], result.outcome)

    def shipment(self) -> Shipment | None:
        if not route.is_small_shipment(self.mass, max(self.totals)):
            return None
        a_total, b_total = (self.mass + self._kept(total - self.mass) for total in self.totals)
        return Shipment(a_total, b_total, self.mass)


def with_dummies(options: Options, balanced: DummyProblem) -> Options:
    """Complete a plan that the user has given as the start. A priced solve resumes a solution."""
    init = options.init
    if init is None or isinstance(init, str) or (isinstance(init, Solution) and options.pricing):
        return options
    plan = init.plan if isinstance(init, Solution) else init
    return dataclasses.replace(options, init=balanced.complete_plan(plan))
