"""The first derivatives of `envelope.py`, by a kernel and NumPy, for an ordinary backward pass.

Autograd would take up to twice as long over a small problem or a batch of images. Each function
takes `grad`, the gradient in each problem's loss. W_p has a kink at zero, where zero is taken.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common.arrays import Floats, sums_by
from ...solver.batch_result import BatchResult
from ...solver.kernels.gradient import add_weight_gradient, cost_gradient
from ...solver.kernels.plans import Plan
from ...solver.problem.base import LARGEST_DUAL
from ..reading.inputs import Pattern
from ..settings import Settings
from .indexing import cost_entries
from .staying import first_order_slopes


def can_differentiate(settings: Settings) -> bool:
    """These functions take given costs, or a norm: the kernel sees only moves between points."""
    return settings.metric is None if settings.ground is None else settings.ground.is_norm()


def first_derivatives(
    result: BatchResult,
    pattern: Pattern | None,
    settings: Settings,
    grad: Floats,
    arrays: Sequence[Any],
    is_needed: Sequence[bool],
) -> list[Any]:
    """Give the gradient in each of the `arrays` x, y, a, b and penalties, where it is needed."""
    x, y, a, b, penalties = arrays
    found: list[Any] = [None] * len(arrays)
    if is_needed[0] and y is None:
        found[0] = _in_costs(result, pattern, grad, x)
    elif is_needed[0]:
        found[0] = _in_points(result, settings, grad, x, y, 0)
    if is_needed[1]:
        found[1] = _in_points(result, settings, grad, y, x, 1)
    if penalties is not None and any(is_needed[2:]):
        found[2:] = _under_penalties(result, settings, grad, a, b)
        return [array if needed else None for array, needed in zip(found, is_needed, strict=True)]
    if is_needed[2]:
        found[2] = _in_weights(result, settings, grad, a, 0)
    if is_needed[3]:
        found[3] = _in_weights(result, settings, grad, b, 1)
    return found


def _in_points(
    result: BatchResult,
    settings: Settings,
    grad: Floats,
    points: Any,
    others: Any,
    side: int,
) -> Any:
    """Give the gradient in x (side 0) or in y (side 1): the plan against the costs' slopes."""
    if points.size == 0 or others.size == 0:
        return np.zeros_like(points)
    plan = result.plan
    problem = result.arc_problem
    if side:
        plan = Plan(plan.col, plan.row, plan.mass)
    # The loss is distance ** power. The kernel measures moves in units of the distance, which
    # leaves the factor (power / p) distance ** (power - 1).
    p = settings.p
    power = settings.degree if settings.root else p
    distances = result.distances(p)
    factors = grad if power == p else grad * (power / p)
    if power != 1:
        factors = factors * (distances if power == 2 else distances ** (power - 1))
    dtype = points.dtype if points.dtype == others.dtype else np.float64
    d = points.shape[-1]
    point_rows = np.ascontiguousarray(points, dtype).reshape(-1, d)
    other_rows = np.ascontiguousarray(others, dtype).reshape(-1, d)
    firsts = result.spans.first_points[side]
    ground = settings.ground
    assert ground is not None
    found = cost_gradient(ground, point_rows, other_rows, plan, problem, firsts, factors, distances)
    return found.reshape(points.shape)


def _in_costs(result: BatchResult, pattern: Pattern | None, grad: Floats, C: Any) -> Any:
    """Give the gradient in the given costs, which is the plan."""
    entries = cost_entries(result, pattern)
    slopes = result.plan.mass * grad.take(result.arc_problem)
    if result.spans.size > 1 and not result.spans.x.any():  # The problems share one matrix.
        entries, repeats = np.unique(entries, return_inverse=True)
        slopes = sums_by(repeats, slopes, len(entries))
    out = np.zeros(C.shape, C.dtype)
    out.reshape(-1)[entries] = slopes
    return out


def _in_weights(
    result: BatchResult, settings: Settings, grad: Floats, weights: Floats, side: int
) -> Floats:
    """Give the gradient in a (side 0) or in b (side 1), which is the centred duals."""
    spans = result.spans
    columns = (spans.b, spans.v, spans.m) if side else (spans.a, spans.u, spans.n)
    if settings.root:
        grad = grad * settings.losses(result) * (settings.degree / settings.p)
    with np.errstate(over="ignore"):  # These take the duals to `cost_units`, in two steps.
        roots = (result.lengths / settings.cost_units(result)) ** (settings.p / 2)
    is_undefined = np.zeros(spans.nodes if len(result.undefined) else 0, bool)
    is_undefined[result.undefined] = True
    flat = np.ascontiguousarray(weights).reshape(-1)
    out = np.zeros(len(flat))
    table = np.column_stack(columns)
    add_weight_gradient(result.duals, flat, table, roots, grad, LARGEST_DUAL, is_undefined, out)
    return out.reshape(weights.shape)


def _under_penalties(
    result: BatchResult, settings: Settings, grad: Floats, a: Floats | None, b: Floats | None
) -> list[Any]:
    """Give the gradients in a, in b, and in each point's penalty."""
    slopes = first_order_slopes(result, settings, a, b)
    if settings.root:
        costs = np.where(result.costs == 0, 1, result.costs)
        grad = grad * settings.losses(result) * (settings.degree / settings.p) / costs
    node_grad = grad[slopes.problem]
    with np.errstate(over="ignore"):
        by_node = slopes.in_weights * node_grad

    def in_weights(side: int, weights: Floats | None) -> Floats | None:
        if weights is None:
            return None
        _, place, node = result.spans.points(side)
        return sums_by(place, by_node[node], weights.size).reshape(weights.shape)

    return [in_weights(0, a), in_weights(1, b), slopes.in_penalties * node_grad]
