"""One solve from end to end: choose the start and the iterate, descend, and collect the result."""

import dataclasses
from typing import Any

import numpy as np

from .._common.arrays import Floats
from .._common.budget import Budget
from . import route
from .descent.basis import Basis
from .descent.loop import Outcome, Units, descend
from .descent.plans import greedy
from .descent.published import DenseEntries, Published, SparseEntries
from .descent.working_sets import NoDraws, WorkingSets
from .options import DEFAULTS, Options
from .problem.base import Problem
from .problem.layout import Layout
from .problem.light import Entries, summed
from .problem.partial import PartialProblem
from .problem.result import Result
from .problem.rounding import read_plan
from .route import Route
from .solution import Solution
from .starts.cold import cold_start
from .starts.given import given_start, stored_start
from .starts.warm import Warm, carry_duals, recognise, remember, resume


def run(
    problem: Problem,
    options: Options,
    budget: Budget,
    warm: Warm | None = None,
    total: float = 1.0,
    record: bool = False,
) -> tuple[Result, Warm | None]:
    """Solve `problem`. `total` is that of the user's weights; `record` keeps a history."""
    budget.limit_time(options.time_limit)
    budget.limit_memory(options.table_memory)
    if problem.forbids:  # A plan can be close to the optimum in the stand-in costs, yet forbidden.
        options = dataclasses.replace(options, rtol=0.0)
    units = None
    if record or options.callback or options.progress:
        units = Units(problem.in_user_units, total)
    if not options.pricing:
        return _run_published(problem, options, budget, total, units), None
    if isinstance(options.init, Solution):
        warm = warm or options.init._warm
    seen = recognise(problem, warm)
    layout, basis = _start(problem, budget, options.init, total, warm, seen)
    basis.backend = options.backend
    rule = WorkingSets(basis.costs.n, basis.costs.m, options, basis)
    outcome = descend(basis, rule, options, budget, units)
    result = collect(problem, layout, basis, outcome, budget)
    result.route = Route(
        basis.start, basis.costs.kind, route.rule(options.method, True, basis.swept)
    )
    return result.checked(), remember(problem, layout, basis, warm, seen)


def run_partial(
    problem: Problem,
    totals: tuple[float, float],
    mass: float,
    options: Options,
    budget: Budget,
    warm: Warm | None = None,
    record: bool = False,
) -> tuple[Result, Warm | None]:
    """Move `mass` between sides that weigh `totals`. The duals end with the reservoirs'."""
    partial = PartialProblem(problem, totals, mass)
    if not (options.init is None or isinstance(options.init, str | Solution)):
        options = dataclasses.replace(options, init=partial.completed(options.init))
    elif isinstance(options.init, Solution) and not options.pricing:
        options = dataclasses.replace(options, init=partial.completed(options.init.plan))
    result, warm = run(partial, options, budget, warm, partial.total, record)
    partial.reduce(result)
    return result, warm


def collect(
    problem: Problem,
    layout: Layout,
    basis: Basis,
    outcome: Outcome,
    budget: Budget,
    whole: Problem | None = None,
) -> Result:
    """The result of a descent on `problem`, which may be a subproblem of `whole`."""
    result = Result(problem, layout, basis.plan, (basis.u, basis.v), outcome)
    if outcome.bound.optimal and (whole is not None or result.is_loose):
        # Where light points make up the value, the slack in a heavy point's dual can outweigh it.
        weights = layout.facing(*(whole or problem).shares)[1][layout.cols.atoms]
        basis.anchor(int(layout.cols.node_of_atom[weights.argmax()]))
        descend(basis, NoDraws(), DEFAULTS, budget)
        result = Result(problem, layout, basis.plan, (basis.u, basis.v), outcome)
    return _refined(result, whole or problem, budget)


def _solved(problem: Problem, budget: Budget, whole: Problem | None = None) -> Result:
    layout, basis = _start(problem, budget)
    outcome = descend(basis, NoDraws(), DEFAULTS, budget)
    return collect(problem, layout, basis, outcome, budget, whole)


def _refined(result: Result, whole: Problem, budget: Budget) -> Result:
    """Put the strays of very light points in their best places, by a solve in finer units.

    Without its strays the plan is optimal, so no arc has to change by more than their mass. The
    subproblem takes a little more than that from each arc, and its duals then hold for the whole.
    """
    if not (result.misplaced and result.outcome.bound.optimal):
        return result
    problem, (row, col, mass) = result.problem, result.plan
    part = np.minimum(mass, 4 * result.misplaced)
    a: Any = np.bincount(row, part, problem.n)
    b: Any = np.bincount(col, part, problem.m)
    finer = _solved(problem.reweighed(a, b), budget, whole)
    moved = finer.plan._replace(mass=finer.plan.mass * part.sum())
    result.adopt(summed(Entries(row, col, mass - part), moved, problem.m), finer)
    if not finer.outcome.converged:
        result.outcome = finer.outcome._replace(history=result.outcome.history)
    return result


def _start(
    problem: Problem,
    budget: Budget,
    init: object = None,
    total: float = 1.0,
    warm: Warm | None = None,
    seen: Floats | None = None,
) -> tuple[Layout, Basis]:
    """The first start that applies: a warm one, then the user's, then the route's."""
    if warm and seen is not None and (resumed := resume(problem, warm, seen, budget)):
        return resumed
    layout = problem.layout(budget)
    costs, basis = problem.costs(layout, budget.room), None
    if warm:
        basis = carry_duals(costs, layout, warm, budget)
    elif isinstance(init, Solution):
        basis = stored_start(problem, layout, costs, init, budget)
    elif init is not None and not (isinstance(init, str) and init == "auto"):
        basis = given_start(problem, layout, costs, init, total, budget)
    return layout, basis or cold_start(costs, layout.masses, budget, layout.monotone)


def _run_published(
    problem: Problem, options: Options, budget: Budget, total: float, units: Units | None
) -> Result:
    layout, init = problem.plain_layout(), options.init
    costs, masses = problem.costs(layout, budget.room), layout.masses
    entries: DenseEntries | SparseEntries
    if init is None or isinstance(init, str):
        entries = DenseEntries(masses)
    else:
        plan = read_plan(init.plan if isinstance(init, Solution) else init, problem, layout, total)
        entries = SparseEntries(greedy(plan.row, plan.col, masses, plan.flow), costs.m)
    # A priced solve supplies the duals, and so the gap. It has no effect on the iterates.
    reference = _solved(problem, budget).checked()
    u, v = reference.duals(feasible_when_empty=False)
    iterate = Published(costs, masses, entries, reference.outcome.bound, options.backend, budget)
    rule = WorkingSets(costs.n, costs.m, options, iterate)
    outcome = descend(iterate, rule, options, budget, units)
    duals = u[layout.rows.atoms], v[layout.cols.atoms]
    result = Result(problem, layout, iterate.plan(), duals, outcome)
    start = "product" if isinstance(entries, DenseEntries) else "given"
    result.route = Route(start, "none", route.rule(options.method, False))
    return _refined(result, problem, budget).checked()
