"""The solve of one problem, under any demand on its marginals.

The marginals reduce the problem to one that the descent takes, and supply its start. The driver
sets the budget, descends, checks the result, and leaves a warm start for the next solve.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import TypeVar

from .._common.budget import Budget
from . import route_text
from .as_published import solve_as_published
from .descent.loop import Units, descend
from .descent.working_sets import WorkingSets
from .kernels.tolerances import EPSILON
from .marginals.base import Marginals, Reduction
from .problem.base import Problem
from .problem.light import without_faint_points
from .request import Options, Request
from .result import Result, check_result
from .solution import Solution
from .starts.warm import Warm, for_driver, make_warm_start, sketch_in_old_layout

_Value = TypeVar("_Value")


def solve_problem(
    problem: Problem,
    marginals: Marginals,
    request: Request,
    budget: Budget,
    warm: Warm | None = None,
) -> Result:
    if not request.plans and type(marginals) is Marginals and request.options.is_plain:
        trimmed = without_faint_points(problem)
        if trimmed is not None:
            heavier, error = trimmed
            result = _reduce_and_solve(heavier, marginals, request, budget, warm)
            if error <= EPSILON * abs(result.value):
                return result
    return _reduce_and_solve(problem, marginals, request, budget, warm)


def _reduce_and_solve(
    problem: Problem, marginals: Marginals, request: Request, budget: Budget, warm: Warm | None
) -> Result:
    reduction = marginals.reduce(problem, request.options)
    options = reduction.options
    budget = budget.limited(options.time_limit)
    if reduction.problem.forbids:
        # A plan can be close to the optimum in the stand-in costs, yet forbidden.
        options = dataclasses.replace(options, rtol=0.0)
    units = None
    if request.history or options.callback or options.progress:
        units = Units(reduction.problem.in_user_units, reduction.total, reduction.constant)
    if options.pricing:
        result = _solve_with_pricing(reduction, options, budget, units, warm, request.keeps_starts)
    else:
        result = solve_as_published(reduction.problem, options, budget, reduction.total, units)
    result = check_result(reduction.problem, result)
    if request.duals:
        result = reduction.complete_duals(reduction.problem, result)
    length = problem.length if marginals.scales_weights else 1.0
    return reduction.restore(result)._replace(length=length, undefined=problem.undefined)


def within_memory(solve: Callable[[Budget], _Value], budget: Budget) -> _Value:
    """Solve, and do so again without a table of costs if the memory runs out."""
    with contextlib.suppress(MemoryError):  # Leaving this block frees the first try's arrays.
        return solve(budget)
    return solve(budget._replace(room=0))


def _solve_with_pricing(
    reduction: Reduction,
    options: Options,
    budget: Budget,
    units: Units | None,
    warm: Warm | None,
    keeps_start: bool,
) -> Result:
    problem = reduction.problem
    if warm is None and isinstance(options.init, Solution):
        warm = for_driver(options.init._warm)
    sketch = sketch_in_old_layout(problem, warm)
    layout, basis = reduction.start(reduction, budget, warm, sketch)
    basis.backend = options.backend
    rule = WorkingSets(basis.costs.n, basis.costs.m, options, basis)
    outcome = descend(basis, rule, options, budget, units)
    result = reduction.read_result(problem, layout, basis, outcome, budget)
    rule_name = route_text.describe_rule(options.method, priced=True, swept=basis.swept)
    return result._replace(
        route=route_text.describe(basis.start, basis.costs.kind, rule_name),
        warm=make_warm_start(problem, layout, basis, warm, sketch) if keeps_start else None,
        started_warm=basis.started_warm,
    )
