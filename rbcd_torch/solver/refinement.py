"""From the end of a balanced descent to a result, by way of a finer solve if one is needed.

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
from .kernels.tolerances import DUAL_MARGIN, LEFTOVER_TIGHT, PROVED_GAP
from .problem.base import Problem
from .problem.layout import Layout
from .problem.light import add_plans, fit_to_weights
from .problem.reduced import reduced_costs, reduced_problem
from .request import DEFAULTS
from .result import Result, measure_plan, undo_layout, user_duals
from .starts.cold import cold_start


def solve_cold(problem: Problem, budget: Budget, whole: Problem | None = None) -> Result:
    """Solve a problem from a cold start. It may be a finer part of `whole`."""
    layout = problem.layout(budget)
    basis = cold_start(problem.costs(layout, budget.room), layout.masses, budget, layout.monotone)
    outcome = descend(basis, NoDraws(), DEFAULTS, budget)
    return read_balanced_result(problem, layout, basis, outcome, budget, whole)


def read_balanced_result(
    problem: Problem,
    layout: Layout,
    basis: Basis,
    outcome: Outcome,
    budget: Budget,
    whole: Problem | None = None,
) -> Result:
    """Give the result of a priced descent on `problem`, which may be a finer part of `whole`."""

    def read_basis() -> tuple[Result, float]:
        rough = undo_layout(problem, layout, basis.plan, basis.u, basis.v, outcome)
        return apply_true_weights(problem, layout, rough)

    result, misplaced = read_basis()
    if not outcome.bound.optimal:
        return result
    if problem.pays_huge_costs(result.plan):
        n = basis.costs.n
        potential = basis.tree.potential
        u, v = user_duals(problem, layout, potential[:n], -potential[n:-1])
        finer = _solve_without_huge_costs(problem, result, u, v, budget, whole)
        if finer is not None:
            return finer
    is_loose = not misplaced and not _is_proved(result)
    if whole is not None or (is_loose and problem.has_light_points(layout)):
        # Where light points make up the value, the slack in a heavy point's dual can outweigh it.
        _, col_shares = layout.orient(*(whole or problem).shares)
        heaviest = col_shares[layout.cols.atoms].argmax()
        basis.anchor(int(layout.cols.node_of_atom[heaviest]))
        descend(basis, NoDraws(), DEFAULTS, budget)
        result, misplaced = read_basis()
    return place_light_points(problem, result, misplaced, budget, whole)


def apply_true_weights(problem: Problem, layout: Layout, rough: Result) -> tuple[Result, float]:
    """Fit a result to weights that whole units cannot hold, and give the mass that is misplaced.

    That is all the mass that is left over, unless every arc that carries it is tight.
    """
    if not problem.has_light_points(layout):
        return rough, 0.0
    plan, leftover = fit_to_weights(problem, rough.plan, rough.u, rough.v)
    if leftover is None:
        return measure_plan(problem, plan, rough.u, rough.v, rough.outcome), 0.0
    cost = problem.pairs(leftover.row, leftover.col)
    u = rough.u[leftover.row]
    v = rough.v[leftover.col]
    is_tight = (cost - u - v <= LEFTOVER_TIGHT * (np.abs(cost) + np.abs(u) + np.abs(v))).all()
    is_well_placed = is_tight and not problem.uses_forbidden_pair(leftover)
    misplaced = 0.0 if is_well_placed else float(leftover.mass.sum())
    plan = add_plans(plan, leftover, problem.m)
    return measure_plan(problem, plan, rough.u, rough.v, rough.outcome), misplaced


def place_light_points(
    problem: Problem, result: Result, misplaced: float, budget: Budget, whole: Problem | None = None
) -> Result:
    """Put the misplaced mass where it belongs, by a solve in finer units.

    Without that mass the plan is optimal, so no arc has to change by more than it. The finer
    problem takes a little more than that from each arc, and its duals then hold for the whole.
    """
    if not (misplaced and result.outcome.bound.optimal):
        return result
    row, col, mass = result.plan
    taken = np.minimum(mass, 4 * misplaced)
    a = sums_by(row, taken, problem.n)
    b = sums_by(col, taken, problem.m)
    finer = solve_cold(problem.with_weights(a, b), budget, whole or problem)
    replacement = finer.plan._replace(mass=finer.plan.mass * taken.sum())
    plan = add_plans(Plan(row, col, mass - taken), replacement, problem.m)
    outcome = _joint_outcome(result.outcome, finer.outcome)
    refined = measure_plan(problem, plan, finer.u, finer.v, outcome)
    if _is_proved(refined):
        return refined
    # A light outlier is heavy in the finer problem, where its huge cost blurs the other duals.
    with_first_duals = measure_plan(problem, plan, result.u, result.v, outcome)
    return with_first_duals if _is_proved(with_first_duals) else refined


def _is_proved(result: Result) -> bool:
    return result.gap <= PROVED_GAP * abs(result.value)


def _solve_without_huge_costs(
    problem: Problem, result: Result, u: Floats, v: Floats, budget: Budget, whole: Problem | None
) -> Result | None:
    """Solve again on the costs minus the huge ones among the potentials `u` and `v`.

    That changes no plan's rank, and it cancels the huge costs that must be paid. Returns None if
    it does not, as when a far larger cost has blurred the potentials.
    """
    row, col, _ = result.plan
    costs = problem.pairs(row, col)
    largest = np.abs(costs).max()
    huge_u = np.where(np.abs(u) > largest / HUGE, u, 0.0)
    huge_v = np.where(np.abs(v) > largest / HUGE, v, 0.0)
    if np.abs(reduced_costs(costs, huge_u[row], huge_v[col])).max() > largest / HUGE**0.5:
        return None
    rest = reduced_problem(problem, huge_u, huge_v)
    finer = solve_cold(rest, budget, whole)
    outcome = _joint_outcome(result.outcome, finer.outcome)
    if not finer.outcome.converged:  # The time is up, and the first plan is the better one.
        return result._replace(outcome=outcome)
    u = huge_u + rest.in_user_units(finer.u) - DUAL_MARGIN * np.abs(huge_u)
    v = huge_v + rest.in_user_units(finer.v) - DUAL_MARGIN * np.abs(huge_v)
    return measure_plan(problem, finer.plan, u, v, outcome)


def _joint_outcome(first: Outcome, finer: Outcome) -> Outcome:
    """Report the first descent, unless the finer one was cut short."""
    return first if finer.converged else finer._replace(history=first.history)
