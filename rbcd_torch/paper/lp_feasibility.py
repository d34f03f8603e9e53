"""Making a point of a general LP feasible, by iterative refinement.

HiGHS is given the point's residual, scaled up to 1, and finds a correction for it. That repeats
until every row holds. From x = 0, it finds the first feasible point.
"""

import numpy as np

from .._common.arrays import Floats
from .._common.budget import Budget
from ..solver.descent.highs import (
    LARGEST_BOUND,
    SMALLEST_ENTRY,
    Status,
    failure_of,
    run_highs,
    solution_of,
)
from .lp_scaling import ROW_TOLERANCE, ScaledLP, largest_violation, row_sizes

_MAX_CORRECTIONS = 8
#: Rounding makes the residuals of dependent rows contradict each other. So a correction is tried
#: with each of these slacks in turn, as shares of the rows' sizes.
_ROW_SLACKS = (0.0, 1e-14, ROW_TOLERANCE / 2)
_INFEASIBLE_OR_BADLY_SCALED = "the LP is infeasible, or too badly scaled to meet A @ x == b"


def feasible_start(lp: ScaledLP, x0: Floats | None, budget: Budget) -> Floats:
    """Give a feasible point in the scaled variables, from the user's `x0` if there is one."""
    x = np.zeros_like(lp.c) if x0 is None else x0 / lp.col_scale
    return restore_feasibility(lp, x, np.zeros_like(lp.b), np.zeros_like(lp.c), budget)[0]


def restore_feasibility(
    lp: ScaledLP, x: Floats, y: Floats, costs: Floats, budget: Budget
) -> tuple[Floats, Floats]:
    """Correct x until every row holds, by the changes that are cheapest under `costs`.

    The duals of those corrections are added to y. The results are the new x and y.
    """
    for _ in range(_MAX_CORRECTIONS):
        violation = largest_violation(lp.A, x, lp.b)
        if violation == 0:
            return x, y
        delta_x, delta_y = _find_correction(lp, x, violation, costs, budget)
        x = np.maximum(x + delta_x, 0)
        y = y + delta_y
    raise ValueError(_INFEASIBLE_OR_BADLY_SCALED)


def _find_correction(
    lp: ScaledLP, x: Floats, x_unit: float, costs: Floats, budget: Budget
) -> tuple[Floats, Floats]:
    """Find the cheapest `delta_x >= -x` with `A @ delta_x == b - A @ x`, and its duals.

    `x_unit` is the size of that residual, and HiGHS works in multiples of it.
    """
    residual = (lp.b - lp.A @ x) / x_unit
    sizes = row_sizes(lp.A, x, lp.b) / x_unit
    # A variable that is far from zero is left free, which only relaxes the subproblem. That stays
    # bounded because free variables cost nothing, and no cost is negative.
    is_free = x > LARGEST_BOUND * x_unit
    lower = np.where(is_free, -np.inf, -x / x_unit)
    costs = np.where(is_free, 0.0, np.maximum(costs, 0))
    cost_unit = costs.max() or 1.0
    statuses = []
    for slack in _ROW_SLACKS:
        highs = run_highs(costs / cost_unit, lp.A, residual, budget, lower, slack * sizes)
        status = highs.getModelStatus()
        if status == Status.kTimeLimit:
            raise TimeoutError("no feasible point was found within time_limit; pass one as x0")
        if status == Status.kOptimal:
            delta_x, delta_y = solution_of(highs)
            return x_unit * delta_x, cost_unit * delta_y
        statuses.append(status)
    if Status.kInfeasible not in statuses:
        raise failure_of(highs)
    # HiGHS's verdict is certain only if it saw the whole matrix, and holds under the widest slack.
    entries = np.abs(lp.A.data)
    drops_entries = entries.min(where=entries > 0, initial=1) <= SMALLEST_ENTRY
    if drops_entries or statuses[-1] != Status.kInfeasible:
        raise ValueError(_INFEASIBLE_OR_BADLY_SCALED)
    raise ValueError("the LP is infeasible: no x >= 0 has A @ x == b")
