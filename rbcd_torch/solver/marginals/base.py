"""The exact marginals, and what the driver asks of any demand on the marginals."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from ..._common.arrays import Floats
from ..._common.budget import Budget
from ..descent.basis import Basis
from ..descent.loop import Outcome
from ..kernels.small import Shipment
from ..problem.base import Problem
from ..problem.layout import Layout
from ..refinement import read_balanced_result
from ..request import Options
from ..result import Result, complete_duals
from ..solution import Solution
from ..starts.cold import cold_start
from ..starts.user_plan import start_from_plan, start_from_solution
from ..starts.warm import Warm, for_driver, resume
from .common_mass import find_difference

_SHIP_ALL = Shipment(1.0, 1.0, 1.0)


def _balanced_start(
    reduction: "Reduction", budget: Budget, warm: Warm | None, sketch: Floats | None
) -> tuple[Layout, Basis]:
    """Take the first start that applies: a warm one, then the user's, then a cold one."""
    problem = reduction.problem
    options = reduction.options
    if warm and sketch is not None:
        resumed = resume(problem, warm, sketch, budget)
        if resumed:
            return resumed
    layout = problem.layout(budget)
    costs = problem.costs(layout, budget.room)
    basis = None
    if isinstance(options.init, Solution) and not warm:
        basis = start_from_solution(problem, layout, costs, options.init, budget)
    elif options.names_start and not warm:
        basis = start_from_plan(problem, layout, costs, options.init, reduction.total, budget)
    return layout, basis or cold_start(costs, layout.masses, budget, layout.monotone)


class Reduction(NamedTuple):
    """A problem of mass 1 that the driver can solve, and that answers the user's problem.

    It is balanced, unless it brings a `start` and a `read_result` of its own.
    """

    problem: Problem
    #: The user's options, with any plan in `init` fitted to `problem`.
    options: Options
    #: The mass 1 stands for this much of the user's.
    total: float
    #: The user's value is that of `problem` plus this, whatever the plan.
    constant: float = 0.0
    #: It turns the result of `problem` into that of the user's problem.
    restore: Callable[[Result], Result] = lambda result: result
    #: It makes the first iterate. It gets any warm start, and the problem's sketch in that.
    start: Callable[[Any, Budget, Warm | None, Floats | None], tuple[Layout, Basis]] = (
        _balanced_start
    )
    #: It reads the result off the last iterate.
    read_result: Callable[[Problem, Layout, Any, Outcome, Budget], Result] = read_balanced_result
    #: It gives duals to the points without weight, if duals are asked for.
    complete_duals: Callable[[Problem, Result], Result] = complete_duals


@dataclasses.dataclass(frozen=True, eq=False)
class Marginals:
    """Every point ships exactly its weight. Each subclass is another demand."""

    #: A mass of 1 in a result stands for this much of the user's.
    unit: float = dataclasses.field(default=1.0, kw_only=True)
    #: Whether each side's weights are scaled to a fixed total. If not, results are in the user's
    #: units, and a side may have no weight at all.
    scales_weights: ClassVar[bool] = True
    #: The separate nodes that hold what stays: one for each side, or one that takes any amount.
    dummies: ClassVar[int] = 0

    def reduce(self, problem: Problem, options: Options) -> Reduction:
        """Pose what the driver is to solve, so that the plan between these points meets this."""
        # A plan to start from is one of the whole problem: the paper's, the user's, or that of a
        # solution that has lost its warm start.
        has_warm_start = isinstance(options.init, Solution) and for_driver(options.init._warm)
        is_plan_given = options.names_start and not has_warm_start
        may_cancel = options.pricing and not is_plan_given and problem.is_metric_on_shared_points
        difference = find_difference(problem) if may_cancel else None
        if difference is None:
            return Reduction(problem, options, self.unit)
        return Reduction(
            difference.problem,
            options,
            self.unit * difference.moving,
            restore=difference.restore,
            complete_duals=difference.complete_duals,
        )

    def shipment(self) -> Shipment | None:
        """Give the masses that the small-problem kernel is to move, or None if it cannot solve."""
        return _SHIP_ALL


EXACT = Marginals()
