"""The descent between two clouds under the squared Euclidean distance, without any matrix.

`point_objective.py` defines E, s, t and M. E is concave in the plan, so a full step is best. Up to
terms of one side, its gradient is -4 (s[i] t[j] + 4 x[i] M y[j]). So each step is W2 between the
*lifted* points (4 x M, s) and (y, t).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._common.arrays import Floats
from ...solver.batch import Batch, solve_batch
from ...solver.ground.euclidean import SQUARED
from ...solver.kernels.plans import Plan
from ...solver.marginals.base import EXACT
from ...solver.request import Request
from ...solver.sources import PointSource
from ...solver.spans import single
from .features import Profiles, anchored_features
from .minimum import LEAST_GAIN, TILT, Minimum, StartPlan, fixed_normals, is_product_value
from .point_objective import (
    CentredCloud,
    PointValue,
    evaluate_plan,
    one_sided_gradient,
    product_value,
)

#: Computed from differences, E errs by less than this share of the root of E (Σ A² + Σ B²).
_VALUE_ROUNDING = 1e-14


class _Lifted(NamedTuple):
    """Two clouds for which `unit * sources[i] · targets[j]` is s[i] t[j] + 4 x[i] M y[j]."""

    sources: Floats
    targets: Floats
    unit: float


def descend_points(
    x: CentredCloud,
    y: CentredCloud,
    number: int,
    given: StartPlan | None,
    max_iter: int,
    wants_duals: bool,
) -> Minimum:
    """Descend from the `given` plan if that is usable, and otherwise from the numbered start."""
    given_start = _given_start(x, y, given)
    is_warm = given is not None and not given.is_init and given_start is not None
    plan, value, solver_starts = given_start or _numbered_start(x, y, number)
    value_of_product = product_value(x, y)
    squares = x.squares + y.squares
    u = np.zeros(len(x.weights))
    v = np.zeros(len(y.weights))
    if _VALUE_ROUNDING**2 * squares >= value.E:  # It is zero, but for rounding.
        return Minimum(plan, value.E, u, v, True, True, value_of_product, solver_starts, is_warm)

    # The tilt of M, for each unit of E.
    tilt = fixed_normals(value.M.size, 0).reshape(value.M.shape)
    tilt = tilt * (TILT * math.sqrt(x.variance) * math.sqrt(y.variance) / (squares or 1))
    for _ in range(max_iter):
        lifted = _lift(x, y, value.M + min(value.E, squares) * tilt)
        results = _solve_w2(lifted.sources, lifted.targets, x, y, solver_starts, wants_duals)
        solver_starts = results.warm_starts
        new_value = evaluate_plan(x, y, results.plan)
        rounding = _VALUE_ROUNDING * math.sqrt(squares) * math.sqrt(new_value.E)
        is_settled = LEAST_GAIN * new_value.E + rounding >= value.E - new_value.E
        if is_settled:
            break
        plan = results.plan
        value = new_value

    if wants_duals and value.E > 0:  # At zero, no change of the weights can lower the value.
        # |p - q|² is |p|² + |q|² - 2 p·q, which turns W2's duals into those of the gradient.
        duals = results.duals * np.square(results.lengths)
        u = 2 * lifted.unit * (duals[: len(u)] - np.square(lifted.sources).sum(1))
        v = 2 * lifted.unit * (duals[len(u) :] - np.square(lifted.targets).sum(1))
        u += one_sided_gradient(x, y, plan.row, plan.col, plan.mass)
        v += one_sided_gradient(y, x, plan.col, plan.row, plan.mass)
    return Minimum(
        plan,
        value.E,
        u,
        v,
        is_settled,
        value.is_cancelled,
        value_of_product,
        solver_starts,
        is_warm,
    )


def _given_start(
    x: CentredCloud, y: CentredCloud, given: StartPlan | None
) -> tuple[Plan, PointValue, Any] | None:
    """Give the plan, its value and the solver's warm starts, or None if the plan is of no use."""
    if given is None:
        return None
    value = evaluate_plan(x, y, given.plan)
    value_of_product = product_value(x, y)
    if not given.is_usable(value.E, value_of_product):
        return None
    if is_product_value(value.E, value_of_product):  # Start 0 is the step from the product plan.
        return None
    if not given.has_marginals(x.weights, y.weights):
        value = value._replace(E=math.inf)  # Its moments give the first step, which must be taken.
    return given.plan, value, given.solver_starts


def _numbered_start(x: CentredCloud, y: CentredCloud, number: int) -> tuple[Plan, PointValue, Any]:
    """Match the points by their mean distances, which is the step from the product plan.

    Each start after the first adds an anchor that its number chooses at random.
    """
    seed = number or None
    sources, targets = anchored_features(_profiles(x), _profiles(y), seed, are_clouds=True)
    results = _solve_w2(sources[0], targets[0], x, y, None, False)
    return results.plan, evaluate_plan(x, y, results.plan), results.warm_starts


def _profiles(cloud: CentredCloud) -> Profiles:
    """Give the profiles that `matrix_starts.py` would, as a batch of one problem."""
    points = cloud.points
    mean_distances = cloud.excess + 2 * cloud.variance
    return Profiles(
        cloud.weights[None],
        2**0.5 * mean_distances[None, :, None],
        lambda anchor: np.square(points - points[anchor]).sum(1)[None, :, None],
    )


def _solve_w2(
    sources: Floats,
    targets: Floats,
    x: CentredCloud,
    y: CentredCloud,
    solver_starts: Any,
    wants_duals: bool,
) -> Any:
    """Solve between two clouds that have the weights of x and y."""
    spans = single(len(sources), len(targets))
    batch = Batch(PointSource(sources, targets, SQUARED), x.weights, y.weights, spans, EXACT)
    request = Request(duals=wants_duals, keeps_starts=True)
    return solve_batch(batch, request, torch.get_num_threads(), solver_starts)


def _lift(x: CentredCloud, y: CentredCloud, M: Floats) -> _Lifted:
    """Multiply M into the cloud of more dimensions, so that the lifted clouds have the fewer."""
    if y.points.shape[1] <= x.points.shape[1]:
        sources = np.column_stack([x.points @ (4 * M), x.excess])
        targets = np.column_stack([y.points, y.excess])
    else:
        sources = np.column_stack([x.points, x.excess])
        targets = np.column_stack([y.points @ (4 * M.T), y.excess])
    # Stretching an axis in one cloud and shrinking it in the other keeps all products. The solver
    # is fastest if both clouds have the same spread on each axis.
    source_spread = np.sqrt(x.weights @ sources**2)
    target_spread = np.sqrt(y.weights @ targets**2)
    unit = float((source_spread * target_spread).max()) or 1.0
    spread = np.sqrt(source_spread * target_spread / unit)
    sources *= spread / np.where(source_spread, source_spread, 1)
    targets *= spread / np.where(target_spread, target_spread, 1)
    return _Lifted(sources, targets, unit)
