"""The gradient of the plans' costs in the points of one side, and in its weights."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .distances import shortest_gap, size_of_move
from .ground import Ground, cost_of, direction, is_squared, splits_slope, steepness
from .jit import allocating_kernel, kernel, signed, step, unsigned
from .lanes import broadcast
from .plans import Plan


@step
def _slope_factors(ground: Ground, x: Any, y: Any, i: int, j: int, scale: float) -> Any:
    """Give the size of the scaled move, and the factor that turns `direction` into the slope."""
    if is_squared(ground):
        return 0.0, 2.0  # The direction of a square does not read the size.
    size = size_of_move(ground, x, y, i, j, scale)
    sharing_axes = 0.0
    if splits_slope(ground):
        for axis in range(x.shape[1]):
            gap = shortest_gap(ground, np.float64(x[i, axis]) - y[j, axis], axis)
            sharing_axes += abs(direction(ground, gap * scale, size))
    sizes = broadcast(size)
    factor = steepness(ground, sizes, cost_of(ground, sizes))[0]
    return size, factor / max(sharing_axes, 1.0)


@kernel
def _add_slopes(
    ground: Ground,
    x: Any,
    y: Any,
    plan: Plan,
    problem: Ids,
    firsts: Ints,
    rates: Floats,
    lengths: Floats,
    sums: Any,
) -> None:
    """Add each arc's term of `cost_gradient` to `sums`."""
    for arc in range(len(problem)):
        k = problem[arc]
        i = unsigned(firsts[k, 0] + plan.row[arc])
        j = unsigned(firsts[k, 1] + plan.col[arc])
        scale = 1 / lengths[k] if lengths[k] else 0.0
        size, factor = _slope_factors(ground, x, y, signed(i), signed(j), scale)
        factor *= rates[k] * plan.mass[arc]
        # In one loop for both spaces, the vectors of flat space would pay for a torus's division.
        if len(ground.period):
            for axis in range(x.shape[1]):
                gap = shortest_gap(ground, np.float64(x[i, axis]) - y[j, axis], axis)
                sums[i, axis] += factor * direction(ground, gap * scale, size)
        else:
            for axis in range(x.shape[1]):
                gap = np.float64(x[i, axis]) - y[j, axis]
                sums[i, axis] += factor * direction(ground, gap * scale, size)


@allocating_kernel
def slopes_to_partners(ground: Ground, y: Floats, x: Floats, partner: Ids) -> Floats:
    """Give the gradient in each `y[j]` of the cost to `x[partner[j]]`, or zero if there is none."""
    slopes = np.empty(y.shape)
    for j in range(len(y)):
        i = min(signed(partner[j]), len(x) - 1)
        size, factor = _slope_factors(ground, y, x, j, i, 1.0)
        for axis in range(y.shape[1]):
            gap = shortest_gap(ground, y[j, axis] - x[i, axis], axis)
            slopes[j, axis] = factor * direction(ground, gap, size) if i == partner[j] else 0.0
    return slopes


@kernel
def _repeats_point(row: Ids, problem: Ids, firsts: Ints, is_seen: Any) -> bool:
    """Tell whether two arcs start at one point. `is_seen` has a False for each point."""
    for arc in range(len(problem)):
        i = unsigned(firsts[problem[arc], 0] + row[arc])
        if is_seen[i]:
            return True
        is_seen[i] = True
    return False


def cost_gradient(
    ground: Ground,
    x: Any,
    y: Any,
    plan: Plan,
    problem: Ids,
    firsts: Ints,
    rates: Floats,
    lengths: Floats,
) -> Any:
    """Give each point of x the sum over its arcs of rate times mass times the cost's slope.

    `problem` has the problem of each arc. Problem k has its points from `firsts[k]` on in x and y.
    Its rate is the factor on its gradient. Its moves are measured in units of its length, so that
    their powers stay in range, and a length of zero gives no gradient.
    Each sum is made in float64, and then rounded to the dtype of x.
    """
    needs_sums = _repeats_point(plan.row, problem, firsts, np.zeros(len(x), bool))
    sums = np.zeros(x.shape, np.float64 if needs_sums else x.dtype)
    _add_slopes(ground, x, y, plan, problem, firsts, rates, lengths, sums)
    with np.errstate(over="ignore"):
        return sums.astype(x.dtype, copy=False)


@kernel
def add_weight_gradient(
    duals: Floats,
    weights: Floats,
    spans: Ints,
    roots: Floats,
    rates: Floats,
    largest: float,
    is_undefined: Any,
    out: Floats,
) -> None:
    """Add to `out` the gradient in one side's weights, which each problem scales to the total 1.

    It is a problem's duals less their weighted mean, times its rate, over its total weight. Row k
    of `spans` has the places of problem k's first weight and first dual, and its number of points.
    Its duals are first multiplied by `roots[k]` twice, and limited to ±`largest`. Unless
    `is_undefined` is empty, it marks the duals whose points get no gradient.
    """
    for k in range(len(spans)):
        first_weight, first_dual, count = spans[k]
        own_weights = weights[first_weight : first_weight + count]
        own_duals = duals[first_dual : first_dual + count]
        total = mean = 0.0
        for weight in own_weights:
            total += weight
        for i in range(count):
            mean += _scaled_dual(own_duals[i], roots[k], largest) * (own_weights[i] / total)
        rate = rates[k] / total
        for i in range(count):
            if not (len(is_undefined) and is_undefined[first_dual + i]):
                centred = _scaled_dual(own_duals[i], roots[k], largest) - mean
                out[first_weight + i] += centred * rate


@step
def _scaled_dual(dual: float, root: float, largest: float) -> float:
    """Zero stays zero whatever the factor, and NaN stays NaN."""
    scaled = dual * root * root if dual else 0.0
    scaled = largest if scaled > largest else scaled
    return -largest if scaled < -largest else scaled
