"""The gradient of the plans' costs in the points of one side."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .distances import short_way, size_of_move
from .ground import Ground, cost_of, direction, is_squared, splits_slope, steepness
from .jit import kernel, signed, step, unsigned
from .lanes import filled
from .plans import Plan


@step
def _slope_factors(ground: Ground, x: Any, y: Any, i: int, j: int, scale: float) -> Any:
    """Give the size of the scaled move, and the cost's steepness there."""
    if is_squared(ground):
        return 0.0, 2.0
    size, shares = size_of_move(ground, x, y, i, j, scale), 0.0
    for axis in range(x.shape[1] if splits_slope(ground) else 0):
        gap = short_way(ground, np.float64(x[i, axis]) - y[j, axis], axis)
        shares += abs(direction(ground, gap * scale, size))
    return size, steepness(ground, filled(size), cost_of(ground, filled(size)))[0] / max(
        shares, 1.0
    )


@kernel
def _write_gradient(
    ground: Ground,
    x: Any,
    y: Any,
    plan: Plan,
    problem: Ids,
    firsts: Ints,
    rates: Floats,
    lengths: Floats,
    links: Ints,
    sums: Floats,
    out: Any,
) -> None:
    """Go through the arcs row by row. `links` and `sums` are work space."""
    (n, d), periodic = x.shape, len(ground.period) > 0
    first, following = links[:n], links[n:]
    for i in range(n):
        first[i] = -1
    for arc in range(len(problem)):
        own = unsigned(firsts[problem[arc], 0] + plan.row[arc])
        following[arc], first[own] = first[own], arc
    for i in range(n):
        link = first[i]
        for axis in range(d if link < 0 else 0):
            out[i, axis] = 0.0
        while link >= 0:
            arc = unsigned(link)
            k, begun = problem[arc], link != first[i]
            j, link = unsigned(firsts[k, 1] + plan.col[arc]), following[arc]
            scale = 1 / lengths[k] if lengths[k] else 0.0
            size, factor = _slope_factors(ground, x, y, i, signed(j), scale)
            factor *= rates[k] * plan.mass[arc]
            for axis in range(unsigned(d)):
                gap = np.float64(x[unsigned(i), axis]) - y[j, axis]
                gap = short_way(ground, gap, signed(axis)) if periodic else gap
                total = factor * direction(ground, gap * scale, size) + (sums[axis] if begun else 0)
                sums[axis], out[unsigned(i), axis] = total, total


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

    Problem k has its points from `firsts[k]` on in x and y, its rate, and a length in which its
    moves are measured, so that their powers stay in range. A length of zero gives no gradient.
    Each sum is made in float64, and then rounded to the dtype of x.
    """
    links, sums, out = (
        np.empty(len(x) + len(problem), np.int64),
        np.empty(x.shape[1]),
        np.empty_like(x),
    )
    _write_gradient(ground, x, y, plan, problem, firsts, rates, lengths, links, sums, out)
    return out
