"""Points so light that the solver's whole units of mass cannot hold their weights.

The solver rounds them to at least one unit. Its plan is then fitted to the true weights. The weight
that finds no room on the plan's own arcs is *left over*, and goes to a heavy point. That is
feasible, but need not be optimal: `refinement.py` then solves again in finer units.

Each such solve reaches only some 15 orders of magnitude further down. So if no plan is asked for,
the points that are too faint to change a digit of the value are left out.
"""

import numpy as np

from ..._common.arrays import Floats, Ids, concatenated, ends_of, keys_of, take, where
from ..kernels.light import fit_masses
from ..kernels.masses import FAINT, drop_faint
from ..kernels.plans import Plan
from ..kernels.tolerances import MISSED_WEIGHT
from .base import Problem

#: The search for the light points' nearest heavy ones looks at about this many pairs at most.
_SEARCHED_PAIRS = 1 << 22


def without_faint_points(problem: Problem) -> tuple[Problem, float] | None:
    """Give the problem without its faint points, and the most by which that changes its value.

    It gives None if there are none, and for the user's own costs, which may be of any size.
    """
    if problem.points is None or problem.evenness >= FAINT:
        return None
    (a, row_share), (b, col_share) = map(drop_faint, problem.weights)
    return problem.with_weights(a, b), 4 * (row_share + col_share) * problem.ceiling


def fit_to_weights(problem: Problem, plan: Plan, u: Floats, v: Floats) -> tuple[Plan, Plan | None]:
    """Give the plan's arcs under the true weights, and new arcs for any that are left over."""
    n = problem.n
    weights = np.concatenate(problem.shares)  # Column j is node n + j.
    plan = plan._replace(mass=plan.mass.copy())
    leftover, light_count = fit_masses(plan, n, weights)
    fitted_plan = take(plan, plan.mass > 0)
    if light_count == 0:
        return fitted_plan, None
    has_leftover = leftover > 0
    light_rows = where(has_leftover[:n])
    light_cols = where(has_leftover[n:])
    # A point of this weight could take all leftovers, and still meet its weight closely enough.
    enough_weight = leftover[has_leftover].sum() / MISSED_WEIGHT
    heavy_cols = _heavy_points(problem, len(light_rows), weights[n:], enough_weight)
    heavy_rows = _heavy_points(problem, len(light_cols), weights[:n], enough_weight)
    col_of_row, _ = problem.nearest(0, light_rows, heavy_cols, v)
    row_of_col, _ = problem.nearest(1, light_cols, heavy_rows, u)
    row = np.append(light_rows, row_of_col)
    col = np.append(col_of_row, light_cols)
    return fitted_plan, Plan(row, col, leftover[has_leftover])


def _heavy_points(problem: Problem, light_count: int, weights: Floats, enough_weight: float) -> Ids:
    """Find points that can take the leftovers of `light_count` points of the other side.

    A sample of them will do, unless some pairs are forbidden.
    """
    least_weight = min(enough_weight, weights.max() / 2)
    heavy = where((weights > 0) & (weights >= least_weight))
    if problem.forbids:
        return heavy
    return heavy[:: 1 + len(heavy) * light_count // _SEARCHED_PAIRS]


def add_plans(first: Plan, second: Plan, m: int) -> Plan:
    """Give the sum of two plans with m columns. An arc that both have is listed once."""
    row, col, mass = concatenated([first, second])
    keys, position = np.unique(keys_of(row, col, m), return_inverse=True)
    mass = np.bincount(position, mass)
    return take(Plan(*ends_of(keys, m), mass), mass > 0)
