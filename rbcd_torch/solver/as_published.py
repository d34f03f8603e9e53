"""A balanced solve without pricing: the paper's algorithm, from the paper's start or the user's."""

from .._common.budget import Budget
from . import route_text
from .descent.loop import Units, descend
from .descent.plans import greedy_plan
from .descent.published import DenseEntries, PublishedIterate, SparseEntries
from .descent.working_sets import WorkingSets
from .problem.base import Problem
from .problem.user_plans import read_plan
from .refinement import apply_true_weights, place_light_points, solve_cold
from .request import Options
from .result import Result, check_result, undo_layout
from .solution import Solution


def solve_as_published(
    problem: Problem, options: Options, budget: Budget, total: float, units: Units | None
) -> Result:
    """Solve for a mass of 1. A plan in `options.init` has about the mass `total`."""
    layout = problem.plain_layout()
    costs = problem.costs(layout, budget.room)
    masses = layout.masses
    init = options.init
    entries: DenseEntries | SparseEntries
    if init is None or isinstance(init, str):
        start = "product"
        entries = DenseEntries(masses)
    else:
        start = "given"
        plan = read_plan(init.plan if isinstance(init, Solution) else init, problem, layout, total)
        entries = SparseEntries(greedy_plan(plan.row, plan.col, masses, plan.mass), costs.m)
    # A priced solve supplies the duals, and so the gap. It has no effect on the iterates.
    reference = check_result(problem, solve_cold(problem, budget))
    iterate = PublishedIterate(
        costs, masses, entries, reference.outcome.bound, options.backend, budget
    )
    rule = WorkingSets(costs.n, costs.m, options, iterate)
    outcome = descend(iterate, rule, options, budget, units)
    u = reference.u[layout.rows.atoms]
    v = reference.v[layout.cols.atoms]
    rough = undo_layout(problem, layout, iterate.plan(), u, v, outcome)
    result, misplaced = apply_true_weights(problem, layout, rough)
    result = place_light_points(problem, result, misplaced, budget)
    rule_name = route_text.describe_rule(options.method, priced=False)
    return result._replace(route=route_text.describe(start, "none", rule_name))
