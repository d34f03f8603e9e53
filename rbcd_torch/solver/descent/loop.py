"""The one descent loop: bound the gap, draw a working set, solve the subproblem on it."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ..._common.budget import Budget
from ..request import Options
from ..solution import Step
from .working_sets import Draw


class Bound(NamedTuple):
    """The optimum lies between `cost - gap` and `cost`."""

    cost: float
    gap: float
    optimal: bool
    stalled: bool = False  # Whether rounding allows no further progress.


class Iterate(Protocol):
    """An iterate is a feasible point. Its variables are numbered by keys: `i * m + j` in a plan."""

    def bound(self) -> Bound: ...

    def improve(self, draw: Draw) -> None:
        """Solve the subproblems on working sets that hold the draw."""

    def health(self) -> tuple[float, int]:
        """Give the feasibility error, and the number of nonzeros."""


class Rule(Protocol):
    def draw(self) -> Draw: ...


class Units(NamedTuple):
    """These convert from the solver's units to the user's."""

    cost: Callable[[float], float]
    mass: float
    #: Every plan pays this much on top of its cost.
    constant: float = 0.0


class Outcome(NamedTuple):
    bound: Bound  # This is in the solver's units.
    converged: bool
    iterations: int
    history: list[Step]
    message: str


def descend(
    iterate: Iterate, rule: Rule, options: Options, budget: Budget, units: Units | None = None
) -> Outcome:
    """Run until the gap closes or a limit is reached. A history is kept if `units` are given."""
    began = time.perf_counter()
    history: list[Step] = []
    iteration = 0
    with _progress_bar(options) as bar:
        while True:
            bound = iterate.bound()
            is_stopped = False
            if units is not None:
                step = _record_step(iterate, bound, iteration, units, began)
                history.append(step)
                is_stopped = bool(options.callback and options.callback(step))
                if bar is not None:
                    bar.set_postfix(cost=f"{step.cost:.6g}", gap=f"{step.gap:.1e}", refresh=False)
                    bar.update(iteration - bar.n)
            least_size_of_optimum = max(bound.cost - bound.gap, -bound.cost, 0)
            is_close = bool(options.rtol) and bound.gap <= options.rtol * least_size_of_optimum
            if bound.optimal:
                message = "optimal"
            elif is_close:
                message = "within rtol of the optimum"
            elif bound.stalled:
                message = "stalled at the limit of float64; rescale the problem"
            elif is_stopped:
                message = "stopped by the callback"
            elif iteration >= options.iteration_limit:
                message = "reached max_iter; raise it, or start again from this solution"
            elif budget.expired():
                message = "reached time_limit; raise it, or start again from this solution"
            else:
                iterate.improve(rule.draw())
                iteration += 1
                continue
            return Outcome(bound, bool(bound.optimal or is_close), iteration, history, message)


def _record_step(
    iterate: Iterate, bound: Bound, iteration: int, units: Units, began: float
) -> Step:
    error, nonzeros = iterate.health()
    cost = float(units.cost(bound.cost)) * units.mass + units.constant
    gap = float(units.cost(bound.gap)) * units.mass
    return Step(iteration, cost, gap, time.perf_counter() - began, error * units.mass, nonzeros)


def _progress_bar(options: Options) -> Any:
    """Give a context that holds the bar, or None if none is to be shown."""
    if not options.progress:
        return contextlib.nullcontext()
    from tqdm import tqdm

    limit = options.iteration_limit
    return tqdm(total=limit if limit < math.inf else None, desc=options.method)
