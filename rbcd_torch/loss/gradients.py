"""The first derivatives of `envelope.py`, by a kernel and NumPy, for an ordinary backward pass.

Autograd would take up to twice as long over a small problem or a batch of images. Each function
takes `grad`, the gradient in each problem's loss. W_p has a kink at zero, where zero is taken.
"""

from typing import Any

import numpy as np

from .._common.arrays import Floats, sums_by
from ..solver.kernels.gradient import cost_gradient
from ..solver.kernels.plans import Plan
from .solved import Solved
from .staying import slopes_of


def serve(solved: Solved) -> bool:
    """Tell whether these functions serve. The kernel sees only moves, and so needs a norm."""
    ground = solved.settings.ground
    return solved.settings.metric is None if ground is None else ground.is_norm()


def in_points(solved: Solved, grad: Floats, x: Any, y: Any, side: int) -> Any:
    """Give the gradient in x (side 0) or in y (1). It is the plan against the costs' slopes."""
    settings, distances, (plan, problem, _) = solved.settings, solved.distances(), solved.own_arcs()
    # The loss is the solver's distance to this power.
    p = settings.p
    power = settings.degree if settings.root else p
    rates = grad if power == p else grad * (power / p)
    rates = rates if power == 1 else rates * (distances if power == 2 else distances ** (power - 1))
    if side:
        x, y, plan = y, x, Plan(plan.col, plan.row, plan.mass)
    if x.size == 0 or y.size == 0:
        return np.zeros_like(x)
    dtype, d = x.dtype if x.dtype == y.dtype else np.float64, x.shape[-1]
    own = np.ascontiguousarray(x, dtype).reshape(-1, d)
    other, firsts = np.ascontiguousarray(y, dtype).reshape(-1, d), solved.spans.first_points[side]
    assert settings.ground is not None
    found = cost_gradient(settings.ground, own, other, plan, problem, firsts, rates, distances)
    return found.reshape(x.shape)


def in_costs(solved: Solved, grad: Floats, C: Any) -> Any:
    """Give the gradient in the given costs, which is the plan."""
    out, entries = np.zeros(C.shape, C.dtype), solved.entries()
    slopes = solved.optima.plan.mass * grad.take(solved.optima.problem)
    if solved.spans.size > 1 and not solved.spans.x.any():  # The problems share one matrix.
        entries, repeats = np.unique(entries, return_inverse=True)
        slopes = sums_by(repeats, slopes, len(entries))
    out.reshape(-1)[entries] = slopes
    return out


def in_weights(solved: Solved, grad: Floats, weights: Floats, side: int) -> Floats:
    """Give the gradient in a (side 0) or in b (1), which is the centred duals."""
    settings, weighing = solved.settings, solved.weighing(side, weights)
    rates = grad * solved.values() * (settings.degree / settings.p) if settings.root else grad
    with np.errstate(over="ignore", invalid="ignore"):
        slopes = weighing.centred * (rates / weighing.totals)[weighing.problem]
    return sums_by(weighing.place, slopes, weights.size).reshape(weights.shape)


def under_penalties(solved: Solved, grad: Floats, *weights: Any) -> list[Any]:
    """Give the gradients in a, in b, and in each point's penalty."""
    settings, slopes = solved.settings, slopes_of(solved, *weights)
    if settings.root:
        costs = np.where(solved.optima.costs == 0, 1, solved.optima.costs)
        grad = grad * solved.values() * (settings.degree / settings.p) / costs
    rates, found = grad[slopes.problem], []
    for side, given in enumerate(weights):
        _, place, node = solved.spans.points(side)
        with np.errstate(over="ignore"):
            each = (slopes.in_weights * rates)[node]
        found.append(
            None if given is None else sums_by(place, each, given.size).reshape(given.shape)
        )
    return [*found, slopes.in_penalties * rates]
