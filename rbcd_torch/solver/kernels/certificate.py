"""The dual certificate of a small problem's plan."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats
from .jit import kernel, routine
from .plans import Plan, add_exactly

#: The gap may be this share of the value.
_GAP = 1e-11
#: A point may miss its weight by this share.
_SHIPPED = 1e-10
#: An arc counts as tight if its reduced cost is known to be below this share of its own cost.
_TIGHT = 1e-9
#: Beside a cost that is larger by this factor, float64 duals blur the choice among the small ones.
HUGE = 2.0**26


@routine
def smallest_gain(matrix: Any, i: int) -> float:
    """Give the negative cost in row `i` that is nearest to zero, or minus infinity."""
    gain = -np.inf
    for j in range(matrix.shape[1]):
        gain = max(gain, matrix[i, j]) if matrix[i, j] < 0 else gain
    return gain


@kernel
def has_huge_costs(stakes: Floats) -> bool:
    """Tell whether some of a plan's arcs cost hugely more than the others, as on a masked row.

    An arc's stake is its cost. If that is zero, it is the smallest gain that the plan may forgo:
    the negative cost that is nearest to zero.
    Costs also spread widely without a mask, but then more of them lie in between than far below.
    """
    largest, below, between = 0.0, 0, 0
    for stake in stakes:
        largest = max(largest, abs(stake))
    small, medium = largest / HUGE, largest / HUGE**0.5
    for stake in stakes:
        below, between = below + (0 < abs(stake) < small), between + (small <= abs(stake) < medium)
    return below > between


@routine
def certify(
    plan: Plan, paid: Floats, a: Floats, b: Floats, u: Floats, v: Floats
) -> tuple[bool, float, float]:
    """Tell whether feasible duals prove the plan optimal, and give the plan's cost and gap.

    `paid` is each arc's cost, and `a` and `b` are used up. One outlier can dominate the value, and
    with it the gap. So each arc must also be tight beside its own cost, or beside the median one.
    """
    value = residue = size = gap = blur = 0.0
    for arc in range(len(plan.row)):
        i, j, mass = plan.row[arc], plan.col[arc], plan.mass[arc]
        cost = paid[arc]
        doubt = (cost - v[j] - u[i]) + 2.0**-51 * (abs(u[i]) + abs(v[j]))
        value, residue = add_exactly(value, residue, mass * cost, 0.0)
        size, gap = size + mass * abs(cost), gap + mass * doubt
        blur = max(blur, doubt if doubt > _TIGHT * abs(cost) else 0.0)
    clear = 0  # The arcs whose costs stand clear of that blur, less the other arcs with a cost.
    for arc in range(len(plan.row) if blur else 0):
        cost = abs(paid[arc])
        clear += 1 if _TIGHT * cost >= blur else -1 if cost else 0
    shipped = True
    for weights, ends, duals in ((a, plan.row, u), (b, plan.col, v)):
        for arc in range(len(ends)):
            weights[ends[arc]] -= plan.mass[arc]
        for arc in range(len(ends)):  # What is left must vanish beside one of the point's arcs.
            if abs(weights[ends[arc]]) <= _SHIPPED * plan.mass[arc]:
                gap, weights[ends[arc]] = gap + abs(weights[ends[arc]] * duals[ends[arc]]), 0.0
        for left in weights:
            shipped &= left == 0
    return shipped and gap <= _GAP * size and clear >= 0, value, gap
