"""The one descent loop: bound the gap, draw a working set, solve the subproblem on it."""

import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..._common.budget import Budget
from ..options import Options
from ..solution import Step
from .working_sets import Draw


class Bound(NamedTuple):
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
    paid: float = 0.0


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
    began, history, iteration, bar = time.perf_counter(), [], 0, None
    if options.progress:
        from tqdm import tqdm

        limit = options.iteration_limit
        bar = tqdm(total=limit if limit < float("inf") else None, desc=options.method)
    try:
        while True:
            cost, gap, optimal, stalled = bound = iterate.bound()
            stopped = False
            if units is not None:
                error, nonzeros = iterate.health()
                paid, excess = (float(units.cost(value)) * units.mass for value in (cost, gap))
                seconds = time.perf_counter() - began
                step = Step(
                    iteration, paid + units.paid, excess, seconds, error * units.mass, nonzeros
                )
                history.append(step)
                stopped = bool(options.callback and options.callback(step))
                if bar is not None:
                    bar.set_postfix(cost=f"{step.cost:.6g}", gap=f"{step.gap:.1e}", refresh=False)
                    bar.update(iteration - bar.n)
            # The optimum lies between `cost - gap` and `cost`.
            close = bool(options.rtol) and gap <= options.rtol * max(cost - gap, -cost, 0)
            if optimal or close:
                message = "optimal" if optimal else "within rtol of the optimum"
            elif stalled:
                message = "stalled at the limit of float64; rescale the problem"
            elif stopped:
                message = "stopped by the callback"
            elif iteration >= options.iteration_limit:
                message = "reached max_iter; raise it, or start again from this solution"
            elif budget.expired():
                message = "reached time_limit; raise it, or start again from this solution"
            else:
                iterate.improve(rule.draw())
                iteration += 1
                continue
            return Outcome(bound, bool(optimal or close), iteration, history, message)
    finally:
        if bar is not None:
            bar.close()
