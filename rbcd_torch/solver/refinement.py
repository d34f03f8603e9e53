"""From the end of a descent to a result, by way of a finer solve where one cannot resolve all.

Two things can escape a descent. Its masses are whole units, which cannot hold very light points.
And its pricing is in float64, which loses the small costs beside a huge one that must be paid. Both
are cured by iterative refinement: take away what is settled, and solve for the rest.
"""

import numpy as np

from .._common.arrays import Floats, sums_by
from .._common.budget import Budget
from .descent.basis import Basis
from .descent.loop import Outcome, descend
from .descent.working_sets import NoDraws
from .kernels.certificate import HUGE
from .kernels.plans import Plan
from .options import DEFAULTS
from .problem.base import Problem
from .problem.layout import Layout
from .problem.light import add_plans, fit_to_weights
from .problem.reduced import reduced_costs, reduced_problem
from .problem.result import Result, carried_back, measured, user_duals
from .starts.cold import cold_start

#: An arc is tight if its reduced cost is within this share of its cost and its duals.
_TIGHT = 2.0**-40


def solve_cold(problem: Problem, budget: Budget, whole: Problem | None = None) -> Result:
    """Solve a problem from a cold start. It may be a finer part of `whole`."""
    layout = problem.layout(budget)
    basis = cold_start(problem.costs(layout, budget.room), layout.masses, budget, layout.monotone)
    outcome = descend(basis, NoDraws(), DEFAULTS, budget)
    return finished(problem, layout, basis, outcome, budget, whole)


def finished(
    problem: Problem,
    layout: Layout,
    basis: Basis,
    outcome: Outcome,
    budget: Budget,
    whole: Problem | None = None,
) -> Result:
    """Give the result of a priced descent on `problem`, which may be a finer part of `whole`."""

    def read_off() -> tuple[Result, float]:
        rough = carried_back(problem, layout, basis.plan, basis.u, basis.v, outcome)
        return under_true_weights(problem, layout, rough)

    result, misplaced = read_off()
    if not outcome.bound.optimal:
        return result
    if problem.pays_huge_costs(result.plan):
        n, potential = basis.costs.n, basis.tree.potential
        shifts = user_duals(problem, layout, potential[:n], -potential[n:-1])
        if (finer := _without_huge_costs(problem, result, *shifts, budget, whole)) is not None:
            return finer
    loose = not misplaced and result.gap > 1e-10 * abs(result.value)
    if whole is not None or (loose and problem.has_light_points(layout)):
        # Where light points make up the value, the slack in a heavy point's dual can outweigh it.
        weights = layout.orient(*(whole or problem).shares)[1][layout.cols.atoms]
        basis.anchor(int(layout.cols.node_of_atom[weights.argmax()]))
        descend(basis, NoDraws(), DEFAULTS, budget)
        result, misplaced = read_off()
    return with_light_points_placed(problem, result, misplaced, budget, whole)


def under_true_weights(problem: Problem, layout: Layout, rough: Result) -> tuple[Result, float]:
    """Fit a result to weights that whole units cannot hold, and give the mass that is misplaced.

    That is all the mass that is left over, unless every arc that carries it is tight.
    """
    if not problem.has_light_points(layout):
        return rough, 0.0
    plan, left = fit_to_weights(problem, rough.plan, rough.u, rough.v)
    cost, u, v = problem.pairs(left.row, left.col), rough.u[left.row], rough.v[left.col]
    tight = (cost - u - v <= _TIGHT * (np.abs(cost) + np.abs(u) + np.abs(v))).all()
    misplaced = 0.0 if tight and not problem.uses_forbidden_pair(left) else float(left.mass.sum())
    plan = add_plans(plan, left, problem.m)
    return measured(problem, plan, rough.u, rough.v, rough.outcome), misplaced


def with_light_points_placed(
    problem: Problem, result: Result, misplaced: float, budget: Budget, whole: Problem | None = None
) -> Result:
    """Put the misplaced mass where it belongs, by a solve in finer units.

    Without that mass the plan is optimal, so no arc has to change by more than it. The finer
    problem takes a little more than that from each arc, and its duals then hold for the whole.
    """
    if not (misplaced and result.outcome.bound.optimal):
        return result
    row, col, mass = result.plan
    part = np.minimum(mass, 4 * misplaced)
    a, b = sums_by(row, part, problem.n), sums_by(col, part, problem.m)
    finer = solve_cold(problem.with_weights(a, b), budget, whole or problem)
    moved = finer.plan._replace(mass=finer.plan.mass * part.sum())
    plan = add_plans(Plan(row, col, mass - part), moved, problem.m)
    return measured(problem, plan, finer.u, finer.v, _ended(result.outcome, finer.outcome))


def _without_huge_costs(
    problem: Problem, result: Result, u: Floats, v: Floats, budget: Budget, whole: Problem | None
) -> Result | None:
    """Solve again on the costs less the huge ones among the potentials `u` and `v`.

    That changes no plan's rank, and it cancels the huge costs that must be paid. Returns None if
    it does not, as when a far larger cost has blurred the potentials.
    """
    row, col, _ = result.plan
    largest = np.abs(paid := problem.pairs(row, col)).max()
    u, v = (np.where(np.abs(duals) > largest / HUGE, duals, 0.0) for duals in (u, v))
    if np.abs(reduced_costs(paid, u[row], v[col])).max() > largest / HUGE**0.5:
        return None
    rest = reduced_problem(problem, u, v)
    finer = solve_cold(rest, budget, whole)
    u, v = (
        shift + rest.in_user_units(duals) - 2.0**-46 * np.abs(shift)
        for shift, duals in ((u, finer.u), (v, finer.v))
    )
    outcome = _ended(result.outcome, finer.outcome)
    if not finer.outcome.converged:  # The time is up, and the first plan is the better one.
        return result._replace(outcome=outcome)
    return measured(problem, finer.plan, u, v, outcome)


def _ended(first: Outcome, finer: Outcome) -> Outcome:
    """Report the first descent, unless the finer one was cut short."""
    return first if finer.converged else finer._replace(history=first.history)
