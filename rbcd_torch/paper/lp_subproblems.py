"""Solving a general LP on a working set of its variables, exactly or inexactly.

Here `c`, `A` and `x` hold only the working set's columns. The subproblem is to minimise `c @ z`
over `A @ z == A @ x, z >= 0`, so that all other variables stay as they are.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._common.arrays import Floats, Ints
from .._common.budget import Budget
from ..solver.descent.highs import (
    LARGEST_BOUND,
    LARGEST_COST,
    Status,
    failure_of,
    run_highs,
    solution_of,
)
from .lp_scaling import ScaledLP, largest_violation

_PRIMAL_SIMPLEX = {"simplex_strategy": 4}
#: A ray descends if its cost is below minus this share of its terms, which is beyond rounding.
_RAY_DESCENT = 1e-14
#: An interior point's duals are feasible if no reduced cost is below minus this share of its cost.
_INTERIOR_DUAL_TOLERANCE = 1e-12
#: The limit on the interior-point method's iterations rises in steps of this size.
_INTERIOR_STRIDE = 2
#: A subproblem that needs this many of those iterations is solved exactly.
_MAX_INTERIOR_ITERATIONS = 40


def solve_exactly(
    lp: ScaledLP, keys: Ints, x: Floats, reduced: Floats, budget: Budget
) -> tuple[Floats, Floats] | None:
    """Give the best z, and the change of the duals y. `reduced` is `c - A.T @ y`.

    The reduced costs have the same minimisers as c, and HiGHS resolves them ever more finely as
    they shrink. The result is None if x is already optimal, or if time has run out.
    """
    # At an optimum, no reduced cost is negative, and none is positive where x is.
    violation = max(-reduced.min(), reduced.max(where=x > 0, initial=0))
    if violation == 0:
        return None
    A = lp.A[:, keys]
    largest_x = x.max() or 1.0
    median_x = float(np.median(x[x > 0])) if x.any() else 1.0
    typical_x = max(median_x, largest_x / LARGEST_BOUND)
    # The first units resolve the most. In the later ones, more of the rounding in x and in the
    # reduced costs falls below HiGHS's tolerances.
    attempts: list[tuple[float, float, dict[str, Any]]] = [
        (typical_x, violation, {}),
        (largest_x, violation, {}),
        (largest_x, violation, _PRIMAL_SIMPLEX),
        (largest_x, np.abs(reduced).max(), {}),
    ]
    for x_unit, cost_unit, settings in attempts:
        costs = np.minimum(reduced, LARGEST_COST * cost_unit) / cost_unit
        highs = run_highs(costs, A, A @ x / x_unit, budget, **settings)
        status = highs.getModelStatus()
        if status == Status.kTimeLimit:
            return None
        if status == Status.kOptimal:
            z, delta_y = solution_of(highs)
            return x_unit * np.maximum(z, 0), cost_unit * delta_y
        if _has_descending_ray(lp.c[keys], A, costs, budget):
            raise ValueError("the LP is unbounded: c @ x falls without limit over the feasible x")
    raise failure_of(highs)


def _has_descending_ray(c: Floats, A: Any, scaled_costs: Floats, budget: Budget) -> bool:
    """Tell whether some d >= 0 has `A @ d == 0` and `c @ d < 0`, which proves an LP unbounded.

    HiGHS searches among the d that sum to 1, under `scaled_costs`. Their rounding can make a ray
    seem to descend, so c itself checks it.
    """
    with_sum = scipy.sparse.csc_array(scipy.sparse.vstack([A, np.ones((1, len(c)))]))
    zeros = np.zeros(A.shape[0])
    highs = run_highs(scaled_costs, with_sum, np.append(zeros, 1), budget)
    if highs.getModelStatus() != Status.kOptimal:
        return False
    d = np.maximum(solution_of(highs)[0], 0)
    descends = c @ d < -_RAY_DESCENT * (np.abs(c) @ d)
    return bool(descends) and largest_violation(A, d, zeros) == 0


class InteriorPoint(NamedTuple):
    """An inexact solution, its duals, and the limit on iterations under which it was found."""

    z: Floats
    y: Floats
    iterations: int


def solve_inexactly(
    lp: ScaledLP,
    keys: Ints,
    x: Floats,
    epsilon: float,
    epsilon_hat: float,
    last_iterations: int,
    budget: Budget,
) -> InteriorPoint | None:
    """Find a z with `‖A (z - x)‖ <= ε̂` and `c @ (z - x) <= (1 - ε) min(b @ y - c @ x, 0)`.

    With feasible duals y, `b @ y` is a lower bound on the subproblem's optimum, so z then makes at
    least 1 - ε of the best descent. The interior-point method runs with ever more iterations, from
    just below the `last_iterations` that the last subproblem took. The result is None if that
    fails.
    """
    c = lp.c[keys]
    A = lp.A[:, keys]
    b = A @ x
    cost_unit = np.abs(c).max() or 1.0
    x_unit = x.max() or 1.0
    fewest = max(last_iterations - _INTERIOR_STRIDE, _INTERIOR_STRIDE)
    for iterations in range(fewest, _MAX_INTERIOR_ITERATIONS, _INTERIOR_STRIDE):
        settings = {"solver": "ipm", "run_crossover": "off", "ipm_iteration_limit": iterations}
        highs = run_highs(c / cost_unit, A, b / x_unit, budget, None, 0.0, **settings)
        solution = highs.getSolution()
        if not (solution.value_valid and solution.dual_valid):
            break
        z = x_unit * np.maximum(solution.col_value, 0)
        y = cost_unit * np.array(solution.row_dual)
        has_feasible_duals = (c - A.T @ y >= -_INTERIOR_DUAL_TOLERANCE * np.abs(c)).all()
        is_nearly_feasible = lp.user_norm(A @ z - b) <= epsilon_hat
        descends_enough = c @ (z - x) <= (1 - epsilon) * min(b @ y - c @ x, 0)
        if has_feasible_duals and is_nearly_feasible and descends_enough:
            return InteriorPoint(z, y, iterations)
        if highs.getModelStatus() != Status.kIterationLimit:
            break
    return None
