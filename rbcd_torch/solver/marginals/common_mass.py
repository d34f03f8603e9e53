"""Under W1, mass that both sides have at one point stays there, so only the difference is solved.

By the triangle inequality, no plan gains by moving that mass away and bringing other mass in. The
duals are one function f, with `f[i] - f[j] <= distance(i, j)`: u is f, and v is -f.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, concatenated, ids, where
from ..kernels.plans import Plan
from ..kernels.tolerances import DUAL_MARGIN, EQUAL_TOTALS
from ..problem.base import Problem
from ..result import Result, complete_duals

#: The two sides of the difference have equal totals only up to the rounding of the whole mass.
#: Beside a smaller total than this, that rounding would show in the plan's marginals.
_LEAST_DIFFERENCE = 1e-5


class Difference(NamedTuple):
    """`problem` moves the surplus of the rows of `whole` to that of its columns."""

    whole: Problem
    problem: Problem
    #: The share of all mass that has to move, and the share that stays at each point.
    moving: float
    staying: Floats

    def complete_duals(self, _: Problem, result: Result) -> Result:
        """Give the duals of the whole problem. f is the c-transform of the difference's v."""
        best, f = self.problem.nearest(0, ids(self.whole.n), self.problem.live_cols, result.v)
        margin = DUAL_MARGIN * (np.abs(f) + np.abs(result.v[best]))
        gap = result.gap + float(sum(self.whole.shares) @ margin) / self.moving
        return complete_duals(self.whole, result._replace(u=f - margin, v=-f - margin, gap=gap))

    def restore(self, result: Result) -> Result:
        points = where(self.staying)
        moves = result.plan._replace(mass=result.plan.mass * self.moving)
        plan = concatenated([moves, Plan(points, points, self.staying[points])])
        value = result.value * self.moving
        return result._replace(plan=plan, value=value, gap=result.gap * self.moving)


def find_difference(problem: Problem) -> Difference | None:
    """Pose the difference of two sides that share their points, unless that would not help."""
    a, b = problem.shares
    staying = np.minimum(a, b)
    surplus = np.where(np.abs(a - b) > EQUAL_TOTALS * staying, a - b, 0.0)
    supply = np.maximum(surplus, 0)
    demand = np.maximum(-surplus, 0)
    moving = float(supply.sum() + demand.sum()) / 2
    if moving < _LEAST_DIFFERENCE or not staying.any():
        return None
    return Difference(problem, problem.with_weights(supply, demand), moving, staying)
