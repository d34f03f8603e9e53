"""The dual certificate of a small problem's plan, on its whole matrix."""

from typing import Any

from ..._common.arrays import Floats
from .dense_simplex import least_in_row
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


@kernel
def pays_huge_costs(matrix: Any, plan: Plan) -> bool:
    """Tell whether the plan pays costs that are huge beside its others, as on a masked row.

    Costs also spread widely without a mask, but then more of them lie in between than far below.
    An arc that costs nothing counts as far below if its row has a negative cost that is.
    """
    largest, below, between = 0.0, 0, 0
    for arc in range(len(plan.row)):
        largest = max(largest, abs(matrix[plan.row[arc], plan.col[arc]]))
    small, medium = largest / HUGE, largest / HUGE**0.5
    for arc in range(len(plan.row) if largest else 0):
        i, size = plan.row[arc], abs(matrix[plan.row[arc], plan.col[arc]])
        is_small = 0 < size < small
        for j in range(0 if size else matrix.shape[1]):
            is_small |= (matrix[i, j] < 0) & (matrix[i, j] > -small)
        below, between = below + is_small, between + (small <= size < medium)
    return below > between


@routine
def certify(
    matrix: Floats, plan: Plan, a: Floats, b: Floats, u: Floats, v: Floats
) -> tuple[bool, float, float]:
    """Tell whether `v` proves the plan optimal, and give the plan's cost and gap.

    It writes `u`, and uses up `a` and `b`. One outlier can dominate the value, and with it the gap.
    So each arc must also be tight beside its own cost, or else beside the median one.
    """
    for i in range(len(a)):
        u[i] = least_in_row(matrix, i, v)
    value = residue = size = gap = blur = 0.0
    for arc in range(len(plan.row)):
        i, j, mass = plan.row[arc], plan.col[arc], plan.mass[arc]
        cost = matrix[i, j]
        doubt = (cost - v[j] - u[i]) + 2.0**-51 * (abs(u[i]) + abs(v[j]))
        value, residue = add_exactly(value, residue, mass * cost, 0.0)
        size, gap = size + mass * abs(cost), gap + mass * doubt
        blur = max(blur, doubt if doubt > _TIGHT * abs(cost) else 0.0)
    clear = 0  # The arcs whose costs stand clear of that blur, less the other arcs with a cost.
    for arc in range(len(plan.row) if blur else 0):
        cost = abs(matrix[plan.row[arc], plan.col[arc]])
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
