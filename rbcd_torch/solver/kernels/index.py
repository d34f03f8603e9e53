"""A spatial index that prices squared distances without visiting every pair.

The columns come in k-d order (`order.py`), so each aligned run of 16, 256, ... of them is a compact
box. Box distance less the largest v is a weak bound, because v is steep wherever mass travels far.
Instead each box has an anchor z, near the rows that send it mass. With centre c and half-widths h,

    |x - y|² - v  =  (|z - y|² - v - |z - c|²)  +  |x - c|²  -  2 (x - z)·(y - c)
                  >=          floor             +  |x - c|²  -  2 Σ |x - z| h

for every y in the box. Any anchor gives a true bound; a good one makes it tight.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, signed, step
from .lanes import LANES, absolute, below, filled, first_lane, load, lowest, minimum, store
from .ranking import Answer, Query, rank, report

_ROUNDING = 2.0**-48  # Each term of a bound gives way by this share, for each axis.


class Index(NamedTuple):
    """Boxes are numbered level by level, leaves first; group g holds boxes 16 g to 16 g + 15."""

    points: Floats  # (leaves, d, 16)
    period: Floats  # (d,), infinite on a flat axis. Empty if all are flat.
    level_start: Ints  # The first group of each level, and then the number of groups.
    centre: Floats  # (groups, d, 16)
    half: Floats
    anchor: Floats  # Relative to the centre.
    floor: Floats  # (groups * 16,), infinite where there is no box.


def build_index(points: Floats, period: Floats) -> Index:
    starts, groups = [0], len(points)
    while groups > 1 or len(starts) == 1:
        groups = -(-groups // LANES)
        starts.append(starts[-1] + groups)
    centre, half, anchor = np.zeros((3, starts[-1], points.shape[1], LANES))
    floor = np.full(starts[-1] * LANES, np.inf)
    index = Index(points, period, np.array(starts, np.int64), centre, half, anchor, floor)
    _fit_boxes(index)
    return index


@step
def _wraps(index: Index, axis: int) -> bool:
    return len(index.period) > 0 and index.period[axis] < np.inf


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
                    move = x[partner[j], axis] - y
                    if _wraps(index, axis) and 2 * abs(move) > index.period[axis]:
                        move -= np.copysign(index.period[axis], move)
                    anchor += y - index.centre[group, axis, lane] + move
                    samples += 1
                anchor /= samples
                index.anchor[group, axis, lane] = anchor
                offset += anchor * anchor
                reach += (abs(anchor) + index.half[group, axis, lane]) ** 2
                if _wraps(index, axis):
                    reach += index.period[axis] ** 2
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


@step
def _box_bounds(index: Index, x: Floats, i: int, group: int) -> Any:
    d = x.shape[1]
    shrink = 1 - _ROUNDING * d
    bound = load(index.floor, group * LANES)
    for axis in range(d):
        at = (group * d + axis) * LANES
        away, anchor = x[i, axis] - load(index.centre, at), load(index.anchor, at)
        width = load(index.half, at) * 2.0
        term = away * away * shrink - absolute(away - anchor) * width
        if _wraps(index, axis):
            for turn in (-index.period[axis], index.period[axis]):
                image = away + turn
                term = minimum(term, image * image * shrink - absolute(image - anchor) * width)
        bound = bound + term
    return bound


@step
def squared_distances(points: Floats, period: Floats, x: Floats, i: int, leaf: int) -> Any:
    """From row i to the 16 columns of a leaf."""
    d = x.shape[1]
    squares = filled(0.0)
    for axis in range(d):
        apart = x[i, axis] - load(points, (leaf * d + axis) * LANES)
        if len(period):
            apart = minimum(absolute(apart), period[axis] - absolute(apart))
        squares = squares + apart * apart
    return squares


@kernel
def search(index: Index, x: Floats, v: Floats, query: Query, answer: Answer) -> int:
    """Answer `query` depth first, taking the most promising box of each group first."""
    top = len(index.level_start) - 2
    bounds = np.empty((top + 1) * LANES)
    unvisited = np.empty(top + 1, np.int64)
    count = 0
    for at in range(len(query.rows)):
        i, cutoff = signed(query.rows[at]), query.limit[at]
        best, cols = filled(cutoff), filled(0.0)
        level, group, entering = top, 0, True
        while level <= top:
            if entering:
                bound = _box_bounds(index, x, i, index.level_start[level] + group)
                store(bounds, level * LANES, bound)
                waiting = below(bound, cutoff)
                choices = waiting & ~below(lowest(bound), bound)
            else:
                waiting = choices = unvisited[level] & below(load(bounds, level * LANES), cutoff)
            if choices == 0:
                level, group, entering = level + 1, group >> 4, False
                continue
            lane = first_lane(choices)
            unvisited[level] = waiting & ~(1 << lane)
            box, entering = group * LANES + lane, level > 0
            if entering:
                level, group = level - 1, box
            else:
                squares = squared_distances(index.points, index.period, x, i, box)
                values = squares - load(v, box * LANES)
                best, cols, cutoff = rank(best, cols, cutoff, query.k, values, box * LANES)
        count = report(query, at, best, cols, answer, count)
    return count
