"""Costs between points: exact ones in float64, and a float32 matrix product to filter with."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids, Singles
from .index import squared_distances
from .jit import kernel, signed, step
from .lanes import LANES, filled, load, lowest, minimum, multiply_add, sqrt, store, total

#: `products` reads its columns in panels of this many.
PANEL = 2 * LANES


@kernel
def pack(points: Floats, centre: Floats, scale: float, out: Any) -> None:
    """Transpose each run of `(points - centre) * scale` into `out[run, axis, :]`.

    The last point fills the rest. Four points at a time keep the writes within a cache line.
    """
    width, last = out.shape[2], len(points) - 1
    for run in range(len(out)):
        for lane in range(0, width, 4):
            j = run * width + lane
            lines = (min(j, last), min(j + 1, last), min(j + 2, last), min(j + 3, last))
            for axis in range(points.shape[1]):
                for k in range(4):
                    value = points[np.uint64(lines[k]), axis]
                    out[run, axis, np.uint64(lane + k)] = (value - centre[axis]) * scale


@kernel
def extremes(values: Floats) -> tuple[float, float]:
    """The least and the greatest, in one pass. Both are NaN if any value is NaN or infinite."""
    whole = len(values) - len(values) % LANES
    lows = negated_highs = filled(np.inf)
    poisons = filled(0.0)
    for at in range(0, whole, LANES):
        run = load(values, at)
        lows, negated_highs = minimum(lows, run), minimum(negated_highs, 0.0 - run)
        poisons = poisons + run * 0.0
    low, high, poison = lowest(lows), -lowest(negated_highs), total(poisons)
    for at in range(whole, len(values)):
        low, high, poison = min(low, values[at]), max(high, values[at]), poison + values[at] * 0
    return low + poison, high + poison


@step
def _power(square: float, p: float) -> float:
    if p == 2:
        return square
    return np.sqrt(square) if p == 1 else square ** (p / 2)


@kernel
def pair_costs(
    x: Floats, y: Floats, period: Floats, p: float, row: Ids, col: Ids, out: Floats
) -> None:
    d = x.shape[1]
    whole = 0 if len(period) else d - d % LANES
    for arc in range(len(row)):
        i, j, square = row[arc], col[arc], 0.0
        if whole:
            squares = filled(0.0)
            for axis in range(0, whole, LANES):
                gaps = filled(0.0) + load(x, i * d + axis) - load(y, j * d + axis)  # In float64.
                squares = multiply_add(gaps, gaps, squares)
            square = total(squares)
        for axis in range(np.uint64(whole), np.uint64(d)):
            apart = abs(np.float64(x[i, axis]) - y[j, axis])
            if len(period):
                apart = min(apart, period[axis] - apart)
            square += apart * apart
        out[arc] = _power(square, p)


@kernel
def cost_rows(x: Floats, packed: Floats, period: Floats, p: float, rows: Ids, out: Floats) -> None:
    """The costs from `rows` to all columns, which are packed in runs of 16."""
    stride = out.shape[1]
    for at in range(len(rows)):
        for leaf in range(len(packed)):
            squares = squared_distances(packed, period, x, signed(rows[at]), leaf)
            store(out, at * stride + leaf * LANES, sqrt(squares) if p == 1 else squares)
        if p != 1 and p != 2:
            for j in range(stride):
                out[at, j] = _power(out[at, j], p)


@kernel
def centre_as_singles(points: Floats, centre: Floats, scale: float, out: Singles) -> None:
    for i in range(len(points)):
        for axis in range(points.shape[1]):
            out[i, axis] = (points[i, axis] - centre[axis]) * scale


@kernel
def products(x: Singles, panels: Singles, rows: Ids, out: Singles) -> None:
    """The dot products of `rows` with all columns, four rows by one panel at a time.

    BLAS would do the same, but with a thread pool that ignores torch's setting.
    """
    d, stride, last = x.shape[1], out.shape[1], len(rows) - 1
    for panel in range(len(panels)):
        for at in range(0, len(rows), 4):
            lines = (at, min(at + 1, last), min(at + 2, last), min(at + 3, last))
            i0, i1, i2, i3 = rows[lines[0]], rows[lines[1]], rows[lines[2]], rows[lines[3]]
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = filled(np.float32(0))
            for axis in range(d):
                left = load(panels, (panel * d + axis) * PANEL)
                right = load(panels, (panel * d + axis) * PANEL + LANES)
                x0, x1, x2, x3 = x[i0, axis], x[i1, axis], x[i2, axis], x[i3, axis]
                a0, b0 = multiply_add(left, x0, a0), multiply_add(right, x0, b0)
                a1, b1 = multiply_add(left, x1, a1), multiply_add(right, x1, b1)
                a2, b2 = multiply_add(left, x2, a2), multiply_add(right, x2, b2)
                a3, b3 = multiply_add(left, x3, a3), multiply_add(right, x3, b3)
            _store_panel(out, lines[0] * stride + panel * PANEL, a0, b0)
            _store_panel(out, lines[1] * stride + panel * PANEL, a1, b1)
            _store_panel(out, lines[2] * stride + panel * PANEL, a2, b2)
            _store_panel(out, lines[3] * stride + panel * PANEL, a3, b3)


@step
def _store_panel(out: Singles, start: int, left: Any, right: Any) -> None:
    store(out, start, left)
    store(out, start + LANES, right)
