"""Solving a batch: the small problems in one kernel, and each of the others by `run`."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._common.budget import Budget
from .._common.checks import NotFiniteError, check_period
from . import route
from .kernels.small import solve_small
from .options import Options
from .problem.base import Problem
from .problem.cloud import CloudProblem, wrapped
from .problem.matrix import MatrixProblem
from .run import run, run_partial
from .spans import Span, Spans
from .starts.warm import Warm

_NOTHING, _NO_POINTS = np.empty(0), np.empty((0, 1))


class Recipe(NamedTuple):
    """What a loss asks of every problem."""

    p: float
    period: float | list[float] | None
    root: bool  # Whether the value is W_p rather than W_p ** p.
    reduction: str
    nan_policy: str
    options: Options
    mass: float = 1.0


class Arrays:
    """The inputs of a batch, end to end. Without `y`, `x` holds costs."""

    def __init__(self, x: Any, y: Any, a: Any, b: Any, period: Any) -> None:
        self.x = x.reshape(-1) if y is None else _rows(x)
        self.y = None if y is None else _rows(y)
        self.a, self.b = _flat(a), _flat(b)
        self.d = 0 if y is None else x.shape[-1]
        self.fit = y is None or y.shape[-1] == self.d > 0
        self.period = check_period(period, self.d) if period and self.fit else _NOTHING
        self._widened: tuple[Floats, ...] = ()

    def widened(self) -> tuple[Floats, ...]:
        """x, y, a and b as the kernel takes them."""
        if not self._widened:
            x = np.ascontiguousarray(self.x[:, None] if self.y is None else self.x, np.float64)
            y = _NO_POINTS if self.y is None else np.ascontiguousarray(self.y, np.float64)
            if len(self.period):
                with np.errstate(invalid="ignore"):
                    x, y = wrapped(x, self.period), wrapped(y, self.period)
            self._widened = x, y, *(_NOTHING if w is None else w for w in (self.a, self.b))
        return self._widened

    def pose(self, span: Span, recipe: Recipe) -> Problem:
        n, m = span.n, span.m
        a = None if self.a is None else self.a[span.a : span.a + n]
        b = None if self.b is None else self.b[span.b : span.b + m]
        if self.y is None:
            return MatrixProblem(self.x[span.x : span.x + n * m].reshape(n, m), a, b)
        x, y = self.x[span.x : span.x + n], self.y[span.y : span.y + m]
        return CloudProblem(x, y, a, b, recipe.p, recipe.period)


def _rows(points: Any) -> Any:
    return (
        points if points.ndim == 2 else points.reshape(math.prod(points.shape[:2]), points.shape[2])
    )


def _flat(weights: Any) -> Floats | None:
    return None if weights is None else np.ascontiguousarray(weights, np.float64).reshape(-1)


class Plans(NamedTuple):
    ends: Ints  # The problem, the row and the column of each arc.
    mass: Floats


class Batch:
    """Its results. A problem that held NaN, under `nan_policy="propagate"`, has NaN in them all."""

    plans: Plans
    stopped = ""  # Why a problem was left unfinished, if one was.

    def __init__(
        self,
        spans: Spans,
        recipe: Recipe,
        name: Callable[[int], str] | None,
        plans: bool = True,
        duals: bool = False,
    ) -> None:
        """`name` tells an error which problem it is about. Plans and duals are kept on request."""
        self.spans, self.recipe, self._name, self._keeps_plans = spans, recipe, name, plans
        self.values = np.empty(spans.size)
        self.values.fill(math.nan)
        #: In units of `lengths`: each problem's length (or cost) for one of the solver's.
        self.duals = np.full(spans.nodes, math.nan) if duals else _NOTHING
        self.lengths = np.ones(spans.size) if duals else _NOTHING
        #: Which points are padding that is not finite, and so have no dual.
        self.blank = np.zeros(spans.nodes * duals, bool)
        self.warm: dict[int, Warm] = {}

    def solve(
        self,
        arrays: Arrays,
        threads: int,
        warm: dict[int, Warm] | None = None,
        tick: Callable[[int], object] | None = None,
    ) -> None:
        """`warm` holds starts by problem; without it none are kept. `tick` counts what is done."""
        recipe, spans, parts = self.recipe, self.spans, []
        budget = Budget(recipe.options.threads or threads)
        if self._suits_kernel(arrays):
            parts = self._solve_small(arrays, budget, tick)
            if recipe.root and recipe.p != 1:
                self.values **= 1 / recipe.p
        if not parts or math.isnan(self.values[0] if spans.size == 1 else self.values.sum()):
            left = np.flatnonzero(np.isnan(self.values)).tolist()
            if (
                len(left) == 1
                or max(spans.n[left].max(), spans.m[left].max()) < route.THREADED_SIZE
            ):
                parts += [self._solve_one(arrays, k, budget, warm, tick) for k in left]
            else:
                parts += budget.map(
                    lambda k, own: self._solve_one(arrays, k, own, warm, tick), left
                )
        self.plans = (
            parts[0] if len(parts) == 1 else Plans(*map(np.concatenate, zip(*parts, strict=True)))
        )

    def _suits_kernel(self, arrays: Arrays) -> bool:
        """Whether some problem may. Padding makes them smaller than their shapes."""
        (n, m), recipe = self.spans.fewest, self.recipe
        if not (arrays.fit and recipe.options.is_plain and recipe.mass >= route.LEAST_MASS):
            return False
        most, _, longest = limits = route.small_limits(arrays.d)
        if max(n, m) > longest:
            return False
        if n * m <= limits[n == m and arrays.a is None and arrays.b is None]:
            return True
        filled = (np.count_nonzero(w) / w.size for w in (arrays.a, arrays.b) if w is not None)
        return bool(n * m * math.prod(filled) <= most)

    def _solve_small(
        self, arrays: Arrays, budget: Budget, tick: Callable[[int], object] | None
    ) -> list[Plans]:
        spans, (x, y, a, b) = self.spans, arrays.widened()
        settings = arrays.period, self.recipe.p, 1 - self.recipe.mass, _limits(arrays.d)

        def solve(run: tuple[int, int, int], _: Budget) -> Plans:
            first, stop, nodes = run
            room = self._keeps_plans * (nodes + 1)
            ends, mass = np.empty((room, 3), np.int64), np.empty(room)
            outputs = self.values, self.duals, ends, mass
            count = solve_small(x, y, a, b, spans.table, first, stop, *settings, *outputs)
            if tick:
                tick(int(np.count_nonzero(~np.isnan(self.values[first:stop]))))
            return Plans(ends[:count], mass[:count])

        if spans.size == 1:
            return [solve((0, 1, spans.nodes), budget)]
        return budget.map(solve, spans.runs(arrays.d, budget.threads))

    def _solve_one(
        self,
        arrays: Arrays,
        k: int,
        budget: Budget,
        warm: dict[int, Warm] | None,
        tick: Callable[[int], object] | None,
    ) -> Plans:
        recipe, span = self.recipe, Span(*self.spans.table[k].tolist())
        n, m, start = span.n, span.m, warm.get(k) if warm else None
        try:
            problem = arrays.pose(span, recipe)
            if recipe.mass == 1:
                result, start = run(problem, recipe.options, budget, start)
            else:
                result, start = run_partial(
                    problem, (1, 1), recipe.mass, recipe.options, budget, start
                )
        except ValueError as error:
            if not (isinstance(error, NotFiniteError) and recipe.nan_policy == "propagate"):
                if self._name is None:
                    raise
                raise ValueError(f"{error} ({self._name(k)})") from None
            # NaN mass on every point makes every gradient NaN, which is what a scaler looks for.
            arc = np.arange(max(n, m))
            row, col, mass = arc % n, arc % m, np.full(len(arc), math.nan)
        else:
            row, col, mass = result.plan
            if recipe.root:
                self.values[k] = result.value ** (1 / recipe.p) * problem.length
            else:
                self.values[k] = problem.in_user_units(result.value)
            if len(self.duals):
                u, v = result.duals(feasible_when_empty=False)
                self.duals[span.u : span.u + n], self.duals[span.v : span.v + m] = u[:n], v[:m]
                self.lengths[k], blank = problem.length, problem.blank
                self.blank[blank + np.where(blank < n, span.u, span.v - n)] = True
            if not result.outcome.converged:
                self.stopped = result.outcome.message.partition(";")[0]
        if warm is not None and start is not None:
            self.warm[k] = start
        if tick:
            tick(1)
        ends = np.empty((len(row) * self._keeps_plans, 3), np.int64)
        if self._keeps_plans:
            ends[:, 0], ends[:, 1], ends[:, 2] = k, row, col
        return Plans(ends, mass if self._keeps_plans else _NOTHING)


@lru_cache(64)
def _limits(d: int) -> Ints:
    return np.array(route.small_limits(d), np.int64)
