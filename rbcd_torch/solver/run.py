"""One solve from end to end: choose the start and the iterate, descend, and collect the result."""

import dataclasses

from .basis import Basis, basic_plan, plant
from .budget import Budget
from .descent import Units, descend
from .options import DEFAULTS, Options
from .plans import cancel_cycles, greedy, in_parts, product_parts
from .problem import Layout, Problem
from .published import DenseEntries, Published, SparseEntries
from .result import Result
from .rounding import read_plan
from .solution import Solution
from .starts import cold_start, sorted_start
from .warm import Warm, carry_duals, remember, resume
from .working_sets import NoDraws, WorkingSets


def run(
    problem: Problem,
    options: Options,
    budget: Budget,
    warm: Warm | None = None,
    mass: float = 1.0,
    record: bool = False,
) -> tuple[Result, Warm | None]:
    """Solve `problem`. `mass` is the total of the user's weights; `record` keeps a history."""
    budget.limit_time(options.time_limit)
    if problem.forbids:  # A plan can be close to the optimum in the stand-in costs, yet forbidden.
        options = dataclasses.replace(options, rtol=0.0)
    units = None
    if record or options.callback or options.progress:
        units = Units(problem.in_user_units, mass)
    if not options.pricing:
        return _run_published(problem, options, budget, mass, units), None
    init = options.init
    if isinstance(init, Solution):
        layout, basis = _own_start(problem, warm := warm or init._warm, budget)
    elif warm is not None or init is None or _is(init, "auto"):
        layout, basis = _own_start(problem, warm, budget)
    else:
        layout, basis = _given_start(problem, init, budget, mass)
    basis.backend = options.backend
    rule = WorkingSets(basis.costs.n, basis.costs.m, options, basis)
    outcome = descend(basis, rule, options, budget, units)
    result = Result(problem, layout, basis.costs, basis.plan, (basis.u, basis.v), outcome)
    return result, remember(problem, layout, basis, warm)


def _is(init: object, name: str) -> bool:
    return isinstance(init, str) and init == name


def _own_start(problem: Problem, warm: Warm | None, budget: Budget) -> tuple[Layout, Basis]:
    if warm is not None and (resumed := resume(problem, warm, budget)) is not None:
        return resumed
    layout = problem.layout(budget)
    costs = problem.costs(layout)
    if layout.monotone:
        return layout, sorted_start(costs, layout.masses, budget)
    carried = None if warm is None else carry_duals(costs, layout, warm, budget)
    return layout, carried or cold_start(costs, layout.masses, budget)


def _given_start(
    problem: Problem, init: object, budget: Budget, mass: float
) -> tuple[Layout, Basis]:
    layout = problem.layout(budget)
    costs, masses = problem.costs(layout), layout.masses
    if _is(init, "product"):
        parts = product_parts(masses)
    else:
        parts = in_parts(read_plan(init, problem, layout, mass))
    plan = basic_plan(cancel_cycles(parts, costs, budget), costs, masses)
    return layout, Basis(costs, masses, plant(costs, plan), None, budget)


def _run_published(
    problem: Problem, options: Options, budget: Budget, mass: float, units: Units | None
) -> Result:
    layout, init = problem.plain_layout(), options.init
    costs, masses = problem.costs(layout), layout.masses
    entries: DenseEntries | SparseEntries
    if init is None or isinstance(init, str):
        entries = DenseEntries(masses)
    else:
        plan = read_plan(init.plan if isinstance(init, Solution) else init, problem, layout, mass)
        entries = SparseEntries(greedy(plan.row, plan.col, masses, plan.flow), costs.m)
    # A priced solve supplies the duals, and so the gap. It has no effect on the iterates.
    priced_layout, basis = _own_start(problem, None, budget)
    outcome = descend(basis, NoDraws(), DEFAULTS, budget)
    reference = Result(problem, priced_layout, basis.costs, basis.plan, (basis.u, basis.v), outcome)
    u, v = reference.duals(feasible_when_empty=False)
    iterate = Published(costs, masses, entries, outcome.bound, options.backend, budget)
    rule = WorkingSets(costs.n, costs.m, options, iterate)
    outcome = descend(iterate, rule, options, budget, units)
    duals = u[layout.rows.atoms], v[layout.cols.atoms]
    return Result(problem, layout, costs, iterate.plan(), duals, outcome)
