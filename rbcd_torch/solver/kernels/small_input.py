"""Reading a small problem: the masses of its points, and the matrix of costs between them."""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids
from .distances import TILE_ROWS, sizes_to_run
from .ground import Ground, cost_of
from .jit import allocating_routine, step
from .lanes import LANES, absolute, broadcast, load, store, total

#: Costs and masses must add up to less than this, so that no product of them overflows.
LARGEST = 1e100
#: Weights must add up to more than this, so that a share of them does not underflow.
_LEAST_WEIGHT = 1e-280
#: The arc between two dummies costs at least this, even if all other costs are zero.
_LEAST_BARRIER = 1e-99


class LivePoints(NamedTuple):
    """These are the points of one side that have weight, and where their costs come from.

    With a ground cost, point k has the coordinates `values[first + k]`. Without one, `values` is a
    column of given costs. A pair's cost is then at the sum of its two points' `first + stride * k`.
    """

    values: Floats
    first: int
    stride: int
    size: int  # The number of the side's points, with or without weight.
    ids: Ids  # The numbers k of those with weight.
    masses: Floats  # Their masses, and then the dummy's, if there is one.


@allocating_routine
def read_live_points(
    values: Floats,
    first: int,
    stride: int,
    count: int,
    weights: Floats,
    first_weight: int,
    total_mass: float,
    dummy_mass: float,
) -> LivePoints:
    """Scale a side's weights to `total_mass`, and add a dummy if `dummy_mass` is positive.

    If `total_mass` is zero, given weights stay as they are, and uniform ones add up to 1. If a
    weight is negative or not finite, or all are about zero, no point is live.
    """
    ids = np.empty(count + 1, np.uint32)
    masses = np.empty(count + 1)
    live = 0
    total_weight = 0.0
    for k in range(count):
        weight = weights[first_weight + k] if len(weights) else 1.0
        total_weight += weight if weight >= 0 else np.nan
        if weight > 0:
            ids[live] = k
            masses[live] = weight
            live += 1
    if not _LEAST_WEIGHT < total_weight < np.inf:
        live = 0
    if total_mass:
        for k in range(live):
            masses[k] = masses[k] / total_weight * total_mass
    elif not len(weights):
        for k in range(live):
            masses[k] /= total_weight
    masses[live] = dummy_mass
    nodes = live + (dummy_mass > 0)
    return LivePoints(values, first, stride, count, ids[:live], masses[:nodes])


@allocating_routine
def build_matrix(rows: LivePoints, cols: LivePoints, ground: Ground | None) -> tuple[Floats, float]:
    """Give the matrix between the live points, and a sum of its entries' absolute values.

    Without a ground cost the entries are given. The matrix is padded with inf to whole runs of 16
    columns; in the sum, the last column stands in for the padding. A dummy's arcs cost nothing,
    except for the arc between two dummies, which costs so much that no optimal plan uses it.
    """
    n = len(rows.ids)
    m = len(cols.ids)
    d = rows.values.shape[1]
    runs = (len(cols.masses) + LANES - 1) // LANES
    width = runs * LANES
    matrix = np.empty((len(rows.masses), width))
    sums = broadcast(0.0)
    if ground is None:
        for i in range(n):
            row_start = rows.first + cols.first + rows.stride * rows.ids[i]
            for j in range(width):
                matrix[i, j] = rows.values[row_start + cols.stride * cols.ids[min(j, m - 1)], 0]
            for run in range(runs):
                sums = sums + absolute(load(matrix, (i * runs + run) * LANES))
    else:
        packed = np.empty((runs, d, LANES))
        for j in range(width):
            point = cols.first + cols.ids[min(j, m - 1)]
            for axis in range(d):
                packed[j >> 4, axis, j & 15] = cols.values[point, axis]
        height = TILE_ROWS if d >= LANES else 1
        for top in range(0, n, height):
            for run in range(runs):
                for i in range(top, min(top + height, n)):
                    sizes = sizes_to_run(ground, packed, rows.values, rows.first + rows.ids[i], run)
                    # The second term keeps a NaN or an inf that `cost_of` may have clamped away.
                    costs = cost_of(ground, sizes) + sizes * 0.0
                    store(matrix, (i * runs + run) * LANES, costs)
                    sums = sums + costs
    cost_sum = total(sums)
    for i in range(len(matrix)):  # Fill the dummy column, the dummy row and the padding.
        for j in range(m if i < n else 0, width):
            matrix[i, j] = 0.0 if j < len(cols.masses) else np.inf
    if len(matrix) > n and len(cols.masses) > m:
        matrix[n, m] = 2 * cost_sum + _LEAST_BARRIER
    return matrix, cost_sum


@step
def set_penalties(
    side: LivePoints, other: LivePoints, penalties: Floats, dummy_costs: Floats
) -> float:
    """Let the other side's dummy take any of this side's mass, at each point's penalty.

    `dummy_costs` is that dummy's row or column of the matrix. The arc between the two dummies
    becomes free. Returns the sum of the penalties.
    """
    side_mass = 0.0
    penalty_sum = 0.0
    for k in range(len(side.ids)):
        dummy_costs[k] = penalties[side.ids[k]]
        side_mass += side.masses[k]
        penalty_sum += dummy_costs[k]
    other.masses[len(other.ids)] = side_mass
    dummy_costs[len(side.ids)] = 0.0
    return penalty_sum
