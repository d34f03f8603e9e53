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
from .distances import short_way
from .ground import Ground, add_axis, cost_of, direction, splits_slope, steepness
from .jit import kernel, step
from .lanes import (
    LANES,
    absolute,
    filled,
    load,
    lowest,
    maximum,
    minimum,
    rounded,
    where_below,
)

_ROUNDING = 2.0**-48  # Each term of a bound gives way by this share, for each axis.


class Index(NamedTuple):
    """Boxes are numbered level by level, leaves first; group g holds boxes 16 g to 16 g + 15."""

    points: Floats  # (leaves, d, 16)
    ground: Ground
    level_start: Ints  # The first group of each level, and then the number of groups.
    centre: Floats  # (groups, d, 16)
    half: Floats
    anchor: Floats  # Relative to the centre. For other costs than squares, it holds the slope.
    floor: Floats  # (groups * 16,), infinite where there is no box.
    peak: Floats  # The largest v in each box. Squares do not use it.


def build_index(points: Floats, ground: Ground) -> Index:
    starts, groups = [0], len(points)
    while groups > 1 or len(starts) == 1:
        groups = -(-groups // LANES)
        starts.append(starts[-1] + groups)
    centre, half, anchor = np.zeros((3, starts[-1], points.shape[1], LANES))
    floor = np.full(starts[-1] * LANES, np.inf)
    index = Index(points, ground, np.array(starts, np.int64), centre, half, anchor, floor, -floor)
    _fit_boxes(index)
    return index


@step
def _wraps(index: Index, axis: int) -> bool:
    return len(index.ground.period) > 0 and index.ground.period[axis] < np.inf


@kernel
def _fit_boxes(index: Index) -> None:
    leaves, d = index.points.shape[:2]
    for level in range(len(index.level_start) - 1):
        span = 1 << 4 * level
        for box in range((leaves + span - 1) // span):
            group, lane = index.level_start[level] + box // LANES, box % LANES
            for axis in range(d):
                low = negated_high = filled(np.inf)
                for leaf in range(box * span, min((box + 1) * span, leaves)):
                    y = load(index.points, (leaf * d + axis) * LANES)
                    low, negated_high = minimum(low, y), minimum(negated_high, 0.0 - y)
                lo, hi = lowest(low), -lowest(negated_high)
                centre = (lo + hi) / 2
                index.centre[group, axis, lane] = centre
                index.half[group, axis, lane] = max(hi - centre, centre - lo) * (1 + _ROUNDING)


@kernel
def fit_floors(index: Index, x: Floats, partner: Ids, v: Floats) -> None:
    """Fit the bounds to `v`, which is padded with -inf. Row `partner[j]` suits column j."""
    leaves, d = index.points.shape[:2]
    for level in range(len(index.level_start) - 1):
        span = 1 << 4 * level
        for box in range((leaves + span - 1) // span):
            group, lane = index.level_start[level] + box // LANES, box % LANES
            first, stop = box * span * LANES, min((box + 1) * span * LANES, len(partner))
            offset = reach = 0.0
            for axis in range(d):
                anchor, samples = 0.0, 0
                for j in range(first, stop, span):
                    y = index.points[j >> 4, axis, j & 15]
                    if partner[j] < len(x):  # Else no row serves the column, so v is level there.
                        y -= short_way(index.ground, y - x[partner[j], axis], axis)
                    anchor += y - index.centre[group, axis, lane]
                    samples += 1
                anchor /= samples
                index.anchor[group, axis, lane] = anchor
                offset += anchor * anchor
                reach += (abs(anchor) + index.half[group, axis, lane]) ** 2
                if _wraps(index, axis):
                    reach += index.ground.period[axis] ** 2
            least = filled(np.inf)
            for leaf in range(box * span, min((box + 1) * span, leaves)):
                value = 0.0 - load(v, leaf * LANES)
                for axis in range(d):
                    y = load(index.points, (leaf * d + axis) * LANES)
                    apart = y - index.centre[group, axis, lane] - index.anchor[group, axis, lane]
                    value = value + apart * apart
                least = minimum(least, value)
            floor = lowest(least)
            margin = _ROUNDING * d * (abs(floor) + reach)
            index.floor[group * LANES + lane] = floor - offset - margin


@kernel
def fit_slopes(index: Index, slopes: Floats, v: Floats) -> None:
    """Fit the tangent bounds to `v`, which is padded with -inf. `slopes[j]` is ∇f at column j."""
    leaves, d = index.points.shape[:2]
    for level in range(len(index.level_start) - 1):
        span = 1 << 4 * level
        for box in range((leaves + span - 1) // span):
            group, lane = index.level_start[level] + box // LANES, box % LANES
            first, stop = box * span * LANES, min((box + 1) * span * LANES, len(slopes))
            reach = 0.0
            for axis in range(d):
                slope, samples = 0.0, 0
                for j in range(first, stop, span):
                    slope += slopes[j, axis]
                    samples += 1
                index.anchor[group, axis, lane] = slope / samples
                reach += abs(slope / samples) * index.half[group, axis, lane]
            least = least_plain = filled(np.inf)
            for leaf in range(box * span, min((box + 1) * span, leaves)):
                value = 0.0 - load(v, leaf * LANES)
                least_plain = minimum(least_plain, value)
                for axis in range(d):
                    y = load(index.points, (leaf * d + axis) * LANES)
                    value = (
                        value
                        + (y - index.centre[group, axis, lane]) * index.anchor[group, axis, lane]
                    )
                least = minimum(least, value)
            floor = lowest(least)
            index.floor[group * LANES + lane] = floor - _ROUNDING * d * (abs(floor) + reach)
            index.peak[group * LANES + lane] = -lowest(least_plain)


@step
def _from_rows(index: Index, rows: Floats, group: int, axis: int, lane: int) -> Any:
    """Give the gaps from 16 rows to the centre of a box, the short way round."""
    away = index.centre[group, axis, lane] - load(rows, axis * LANES)
    if _wraps(index, axis):
        away = away - rounded(away / index.ground.period[axis]) * index.ground.period[axis]
    return away


@step
def tangent_bounds(index: Index, rows: Floats, group: int, lane: int) -> Any:
    """Bound `cost - v` in a box for 16 rows, which are packed axis by axis."""
    ground, d = index.ground, index.points.shape[1]
    rounding = _ROUNDING * d * ground.p
    to_centre = to_box = seam = filled(0.0)
    for axis in range(d):
        away, half = (
            absolute(_from_rows(index, rows, group, axis, lane)),
            index.half[group, axis, lane],
        )
        if _wraps(index, axis):  # Across the far side of a torus, f is not convex.
            half += _ROUNDING * ground.period[axis]
            seam = where_below(away + half, ground.period[axis] / 2, seam, np.inf)
        gap = maximum(away * (1 - _ROUNDING) - half, 0.0)
        to_centre, to_box = add_axis(ground, to_centre, away), add_axis(ground, to_box, gap)
    cost = cost_of(ground, to_centre)
    factor, tilt, sway = steepness(ground, to_centre, cost), seam, filled(0.0)
    if splits_slope(ground):
        shares = filled(0.0)
        for axis in range(d):
            away = _from_rows(index, rows, group, axis, lane)
            shares = shares + absolute(direction(ground, away, to_centre))
        factor = factor / maximum(shares, 1.0)
    for axis in range(d):
        slope = factor * direction(ground, _from_rows(index, rows, group, axis, lane), to_centre)
        half = index.half[group, axis, lane]
        tilt = tilt + absolute(slope - index.anchor[group, axis, lane]) * half
        sway = sway + absolute(slope) * (half + (ground.period[axis] if _wraps(index, axis) else 0))
    box = group * LANES + lane
    tangent = index.floor[box] + (cost - tilt - (cost + tilt + sway) * rounding)
    return maximum(tangent, cost_of(ground, to_box) * (1 - rounding) - index.peak[box])


@step
def square_bounds(index: Index, rows: Floats, group: int, lane: int) -> Any:
    """Do what `tangent_bounds` does, more tightly, for the squared distance."""
    d = index.points.shape[1]
    shrink, bound = 1 - _ROUNDING * d, filled(index.floor[group * LANES + lane])
    for axis in range(d):
        away = load(rows, axis * LANES) - index.centre[group, axis, lane]
        anchor, width = index.anchor[group, axis, lane], 2 * index.half[group, axis, lane]
        term = away * away * shrink - absolute(away - anchor) * width
        if _wraps(index, axis):
            for turn in (-index.ground.period[axis], index.ground.period[axis]):
                image = away + turn
                term = minimum(term, image * image * shrink - absolute(image - anchor) * width)
        bound = bound + term
    return bound
