"""From the duals of a small problem's live points and dummies to those of the user's points."""

import numpy as np

from ..._common.arrays import Floats
from .dense_simplex import least_in_row
from .ground import Ground
from .jit import allocating_routine, step
from .small_input import LARGEST, LivePoints, build_matrix
from .tolerances import SHIFT_MARGIN


@step
def absorb_dummy_duals(u: Floats, v: Floats) -> None:
    """Add each dummy's dual, which comes last, to the duals of the other side.

    The arc from row i to the dummy column m costs the row's penalty, and so `u[i] + v[m]` is at
    most that penalty. The dummies' own duals become -inf, so that they constrain no other point.
    """
    n = len(u) - 1
    m = len(v) - 1
    for i in range(n):
        u[i] += v[m] - SHIFT_MARGIN * abs(v[m])
    for j in range(m):
        v[j] += u[n] - SHIFT_MARGIN * abs(u[n])
    u[n] = v[m] = -np.inf


@allocating_routine
def write_duals(
    side: LivePoints,
    duals: Floats,
    other: LivePoints,
    other_duals: Floats,
    ground: Ground | None,
    out: Floats,
) -> bool:
    """Write a dual for each point of `side`, given the `duals` of both sides' live points.

    A point without weight gets the largest dual that the other side allows. Returns False if the
    costs of such a point are too large or not finite.
    """
    cost_sum = 0.0
    if len(side.ids) < side.size:
        all_ids = np.empty(side.size, np.uint32)
        for k in range(side.size):
            all_ids[k] = k
        # `build_matrix` reads only the length of the masses, so `out` can stand in for them.
        all_points = LivePoints(side.values, side.first, side.stride, side.size, all_ids, out)
        matrix, cost_sum = build_matrix(all_points, other, ground)
        padded_duals = np.empty(matrix.shape[1])
        for j in range(len(padded_duals)):
            padded_duals[j] = other_duals[j] if j < len(other.masses) else 0.0
        for k in range(side.size):
            out[k] = least_in_row(matrix, k, padded_duals)
    for k in range(len(side.ids)):
        out[side.ids[k]] = duals[k]
    return cost_sum < LARGEST
