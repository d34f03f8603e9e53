"""One call of a loss, as seen from NumPy: a batch of problems, and their plans and duals."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints, concatenated
from .._common.budget import Budget
from .._common.checks import NotFiniteError
from ..solver import route
from ..solver.options import Options
from ..solver.problem.base import Problem
from ..solver.problem.cloud import CloudProblem
from ..solver.problem.matrix import MatrixProblem
from ..solver.problem.result import Result
from ..solver.run import run
from ..solver.starts.warm import Warm


class Recipe(NamedTuple):
    p: float
    period: float | list[float] | None
    root: bool  # Whether the value is W_p rather than W_p ** p.
    reduction: str
    nan_policy: str
    options: Options


class BatchPlan(NamedTuple):
    problem: Ints
    row: Ints
    col: Ints
    mass: Floats


class Job:
    """A problem that held NaN, under `nan_policy="propagate"`, has None for its result."""

    results: list[Result | None]
    plan: BatchPlan
    n: int
    m: int
    values: Floats
    in_order = False  # Whether there is one problem, and arc i is the only one of row i.

    def __init__(self, recipe: Recipe, size: int | None, warm: list[Warm | None]) -> None:
        self.recipe, self.batched, self.size = recipe, size is not None, size or 1
        self.warm: list[Warm | None] = warm if len(warm) == self.size else [None] * self.size

    def solve(self, x: Any, y: Any, a: Any, b: Any, threads: int) -> Floats:
        """Solve every problem, and return their values."""
        self.n, self.m = x.shape[-2:] if y is None else (x.shape[-2], y.shape[-2])

        def solve_one(at: int, budget: Budget) -> tuple[Result | None, Warm | None]:
            try:
                problem = self._pose(
                    _pick(x, 3, at), _pick(y, 3, at), _pick(a, 2, at), _pick(b, 2, at)
                )
                return run(problem, self.recipe.options, budget, self.warm[at])
            except ValueError as error:
                if isinstance(error, NotFiniteError) and self.recipe.nan_policy == "propagate":
                    return None, self.warm[at]
                if self.batched:
                    raise ValueError(f"{error} (problem {at} of the batch)") from None
                raise

        budget = Budget(self.recipe.options.threads or threads)
        if self.size == 1 or max(self.n, self.m) < route.THREADED_SIZE:
            solved = [solve_one(at, budget) for at in range(self.size)]
        else:
            solved = budget.map(solve_one, range(self.size))
        self.results, self.warm = [result for result, _ in solved], [warm for _, warm in solved]
        plans = [self._plan_of(at, result) for at, result in enumerate(self.results)]
        self.plan = concatenated(plans)
        self.values = np.array([self._value_of(result) for result in self.results])
        return np.array(self.values if self.batched else self.values[0])

    def _pose(self, x: Any, y: Any, a: Any, b: Any) -> Problem:
        if y is None:
            return MatrixProblem(x, a, b)
        return CloudProblem(x, y, a, b, self.recipe.p, self.recipe.period)

    def _plan_of(self, at: int, result: Result | None) -> BatchPlan:
        if result is not None:
            ordered = result.by_rows() if self.size == 1 else None
            self.in_order = ordered is not None
            return BatchPlan(np.full(len(result.plan.row), at), *(ordered or result.plan))
        # NaN mass on every point makes every gradient NaN, which is what a scaler looks for.
        arc = np.arange(max(self.n, self.m))
        return BatchPlan(
            np.full(len(arc), at), arc % self.n, arc % self.m, np.full(len(arc), math.nan)
        )

    def _value_of(self, result: Result | None) -> float:
        if result is None:
            return math.nan
        if self.recipe.root:
            return result.value ** (1 / self.recipe.p) * result.problem.length
        return float(result.problem.in_user_units(result.value))

    def lengths(self) -> Floats:
        """For each problem, the user's length (or cost) for one of the solver's."""
        return np.array([result.problem.length if result else 1.0 for result in self.results])

    def duals(self) -> Floats:
        """Each problem's u and then its v, in the solver's units."""
        duals = np.full((self.size, self.n + self.m), math.nan)
        for out, result in zip(duals, self.results, strict=True):
            if result is not None:
                out[: self.n], out[self.n :] = result.duals(feasible_when_empty=False)
        return duals

    def blanks(self) -> Any:
        """Laid out like `duals`: which points are padding that is not finite, and so have none."""
        blank = np.zeros((self.size, self.n + self.m), bool)
        for out, result in zip(blank, self.results, strict=True):
            if result is not None:
                out[result.problem.blank] = True
        return blank


def _pick(array: Any, batched_ndim: int, at: int) -> Any:
    return array if array is None or array.ndim < batched_ndim else array[at % len(array)]
