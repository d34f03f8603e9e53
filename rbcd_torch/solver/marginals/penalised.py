"""What demands share that let mass stay at a penalty. The totals of their weights matter."""

import dataclasses
import math
from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats, Ids, ids, where
from ..._common.budget import Budget
from ..descent.loop import Bound, Outcome
from ..kernels.plans import Plan
from ..options import Request
from ..problem.base import Problem, in_user_units
from ..problem.result import InfeasibleError, Result
from ..route import Route
from ..run import Run, run
from ..solution import Step
from ..spans import Span
from ..starts.warm import Warm
from .base import Marginals

#: Totals within this share of each other are equal, but for float64's rounding.
EQUAL = 2.0**-48
#: A side that must ship all may exceed the other by this share, as float32 weights do.
TOLERATED = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Penalised(Marginals):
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
        """Refuse a bad penalty among those of one side. A point's own NaN is left to `weighed`."""
        least = np.fmin.reduce(values, None, initial=math.inf) if np.ndim(values) else values
        if not least >= 0:
            raise ValueError(f"{cls.name} must be at least 0, or inf, not {least}")

    @classmethod
    def from_arrays(cls, value: Any, n: int, m: int) -> Self:
        sides = []
        for k, (given, count) in enumerate(zip(cls.sides_of(value), (n, m), strict=True)):
            cls.check(values := checks.real_array(cls.name, given))
            if values.ndim:
                checks.check_weight_shape(f"{cls.name}[{k}]", values.shape, count)
            sides.append(np.broadcast_to(values, count))
        return cls(np.concatenate(sides))

    def of(self, at: Span) -> Self:
        return dataclasses.replace(self, penalties=self.penalties[at.u : at.v + at.m])

    def weighed(self, a: Floats, b: Floats) -> Self:
        """Refuse NaN as the penalty of a point with weight. That of padding counts as zero."""
        lost = np.isnan(self.penalties)
        for at in np.flatnonzero(lost & (np.append(a, b) > 0))[:1]:
            side, point = (0, at) if at < len(a) else (1, at - len(a))
            raise checks.NotFiniteError(
                f"{self.name}[{side}] must be at least 0, but has NaN at [{point}]"
            )
        return dataclasses.replace(self, penalties=np.where(lost, 0, self.penalties))

    def in_own_units(self, problem: Problem) -> Floats:
        """Give the penalties in the units of the problem's costs. Finite ones stay finite."""
        own = in_user_units(self.penalties, 1 / problem.length, problem.power)
        return np.where(self.penalties < math.inf, np.minimum(own, 2.0**980), math.inf)

    def refuse_excess(self, must_ship: float, room: float) -> None:
        if must_ship > room * (1 + TOLERATED):
            raise InfeasibleError(
                f"with {self.name}=inf a weight of {must_ship:g} must be shipped, but the other "
                f"side has only {room:g}"
            )

    def balanced(
        self, problem: Problem, request: Request, budget: Budget, warm: Warm | None
    ) -> Run:
        """Solve a problem in which everything must move, and give it in the user's units."""
        totals = [float(side.sum()) for side in problem.weights]
        self.refuse_excess(max(totals), total := min(totals))
        done = run(problem, request, budget, warm, total)
        plan, value, gap, u, v, outcome = done.result
        # The least shift that brings the duals of all points with weight down to their penalties.
        row_penalties, col_penalties = np.split(self.in_own_units(problem), [problem.n])
        lowest = (v - col_penalties)[problem.live_cols].max()
        highest = (row_penalties - u)[problem.live_rows].min()
        shift = min(max(0.0, lowest), highest)
        lost = 2.0**-50 * abs(shift)
        u = problem.in_user_units(u + shift - lost)
        v = problem.in_user_units(v - shift - lost)
        value = float(problem.in_user_units(value)) * total
        gap = float(problem.in_user_units(gap + 2 * lost)) * total
        u, v = np.minimum(u, self.penalties[: len(u)]), np.minimum(v, self.penalties[len(u) :])
        return done._replace(
            result=Result(plan._replace(mass=plan.mass * total), value, gap, u, v, outcome)
        )

    @abstractmethod
    def resting_duals(self) -> Floats:
        """Give the dual that each point has when it ships nothing."""

    @abstractmethod
    def slopes(self, weights: Floats, shipped: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """Give the value's derivatives in each point's weight, and in its penalty."""

    def at_rest(self, a: Floats, b: Floats, problem: Problem | None) -> Run:
        """Answer a problem in which one side has no weight. `problem` has its costs, if any."""
        weights, n = np.append(a, b), len(a)
        self.refuse_excess(weights[self.penalties == math.inf].sum(), 0.0)
        value = float(weights[weights > 0] @ self.penalties[weights > 0])
        duals = np.where(self.penalties < math.inf, self.resting_duals(), 0.0)
        if problem is not None:
            side = 0 if b.any() else 1
            own, theirs = (duals[n:], duals[:n]) if side else (duals[:n], duals[n:])
            others: Ids = where(b) if b.any() else where(a) if a.any() else ids(n)
            offered = in_user_units(theirs, 1 / problem.length, problem.power)
            least = problem.nearest(side, ids(len(own)), others, offered)[1]
            np.minimum(own, problem.in_user_units(least), out=own)
        steps = [Step(0, value, 0.0, 0.0, 0.0, 0)]
        outcome = Outcome(Bound(value, 0.0, True), True, 0, steps, "optimal")
        result = Result(
            Plan(ids(0), ids(0), np.empty(0)), value, 0.0, duals[:n], duals[n:], outcome
        )
        return Run(result, Route("nothing moves", "none", "none"), None)
