"""What demands share that let mass stay at a penalty. The totals of their weights matter."""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats, ids, where
from .. import route_text
from ..descent.loop import Bound, Outcome
from ..kernels.plans import Plan
from ..kernels.tolerances import SHIFT_MARGIN
from ..problem.base import Problem, in_user_units
from ..request import Options
from ..result import InfeasibleError, Result
from ..solution import Step
from ..spans import Span
from .base import Marginals, Reduction

#: A side that must ship all may exceed the other by this share, as float32 weights do.
_TOLERATED_EXCESS = 1e-6
#: Finite penalties are kept to this, so that sums of them stay finite.
_LARGEST_PENALTY = 2.0**980


@dataclasses.dataclass(frozen=True, eq=False)
class Penalised(Marginals, ABC):
    #: The penalty of each point of the batch, laid out as the duals are.
    penalties: Floats
    #: The user's name for it.
    name: ClassVar[str]
    scales_weights = False

    @classmethod
    def sides_of(cls, value: Any) -> tuple[Any, Any]:
        """Split the user's argument into that of the rows and that of the columns."""
        if isinstance(value, tuple | list) and len(value) == 2:
            return value[0], value[1]
        if isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0:
            raise ValueError(f"{cls.name} must be one number, or a tuple for the two sides")
        return value, value

    @classmethod
    def check(cls, values: Any) -> None:
        """Refuse a bad penalty among those of one side. `for_problem` judges a point's own NaN."""
        least = np.fmin.reduce(values, None, initial=math.inf) if np.ndim(values) else values
        if not least >= 0:
            raise ValueError(f"{cls.name} must be at least 0, or inf, not {least}")

    @classmethod
    def from_argument(cls, value: Any, n: int, m: int) -> Self:
        """Read the user's argument for one problem of n rows and m columns."""
        sides = []
        for side, (given, count) in enumerate(zip(cls.sides_of(value), (n, m), strict=True)):
            values = checks.real_array(cls.name, given)
            cls.check(values)
            if values.ndim:
                checks.check_weight_shape(f"{cls.name}[{side}]", values.shape, count)
            sides.append(np.broadcast_to(values, count))
        return cls(np.concatenate(sides))

    def for_problem(self, span: Span, a: Floats, b: Floats) -> Self:
        """Give the demand on one problem of the batch, whose weights are a and b.

        NaN is refused as the penalty of a point with weight. That of padding counts as zero.
        """
        penalties = self.penalties[span.u : span.v + span.m]
        is_nan = np.isnan(penalties)
        refused = np.flatnonzero(is_nan & (np.append(a, b) > 0))
        if len(refused):
            side = int(refused[0] >= len(a))
            point = refused[0] - side * len(a)
            raise checks.NotFiniteError(
                f"{self.name}[{side}] must be at least 0, but has NaN at [{point}]"
            )
        return dataclasses.replace(self, penalties=np.where(is_nan, 0, penalties))

    def scaled_penalties(self, problem: Problem) -> tuple[Floats, Floats]:
        """Give the rows' and the columns' penalties in the units of the problem's costs."""
        scaled = in_user_units(self.penalties, 1 / problem.length, problem.power)
        scaled = np.where(self.penalties < math.inf, np.minimum(scaled, _LARGEST_PENALTY), math.inf)
        return scaled[: problem.n], scaled[problem.n :]

    def refuse_excess(self, must_ship: float, other_total: float) -> None:
        if must_ship > other_total * (1 + _TOLERATED_EXCESS):
            raise InfeasibleError(
                f"with {self.name}=inf a weight of {must_ship:g} must be shipped, but the other "
                f"side has only {other_total:g}"
            )

    def limit_duals(self, result: Result) -> Result:
        """Lower each dual to at most its point's penalty. Both are in the user's units."""
        n = len(result.u)
        u = np.minimum(result.u, self.penalties[:n])
        v = np.minimum(result.v, self.penalties[n:])
        return result._replace(u=u, v=v)

    def reduce_to_balanced(self, problem: Problem, options: Options) -> Reduction:
        """Pose a problem whose penalties are so high that all mass must move."""
        totals = [float(side.sum()) for side in problem.weights]
        total = min(totals)
        self.refuse_excess(max(totals), total)
        restore = functools.partial(self._restore_balanced, problem, total)
        return Reduction(problem, options, total, restore=restore)

    def _restore_balanced(self, problem: Problem, total: float, result: Result) -> Result:
        # Take the least shift that brings the duals of all points with weight under the penalties.
        row_penalties, col_penalties = self.scaled_penalties(problem)
        lowest = (result.v - col_penalties)[problem.live_cols].max()
        highest = (row_penalties - result.u)[problem.live_rows].min()
        shift = min(max(0.0, lowest), highest)
        margin = SHIFT_MARGIN * abs(shift)
        shifted = result._replace(
            u=result.u + shift - margin, v=result.v - shift - margin, gap=result.gap + 2 * margin
        )
        return self.limit_duals(scale_to_user(problem, shifted, total))

    @abstractmethod
    def resting_duals(self) -> Floats:
        """Give the dual that each point has when it ships nothing."""

    @abstractmethod
    def slopes(self, weights: Floats, shipped: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """Give the value's derivatives in each point's weight, and in its penalty."""

    def solve_at_rest(self, a: Floats, b: Floats, problem: Problem | None) -> Result:
        """Answer a problem in which one side has no weight. `problem` has its costs, if any."""
        weights = np.append(a, b)
        self.refuse_excess(weights[self.penalties == math.inf].sum(), 0.0)
        value = float(weights[weights > 0] @ self.penalties[weights > 0])
        duals = np.where(self.penalties < math.inf, self.resting_duals(), 0.0)
        u, v = np.split(duals, [len(a)])
        # The duals of a side without weight give way, so that no pair is violated.
        if problem is not None and b.any():
            u = np.minimum(u, _largest_duals(problem, 0, where(b), v))
        elif problem is not None:
            v = np.minimum(v, _largest_duals(problem, 1, where(a) if a.any() else ids(len(a)), u))
        history = [Step(0, value, 0.0, 0.0, 0.0, 0)]
        outcome = Outcome(Bound(value, 0.0, True), True, 0, history, "optimal")
        plan = Plan(ids(0), ids(0), np.empty(0))
        way = route_text.describe("nothing moves", "none", "none")
        return Result(plan, value, 0.0, u, v, outcome, way)


def _largest_duals(problem: Problem, side: int, others: Any, other_duals: Floats) -> Floats:
    """Give the largest duals of the rows (side 0) or columns (1) that these `others` allow."""
    points = ids(problem.m if side else problem.n)
    scaled = in_user_units(other_duals, 1 / problem.length, problem.power)
    return problem.in_user_units(problem.nearest(side, points, others, scaled)[1])


def scale_to_user(problem: Problem, result: Result, total: float) -> Result:
    """Turn a result for the mass 1, in the problem's units, into one for `total` in the user's."""
    return result._replace(
        plan=result.plan._replace(mass=result.plan.mass * total),
        value=float(problem.in_user_units(result.value)) * total,
        gap=float(problem.in_user_units(result.gap)) * total,
        u=problem.in_user_units(result.u),
        v=problem.in_user_units(result.v),
    )
