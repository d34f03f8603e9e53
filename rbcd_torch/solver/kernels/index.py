"""A spatial index that prices distances without visiting every pair.

The columns come in k-d order (`order.py`), so each aligned run of 16, 256, ... of them is a compact
box. Box distance less the largest v is a weak bound, because v is steep wherever mass travels far.
Instead each box has an anchor z, near the rows that send it mass. With centre c and half-widths h,

    |x - y|² - v  =  (|z - y|² - v - |z - c|²)  +  |x - c|²  -  2 (x - z)·(y - c)
                  >=          floor             +  |x - c|²  -  2 Σ |x - z| h

for every y in the box. Any anchor gives a true bound; a good one makes it tight.

Any other ground cost f(y - x) is convex, so it lies above its tangent at c. For any slope g,

    f(y - x) - v  >=  min over the box of (g·(y - c) - v)  +  f(c - x)  -  Σ |∇f(c - x) - g| h.

The slope is the mean of ∇f over the box's arcs in the plan. Close to x, where f bends most, box
distance less the largest v is the better bound, and so we take the larger of the two.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .distances import shortest_gap
from .gradient import slopes_to_partners
from .ground import Ground, add_axis, cost_of, direction, splits_slope, steepness
from .jit import kernel, shared, step
from .lanes import (
    LANES,
    absolute,
    broadcast,
    load,
    lowest,
    maximum,
    minimum,
    nearest_integer,
    where_below,
)
from .tolerances import BOUND_MARGIN

#: So many levels hold more points than a problem may have.
MOST_LEVELS = 7


class Index(NamedTuple):
    """Boxes are numbered level by level, leaves first; group g holds boxes 16 g to 16 g + 15."""

    points: Floats  # (leaves, d, 16)
    ground: Ground
    level_start: Ints  # The first group of each level, and then the number of groups.
    centre: Floats  # (groups, d, 16)
    half: Floats  # The half-widths h.
    anchor: Floats  # Relative to the centre. For other costs than squares, it holds the slope.
    floor: Floats  # (groups * 16,), infinite where there is no box.
    peak: Floats  # The largest v in each box. Squares do not use it.
    v: Floats  # The duals that the bounds are fitted to, padded with -inf.


@shared
def build_index(y: Floats, ground: Ground) -> Index:
    """Put boxes round the points. The bounds are fitted to each v later."""
    d = y.shape[1]
    leaves = (len(y) + LANES - 1) // LANES
    level_start = np.empty(MOST_LEVELS + 1, np.int64)
    level_start[0] = levels = groups = 0
    boxes = leaves
    while boxes > 1 or levels == 0:
        boxes = (boxes + LANES - 1) // LANES
        groups += boxes
        levels += 1
        level_start[levels] = groups
    index = Index(
        points=np.empty((leaves, d, LANES)),
        ground=ground,
        level_start=level_start[: levels + 1],
        centre=np.empty((groups, d, LANES)),
        half=np.empty((groups, d, LANES)),
        anchor=np.empty((groups, d, LANES)),
        floor=np.empty(groups * LANES),
        peak=np.empty(groups * LANES),
        v=np.empty(leaves * LANES),
    )
    _fit_boxes(index, y)
    return index


@shared
def fit_bounds(
    index: Index, tangents: Ground | None, x: Floats, y: Floats, partner: Ids, v: Floats
) -> None:
    """Fit the bounds to `v`. `tangents` is the index's ground cost, or None for squares.

    Row `partner[j]` sends mass to column j.
    """
    if tangents is None:
        _fit_floors(index, x, partner, v)
    else:
        _fit_slopes(index, slopes_to_partners(tangents, y, x, partner), v)


@step
def _take_duals(index: Index, v: Floats) -> None:
    for j in range(len(index.v)):
        index.v[j] = v[j] if j < len(v) else -np.inf


@step
def _wraps(index: Index, axis: int) -> bool:
    return len(index.ground.period) > 0 and index.ground.period[axis] < np.inf


@kernel
def _fit_boxes(index: Index, points: Floats) -> None:
    leaves, d = index.points.shape[:2]
    for j in range(leaves * LANES):  # The last point fills the last leaf.
        for axis in range(d):
            index.points[j >> 4, axis, j & 15] = points[min(j, len(points) - 1), axis]
    for box in range(len(index.floor)):
        index.floor[box] = np.inf
    for level in range(len(index.level_start) - 1):
        span = 1 << 4 * level  # The number of leaves in a box.
        for box in range((leaves + span - 1) // span):
            group = index.level_start[level] + box // LANES
            lane = box % LANES
            for axis in range(d):
                lows = negated_highs = broadcast(np.inf)
                for leaf in range(box * span, min((box + 1) * span, leaves)):
                    y = load(index.points, (leaf * d + axis) * LANES)
                    lows = minimum(lows, y)
                    negated_highs = minimum(negated_highs, 0.0 - y)
                low = lowest(lows)
                high = -lowest(negated_highs)
                centre = (low + high) / 2
                index.centre[group, axis, lane] = centre
                half = max(high - centre, centre - low)
                index.half[group, axis, lane] = half * (1 + BOUND_MARGIN)


@kernel
def _fit_floors(index: Index, x: Floats, partner: Ids, v: Floats) -> None:
    """Fit the bounds for squares. An anchor is the mean partner of 16 columns of its box."""
    _take_duals(index, v)
    leaves, d = index.points.shape[:2]
    for level in range(len(index.level_start) - 1):
        span = 1 << 4 * level  # The number of leaves in a box.
        for box in range((leaves + span - 1) // span):
            group = index.level_start[level] + box // LANES
            lane = box % LANES
            first = box * span * LANES
            stop = min((box + 1) * span * LANES, len(partner))
            offset = 0.0  # |z - c|²
            magnitude = 0.0  # It bounds the terms whose rounding the margin must cover.
            for axis in range(d):
                anchor = 0.0
                samples = 0
                for j in range(first, stop, span):
                    y = index.points[j >> 4, axis, j & 15]
                    if partner[j] < len(x):  # A column without a partner counts as its own.
                        y -= shortest_gap(index.ground, y - x[partner[j], axis], axis)
                    anchor += y - index.centre[group, axis, lane]
                    samples += 1
                anchor /= samples
                index.anchor[group, axis, lane] = anchor
                offset += anchor * anchor
                magnitude += (abs(anchor) + index.half[group, axis, lane]) ** 2
                if _wraps(index, axis):
                    magnitude += index.ground.period[axis] ** 2
            least = broadcast(np.inf)
            for leaf in range(box * span, min((box + 1) * span, leaves)):
                value = 0.0 - load(index.v, leaf * LANES)
                for axis in range(d):
                    y = load(index.points, (leaf * d + axis) * LANES)
                    gap = y - index.centre[group, axis, lane] - index.anchor[group, axis, lane]
                    value = value + gap * gap
                least = minimum(least, value)
            floor = lowest(least)
            margin = BOUND_MARGIN * d * (abs(floor) + magnitude)
            index.floor[group * LANES + lane] = floor - offset - margin


@kernel
def _fit_slopes(index: Index, slopes: Floats, v: Floats) -> None:
    """Fit the tangent bounds to `v`. `slopes[j]` is ∇f at column j."""
    _take_duals(index, v)
    leaves, d = index.points.shape[:2]
    for level in range(len(index.level_start) - 1):
        span = 1 << 4 * level  # The number of leaves in a box.
        for box in range((leaves + span - 1) // span):
            group = index.level_start[level] + box // LANES
            lane = box % LANES
            first = box * span * LANES
            stop = min((box + 1) * span * LANES, len(slopes))
            magnitude = 0.0  # It bounds the terms whose rounding the margin must cover.
            for axis in range(d):
                slope = 0.0
                samples = 0
                for j in range(first, stop, span):
                    slope += slopes[j, axis]
                    samples += 1
                index.anchor[group, axis, lane] = slope / samples
                magnitude += abs(slope / samples) * index.half[group, axis, lane]
            least = least_negated_v = broadcast(np.inf)
            for leaf in range(box * span, min((box + 1) * span, leaves)):
                value = 0.0 - load(index.v, leaf * LANES)
                least_negated_v = minimum(least_negated_v, value)
                for axis in range(d):
                    y = load(index.points, (leaf * d + axis) * LANES)
                    gap = y - index.centre[group, axis, lane]
                    value = value + gap * index.anchor[group, axis, lane]
                least = minimum(least, value)
            floor = lowest(least)
            margin = BOUND_MARGIN * d * (abs(floor) + magnitude)
            index.floor[group * LANES + lane] = floor - margin
            index.peak[group * LANES + lane] = -lowest(least_negated_v)


@step
def _gaps_to_centre(index: Index, rows: Floats, group: int, axis: int, lane: int) -> Any:
    """Give the gaps from 16 rows to the centre of a box, the short way round."""
    gaps = index.centre[group, axis, lane] - load(rows, axis * LANES)
    if _wraps(index, axis):
        period = index.ground.period[axis]
        gaps = gaps - nearest_integer(gaps / period) * period
    return gaps


@step
def tangent_bounds(index: Index, rows: Floats, group: int, lane: int) -> Any:
    """Bound `cost - v` in a box for 16 rows, which are packed axis by axis."""
    ground = index.ground
    d = index.points.shape[1]
    margin = BOUND_MARGIN * d * ground.p
    to_centre = to_box = broadcast(0.0)  # The sizes of the moves to c, and to the nearest point.
    slope_error = broadcast(0.0)  # Σ |∇f(c - x) - g| h, or inf where the tangent is no bound.
    for axis in range(d):
        gaps = absolute(_gaps_to_centre(index, rows, group, axis, lane))
        half = index.half[group, axis, lane]
        if _wraps(index, axis):  # Across the far side of a torus, f is not convex.
            half += BOUND_MARGIN * ground.period[axis]
            slope_error = where_below(gaps + half, ground.period[axis] / 2, slope_error, np.inf)
        to_centre = add_axis(ground, to_centre, gaps)
        to_box = add_axis(ground, to_box, maximum(gaps * (1 - BOUND_MARGIN) - half, 0.0))
    cost = cost_of(ground, to_centre)
    factor = steepness(ground, to_centre, cost)
    if splits_slope(ground):
        sharing_axes = broadcast(0.0)
        for axis in range(d):
            gaps = _gaps_to_centre(index, rows, group, axis, lane)
            sharing_axes = sharing_axes + absolute(direction(ground, gaps, to_centre))
        factor = factor / maximum(sharing_axes, 1.0)
    magnitude = broadcast(0.0)  # It bounds the slopes' terms, for the margin.
    for axis in range(d):
        gaps = _gaps_to_centre(index, rows, group, axis, lane)
        slope = factor * direction(ground, gaps, to_centre)
        half = index.half[group, axis, lane]
        period = ground.period[axis] if _wraps(index, axis) else 0
        slope_error = slope_error + absolute(slope - index.anchor[group, axis, lane]) * half
        magnitude = magnitude + absolute(slope) * (half + period)
    box = group * LANES + lane
    rounding = (cost + slope_error + magnitude) * margin
    by_tangent = index.floor[box] + (cost - slope_error - rounding)
    by_distance = cost_of(ground, to_box) * (1 - margin) - index.peak[box]
    return maximum(by_tangent, by_distance)


@step
def square_bounds(index: Index, rows: Floats, group: int, lane: int) -> Any:
    """Do what `tangent_bounds` does, more tightly, for the squared distance."""
    d = index.points.shape[1]
    shrink = 1 - BOUND_MARGIN * d
    bound = broadcast(index.floor[group * LANES + lane])
    for axis in range(d):
        gaps = load(rows, axis * LANES) - index.centre[group, axis, lane]
        anchor = index.anchor[group, axis, lane]
        width = 2 * index.half[group, axis, lane]
        term = gaps * gaps * shrink - absolute(gaps - anchor) * width
        if _wraps(index, axis):
            for turn in (-index.ground.period[axis], index.ground.period[axis]):
                image = gaps + turn
                term = minimum(term, image * image * shrink - absolute(image - anchor) * width)
        bound = bound + term
    return bound
