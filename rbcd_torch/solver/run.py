"""One balanced solve from end to end: choose the start, descend, and collect the result."""

import dataclasses
from typing import NamedTuple

from .._common.arrays import Floats
from .._common.budget import Budget
from . import route
from .descent.basis import Basis
from .descent.loop import Units, descend
from .descent.plans import greedy_plan
from .descent.published import DenseEntries, PublishedIterate, SparseEntries
from .descent.working_sets import WorkingSets
from .options import Options, Request
from .problem.base import Problem
from .problem.layout import Layout
from .problem.result import Result, carried_back, checked, with_all_duals
from .problem.user_plans import read_plan
from .refinement import finished, solve_cold, under_true_weights, with_light_points_placed
from .route import Route
from .solution import Solution
from .starts.cold import cold_start
from .starts.given import given_start, stored_start
from .starts.warm import Warm, carry_duals, recognise, remember, resume


class Run(NamedTuple):
    result: Result
    route: Route
    #: What a similar problem can start from, if that was asked for and is worth keeping.
    start: Warm | None


def run(
    problem: Problem,
    request: Request,
    budget: Budget,
    warm: Warm | None = None,
    total: float = 1.0,
    paid: float = 0.0,
) -> Run:
    """Solve `problem` for a mass of 1.

    The history and `init` are in the user's mass, `total`. The history adds `paid` to each cost.
    """
    options = request.options
    budget = budget.limited(options.time_limit, options.table_memory)
    if problem.forbids:  # A plan can be close to the optimum in the stand-in costs, yet forbidden.
        options = dataclasses.replace(options, rtol=0.0)
    watched = request.history or options.callback or options.progress
    units = Units(problem.in_user_units, total, paid) if watched else None
    if options.pricing:
        result, way, start = _priced(
            problem, options, budget, total, units, warm, request.keeps_starts
        )
    else:
        result, way, start = _published(problem, options, budget, total, units)
    result = checked(problem, result)
    return Run(with_all_duals(problem, result) if request.duals else result, way, start)


def _priced(
    problem: Problem,
    options: Options,
    budget: Budget,
    total: float,
    units: Units | None,
    warm: Warm | None,
    keeps_start: bool,
) -> Run:
    if isinstance(options.init, Solution):
        warm = warm or options.init._warm
    seen = recognise(problem, warm)
    layout, basis = _start(problem, options, budget, total, warm, seen)
    rule = WorkingSets(basis.costs.n, basis.costs.m, options, basis)
    outcome = descend(basis.solved_by(options.backend), rule, options, budget, units)
    result = finished(problem, layout, basis, outcome, budget)
    way = Route(basis.start, basis.costs.kind, route.rule(options.method, True, basis.swept))
    return Run(result, way, remember(problem, layout, basis, warm, seen) if keeps_start else None)


def _start(
    problem: Problem,
    options: Options,
    budget: Budget,
    total: float,
    warm: Warm | None,
    seen: Floats | None,
) -> tuple[Layout, Basis]:
    """Take the first start that applies: a warm one, then the user's, then the route's."""
    if warm and seen is not None and (resumed := resume(problem, warm, seen, budget)):
        return resumed
    layout = problem.layout(budget)
    costs, basis = problem.costs(layout, budget.room), None
    if warm:
        basis = carry_duals(costs, layout, warm, budget)
    elif isinstance(options.init, Solution):
        basis = stored_start(problem, layout, costs, options.init, budget)
    elif options.names_start:
        basis = given_start(problem, layout, costs, options.init, total, budget)
    return layout, basis or cold_start(costs, layout.masses, budget, layout.monotone)


def _published(
    problem: Problem, options: Options, budget: Budget, total: float, units: Units | None
) -> Run:
    layout, init = problem.plain_layout(), options.init
    costs, masses = problem.costs(layout, budget.room), layout.masses
    entries: DenseEntries | SparseEntries
    if init is None or isinstance(init, str):
        entries, start = DenseEntries(masses), "product"
    else:
        plan = read_plan(init.plan if isinstance(init, Solution) else init, problem, layout, total)
        entries = SparseEntries(greedy_plan(plan.row, plan.col, masses, plan.mass), costs.m)
        start = "given"
    # A priced solve supplies the duals, and so the gap. It has no effect on the iterates.
    reference = checked(problem, solve_cold(problem, budget))
    iterate = PublishedIterate(
        costs, masses, entries, reference.outcome.bound, options.backend, budget
    )
    rule = WorkingSets(costs.n, costs.m, options, iterate)
    outcome = descend(iterate, rule, options, budget, units)
    u, v = reference.u[layout.rows.atoms], reference.v[layout.cols.atoms]
    rough = carried_back(problem, layout, iterate.plan(), u, v, outcome)
    result = with_light_points_placed(problem, *under_true_weights(problem, layout, rough), budget)
    return Run(result, Route(start, "none", route.rule(options.method, False)), None)
