"""One side of a problem: from the user's points to the solver's nodes, and the duals back."""

import math
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids
from ..kernels.distances import extremes
from ..kernels.jit import allocating_routine, routine
from ..kernels.masses import FAINT, drop_faint, list_live
from ..kernels.order import find_equal, fit_stretch, is_straight, split_cells
from ..kernels.plans import all_ids, filled
from ..route import MOST_REPEATS
from .costs import Indexed, row_minima, with_points

#: The largest cost, and the largest squared distance, must lie within e to ± this power.
_MODERATE = 120.0


class Side(NamedTuple):
    points: Floats
    weights: Floats
    #: The points with weight. There are none if a weight is bad.
    live: Ids
    #: The same before the points that are too faint to count were dropped.
    live_or_faint: Ids
    #: The weight of the faint points, over the largest weight.
    faint_share: float
    #: The place of its first dual among those of the batch.
    first_dual: int


@allocating_routine
def read_side(
    points: Floats,
    weights: Floats,
    n: int,
    first_dual: int,
    keeps_faint: bool,
    weighted: bool | None,
) -> Side:
    """Read the first n points. Empty `weights` are uniform."""
    if weighted is None or len(weights) == 0:
        live = all_ids(n)
        return Side(points[:n], filled(n, 1.0), live, live, 0.0, first_dual)
    weights = weights[:n]
    live_or_faint, evenness = list_live(weights)
    live = live_or_faint
    faint_share = 0.0
    if len(live) and evenness < FAINT and not keeps_faint:
        weights, faint_share = drop_faint(weights)
        live, _ = list_live(weights)
    return Side(points[:n], weights, live, live_or_faint, faint_share, first_dual)


@allocating_routine
def take(points: Floats, which: Ids) -> Floats:
    taken = np.empty((len(which), points.shape[1]))
    for k in range(len(which)):
        for axis in range(points.shape[1]):
            taken[k, axis] = points[which[k], axis]
    return taken


@routine
def largest_cost(x: Floats, y: Floats, p: float) -> float:
    """Bound the costs between two clouds. It is NaN if they are not finite, or not moderate."""
    x_low, x_high = extremes(x)
    y_low, y_high = extremes(y)
    side = max(x_high, y_high) - min(x_low, y_low) + 0 * (x_low + y_low)  # `max` may drop a NaN.
    log_diagonal = math.log(side * math.sqrt(x.shape[1]))
    return math.exp(p * log_diagonal) if max(p, 2.0) * abs(log_diagonal) < _MODERATE else np.nan


@routine
def has_support(side: Side, old_points: Ids) -> bool:
    """Tell whether the same points have weight."""
    is_same = len(side.live) == len(old_points)
    for point in old_points:
        is_same &= side.weights[point] > 0
    return is_same


@allocating_routine
def _in_cells(points: Floats, live: Ids, stretch: Floats) -> Ids:
    order = all_ids(len(points))
    cell_size = 1 << math.frexp(len(points) - 1.0)[1]
    split_cells(points, stretch, order, np.empty(len(order)), cell_size, 2)
    for k in range(len(order)):
        order[k] = live[order[k]]
    return order


@allocating_routine
def order_points(rows: Side, cols: Side, is_flat_w2: bool) -> tuple[Ids, Ids]:
    """Give both sides' live points in k-d order.

    It gives none if the driver has a shortcut: for points that recur often, or a straight cloud.
    """
    x = take(rows.points, rows.live)
    y = take(cols.points, cols.live)
    has_shortcut = max(find_equal(x)[2], find_equal(y)[2]) > MOST_REPEATS
    x_stretch = filled(x.shape[1], 1.0)
    y_stretch = filled(x.shape[1], 1.0)
    if is_flat_w2:
        direction = np.empty(x.shape[1])
        has_shortcut |= is_straight(x, direction) or is_straight(y, direction)
        fit_stretch(x, y, x_stretch, y_stretch)
    if has_shortcut:
        return rows.live[:0], cols.live[:0]
    return _in_cells(x, rows.live, x_stretch), _in_cells(y, cols.live, y_stretch)


@allocating_routine
def write_duals(
    side: Side,
    points: Ids,
    duals: Floats,
    costs: Indexed,
    others: Floats,
    other_duals: Floats,
    out: Floats,
    weighted: bool | None,
) -> bool:
    """Write the `duals` of a side's live `points`, and a dual for each of its other points.

    That is the largest one that the `others` allow. Returns False if such a point is not finite, or
    not moderate.
    """
    for k in range(len(points)):
        out[side.first_dual + points[k]] = duals[k]
    count = len(side.points) - len(points)
    if weighted is None or count == 0:
        return True
    empty = np.empty(count + 1, np.uint32)
    place = 0
    for point in range(len(side.points)):
        empty[place] = point
        place += side.weights[point] == 0
    x = take(side.points, empty[:count])
    if math.isnan(largest_cost(x, others, costs.boxes.ground.p)):
        return False
    no_partners = filled(len(others), np.uint32(count))
    least = row_minima(with_points(costs, x, others), other_duals, no_partners)
    for k in range(count):
        out[side.first_dual + empty[k]] = least[k]
    return True
