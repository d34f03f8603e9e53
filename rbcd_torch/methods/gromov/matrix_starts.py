"""The plans from which the descent between matrices starts. They are numbered:

0.  The optimal plan between the points' quantiles of distances.
1.  The product plan a bᵀ, and its first step.
2+. As 0, but with one anchor that the number chooses at random.

`are_clouds` marks problems without C under the squared Euclidean distance. They have the starts of
`point_descent.py`, so that a problem has the same ones whether it is solved alone or in a batch.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ints
from ...solver.problem.rounding import round_plan
from .features import Profiles, anchored_features, distance_quantiles
from .matrix_descent import solve_vertices, step_lengths
from .matrix_objective import (
    Evaluated,
    MatrixProblems,
    column_means,
    evaluate_plans,
    mix_plans,
    objective_values,
    product_values,
    row_means,
)
from .minimum import StartPlan, is_product_value

#: The factor on the mean distances beside the quantiles. They show the tails, which those miss.
_MEANS_FACTOR = 0.125


def numbered_start(
    problems: MatrixProblems, number: int, are_clouds: bool
) -> tuple[Evaluated, Any]:
    """Give the plans of one start, and the solver's warm starts for the next step."""
    if number == 1 and not are_clouds:
        return _leave_product_plans(problems, are_clouds)
    return _match_features(problems, are_clouds, has_quantiles=not are_clouds, seed=number or None)


def first_start(
    problems: MatrixProblems, given: Sequence[StartPlan | None], are_clouds: bool
) -> tuple[tuple[Evaluated, Any], list[bool]]:
    """Start each problem from its given plan if that is usable, and otherwise from start 0.

    Beside the start, it tells for each problem whether that is the last call's plan.
    """
    if not any(given):
        return numbered_start(problems, 0, are_clouds), [False] * len(given)
    P = np.array(list(map(_feasible_plan, given, problems.a, problems.b)))
    plans = evaluate_plans(problems, P)
    values = objective_values(problems, plans)
    values_of_products = product_values(problems)
    is_usable = np.array(
        [
            start is not None and start.is_usable(value, product_value)
            for start, value, product_value in zip(given, values, values_of_products, strict=True)
        ]
    )
    solver_starts = given[0].solver_starts if len(given) == 1 and given[0] else None
    is_product = is_usable & is_product_value(values, values_of_products)
    if is_product.any():
        stepped, solver_starts = _leave_product_plans(problems, are_clouds)
        plans = mix_plans(plans, stepped, is_product.astype(np.float64))
    if not is_usable.all():
        cold, solver_starts = numbered_start(problems, 0, are_clouds)
        plans = mix_plans(cold, plans, is_usable.astype(np.float64))
    is_warm = [
        start is not None and not start.is_init and bool(is_used)
        for start, is_used in zip(given, is_usable & ~is_product, strict=True)
    ]
    return (plans, solver_starts), is_warm


def _feasible_plan(start: StartPlan | None, a: Floats, b: Floats) -> Floats:
    """Give a dense plan with the marginals a and b. Without a start, any such plan will do."""
    if start is None:
        return np.outer(a, b)
    P = np.zeros((len(a), len(b)))
    P[start.plan.row, start.plan.col] = start.plan.mass
    return P if start.has_marginals(a, b) else round_plan(P, a, b)


def _leave_product_plans(problems: MatrixProblems, are_clouds: bool) -> tuple[Evaluated, Any]:
    """Take the first step from the product plans, with anchors to break the ties of symmetry.

    Up to terms of one side, the gradient there is the squared distance between the mean distances.
    """
    products = evaluate_plans(problems, problems.a[:, :, None] * problems.b[:, None, :])
    target, solver_starts = _match_features(problems, are_clouds, has_quantiles=False, seed=None)
    return mix_plans(products, target, step_lengths(problems, products, target)), solver_starts


def _match_features(
    problems: MatrixProblems, are_clouds: bool, has_quantiles: bool, seed: int | None
) -> tuple[Evaluated, Any]:
    from scipy.spatial.distance import cdist  # It would slow every import of this package.

    x = _profiles(problems.A, problems.a, problems.is_symmetric, has_quantiles)
    y = _profiles(problems.B, problems.b, problems.is_symmetric, has_quantiles)
    x_features, y_features = anchored_features(x, y, seed, are_clouds)
    costs = np.empty((*problems.a.shape, problems.b.shape[1]))
    for k in range(len(costs)):  # This takes differences, so huge features that agree cancel.
        cdist(x_features[k], y_features[k], "sqeuclidean", out=costs[k])
    if problems.C is not None:
        costs *= problems.alpha
        costs += (1 - problems.alpha) * problems.C
    vertices = solve_vertices(problems, costs)
    return evaluate_plans(problems, vertices.P), vertices.solver_starts


def _profiles(
    matrices: Floats, weights: Floats, is_symmetric: bool, has_quantiles: bool
) -> Profiles:
    if is_symmetric:
        values = 2**0.5 * row_means(matrices, weights)[..., None]
    else:
        values = np.dstack([row_means(matrices, weights), column_means(matrices, weights)])
    if has_quantiles:
        values = np.dstack([_MEANS_FACTOR * values, distance_quantiles(matrices, weights)])

    def anchor_features(anchors: Ints) -> Floats:
        distances = matrices[np.arange(len(matrices)), :, anchors]
        if not has_quantiles:
            return distances[..., None]
        # In a graph, many points are equally far from an anchor. Fewer also agree in their mean
        # distance to all points, if each of those is weighted by its distance to the anchor.
        shares = weights * np.abs(distances)
        totals = shares.sum(1, keepdims=True)
        return np.dstack([distances, row_means(matrices, shares / np.where(totals, totals, 1))])

    return Profiles(weights, values, anchor_features)
