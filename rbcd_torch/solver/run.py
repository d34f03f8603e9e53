"""One solve from end to end: choose the start and the iterate, descend, and collect the result."""

import dataclasses
from typing import Any

import numpy as np

from .basis import Basis, basic_plan, plant
from .budget import Budget
from .descent import Outcome, Units, descend
from .kernels.jit import Floats
from .light import Entries, summed
from .options import DEFAULTS, Options
from .plans import cancel_cycles, greedy, in_parts, product_parts
from .problem import Layout, Problem
from .published import DenseEntries, Published, SparseEntries
from .result import Result
from .rounding import read_plan
from .solution import Solution
from .starts import cold_start, sorted_start
from .warm import Warm, carry_duals, recognise, remember, resume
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
        warm = warm or init._warm
        init = None
    seen = recognise(problem, warm)
    if warm is not None or init is None or _is(init, "auto"):
        layout, basis = _own_start(problem, budget, warm, seen)
    else:
        layout, basis = _given_start(problem, init, budget, mass)
    basis.backend = options.backend
    rule = WorkingSets(basis.costs.n, basis.costs.m, options, basis)
    outcome = descend(basis, rule, options, budget, units)
    result = collect(problem, layout, basis, outcome, budget)
    return result.checked(), remember(problem, layout, basis, warm, seen)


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
    layout, basis = _own_start(problem, budget)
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


def _is(init: object, name: str) -> bool:
    return isinstance(init, str) and init == name


def _own_start(
    problem: Problem, budget: Budget, warm: Warm | None = None, seen: Floats | None = None
) -> tuple[Layout, Basis]:
    if warm and seen is not None and (resumed := resume(problem, warm, seen, budget)):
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
    reference = _solved(problem, budget).checked()
    u, v = reference.duals(feasible_when_empty=False)
    iterate = Published(costs, masses, entries, reference.outcome.bound, options.backend, budget)
    rule = WorkingSets(costs.n, costs.m, options, iterate)
    outcome = descend(iterate, rule, options, budget, units)
    duals = u[layout.rows.atoms], v[layout.cols.atoms]
    result = Result(problem, layout, iterate.plan(), duals, outcome)
    return _refined(result, problem, budget).checked()
