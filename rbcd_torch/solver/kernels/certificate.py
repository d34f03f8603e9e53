"""The dual certificate of a plan on a dense matrix: a small problem's, or an assignment's.

The certificate is in float64, so it cannot see the choice among small costs beside a huge one. The
tests for huge costs tell when a plan needs a finer solve for that reason.

They look at each arc's *stake*, which is its cost. An arc that costs zero may have been chosen in
place of one with a negative cost. Its stake is the matrix's negative cost that is nearest to zero.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats
from .jit import kernel, routine, step
from .lanes import LANES, load, lowest, minimum
from .plans import Plan, add_exactly
from .tolerances import MARGINAL_ERROR, SMALL_GAP, SMALL_TIGHT, SUM_ROUNDING

#: Beside a cost that is larger by this factor, float64 duals keep only half of a small cost's bits.
HUGE = 2.0**26


@routine
def largest_negative(matrix: Any, i: int) -> float:
    """Give the negative cost in row `i` that is nearest to zero, or -inf if there is none."""
    largest = -np.inf
    for j in range(matrix.shape[1]):
        largest = max(largest, matrix[i, j]) if matrix[i, j] < 0 else largest
    return largest


@kernel
def has_huge_costs(stakes: Floats) -> bool:
    """Tell whether some of a plan's arcs have hugely larger stakes than others, as on a masked row.

    Costs also spread widely without a mask, but then more of them lie in between than far below.
    """
    largest = 0.0
    for stake in stakes:
        largest = max(largest, abs(stake))
    small = largest / HUGE
    medium = largest / HUGE**0.5
    far_below = in_between = 0
    for stake in stakes:
        far_below += 0 < abs(stake) < small
        in_between += small <= abs(stake) < medium
    return far_below > in_between


@step
def pays_huge_costs(matrix: Floats, arc_costs: Floats) -> bool:
    """Turn a plan's `arc_costs` into stakes, and test those. The matrix has whole runs of 16."""
    has_zero_cost = False
    for cost in arc_costs:
        has_zero_cost |= cost == 0
    if has_zero_cost:
        width = matrix.shape[1]
        zero_stake = -np.inf
        for i in range(len(matrix)):
            minima = load(matrix, i * width)
            for j in range(LANES, width, LANES):
                minima = minimum(minima, load(matrix, i * width + j))
            if lowest(minima) < 0:
                zero_stake = max(zero_stake, largest_negative(matrix, i))
        if zero_stake > -np.inf:
            for arc in range(len(arc_costs)):
                arc_costs[arc] = arc_costs[arc] if arc_costs[arc] else zero_stake
    return has_huge_costs(arc_costs)


@routine
def certify(
    plan: Plan, arc_costs: Floats, a: Floats, b: Floats, u: Floats, v: Floats
) -> tuple[bool, float, float]:
    """Tell whether feasible duals prove the plan optimal, and give the plan's cost and gap.

    The gap is the sum of `mass * (cost - u - v)` over the arcs, plus its rounding. Three things
    must hold:

    1. The gap is small beside the sum of `mass * |cost|`.
    2. Each arc's reduced cost is small beside its own cost, or beside the median one. The first
       test alone would pass any plan in which one outlier dominates the value.
    3. Each point ships its mass in `a` or `b`. These two are overwritten.
    """
    value = residue = absolute_value = gap = 0.0
    loosest = 0.0  # The largest reduced cost that is not small beside its own arc's cost.
    for arc in range(len(plan.row)):
        i = plan.row[arc]
        j = plan.col[arc]
        mass = plan.mass[arc]
        cost = arc_costs[arc]
        reduced = (cost - v[j] - u[i]) + SUM_ROUNDING * (abs(u[i]) + abs(v[j]))
        value, residue = add_exactly(value, residue, mass * cost, 0.0)
        absolute_value += mass * abs(cost)
        gap += mass * reduced
        loosest = max(loosest, reduced if reduced > SMALL_TIGHT * abs(cost) else 0.0)

    majority = 0  # The arcs beside whose costs `loosest` is small, less the other arcs with a cost.
    if loosest:
        for arc in range(len(plan.row)):
            cost = abs(arc_costs[arc])
            if SMALL_TIGHT * cost >= loosest:
                majority += 1
            elif cost:
                majority -= 1

    is_feasible = True
    for unshipped, ends, duals in ((a, plan.row, u), (b, plan.col, v)):
        for arc in range(len(ends)):
            unshipped[ends[arc]] -= plan.mass[arc]
        for arc in range(len(ends)):  # What is left must vanish beside one of the point's arcs.
            point = ends[arc]
            if abs(unshipped[point]) <= MARGINAL_ERROR * plan.mass[arc]:
                gap += abs(unshipped[point] * duals[point])
                unshipped[point] = 0.0
        for rest in unshipped:
            is_feasible &= rest == 0
    proved = is_feasible and gap <= SMALL_GAP * absolute_value and majority >= 0
    return proved, value, gap
