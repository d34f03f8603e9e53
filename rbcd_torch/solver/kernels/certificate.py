"""The dual certificate of a small problem's plan, on its whole matrix."""

from typing import NamedTuple

from ..._common.arrays import Floats, Ids
from .dense import least_in_row
from .jit import routine
from .tree import add_exactly

_GAP = 1e-11  # Of the value.
_SHIPPED = 1e-10  # Of each point's weight.
_DROWNED = 1e-9  # Of an arc's own cost.


class Weighed(NamedTuple):
    row: Ids
    col: Ids
    mass: Floats


@routine
def certify(
    matrix: Floats, plan: Weighed, a: Floats, b: Floats, u: Floats, v: Floats
) -> tuple[bool, float]:
    """Whether `v` proves the plan optimal, and its cost. It writes `u`, and uses up `a` and `b`.

    One outlier can dominate the value, and with it the gap. So most arcs must be tight beside their
    own costs too.
    """
    for i in range(len(a)):
        u[i] = least_in_row(matrix, i, v)
    value = residue = size = gap = 0.0
    drowned = paid = 0
    for arc in range(len(plan.row)):
        i, j, mass = plan.row[arc], plan.col[arc], plan.mass[arc]
        cost = matrix[i, j]
        doubt = (cost - v[j] - u[i]) + 2.0**-51 * (abs(u[i]) + abs(v[j]))
        value, residue = add_exactly(value, residue, mass * cost, 0.0)
        size, gap = size + mass * abs(cost), gap + mass * doubt
        paid, drowned = paid + (cost != 0), drowned + (doubt > _DROWNED * abs(cost) > 0)
    shipped = True
    for weights, ends, duals in ((a, plan.row, u), (b, plan.col, v)):
        for arc in range(len(ends)):
            weights[ends[arc]] -= plan.mass[arc]
        for arc in range(len(ends)):  # What is left must vanish beside one of the point's arcs.
            if abs(weights[ends[arc]]) <= _SHIPPED * plan.mass[arc]:
                gap, weights[ends[arc]] = gap + abs(weights[ends[arc]] * duals[ends[arc]]), 0.0
        for left in weights:
            shipped &= left == 0
    return shipped and gap <= _GAP * size and 8 * drowned <= paid, value
