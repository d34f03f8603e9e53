"""Costs between points: exact ones, in float64."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids
from .index import squared_distances
from .jit import kernel, signed, step, unsigned
from .lanes import LANES, filled, load, lowest, minimum, multiply_add, store, total
from .powers import power

_TILE = 16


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


@kernel
def pair_squares(x: Floats, y: Floats, period: Floats, row: Ids, col: Ids, out: Floats) -> None:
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
        out[arc] = square


@kernel
def raise_all(squares: Floats, p: float) -> None:
    """Turn squared distances into costs."""
    whole, rest = len(squares) - len(squares) % LANES, np.empty(LANES)
    for lane in range(LANES):
        rest[lane] = squares[whole + lane] if whole + lane < len(squares) else 0.0
    for at in range(0, whole + 1, LANES):
        run, start = (squares, at) if at < whole else (rest, 0)
        store(run, start, power(load(run, start), p))
    for at in range(whole, len(squares)):
        squares[at] = rest[at - whole]


@step
def _two_rows(x: Floats, packed: Floats, i: int, other: int, leaf: int) -> tuple[Any, Any]:
    """Their squared distances to a run of columns. One row alone would wait for its own sums."""
    d, first, second = x.shape[1], filled(0.0), filled(0.0)
    for axis in range(unsigned(d)):
        y = load(packed, (leaf * d + signed(axis)) * LANES)
        apart, other_apart = y - x[i, axis], y - x[other, axis]
        first = multiply_add(apart, apart, first)
        second = multiply_add(other_apart, other_apart, second)
    return first, second


@kernel
def cost_rows(x: Floats, packed: Floats, period: Floats, p: float, rows: Ids, out: Floats) -> None:
    """The costs from `rows` to all columns, which are packed in runs of 16.

    With many axes, a tile of rows shares each run while it is in the cache.
    """
    stride = out.shape[1]
    paired = 0 if len(period) or x.shape[1] < LANES else len(rows) - len(rows) % 2
    for top in range(0, paired, _TILE):
        for leaf in range(len(packed)):
            for at in range(top, min(top + _TILE, paired), 2):
                first, second = _two_rows(x, packed, rows[at], rows[at + 1], leaf)
                store(out, at * stride + leaf * LANES, first)
                store(out, (at + 1) * stride + leaf * LANES, second)
    for at in range(0 if p != 2 else paired, len(rows)):
        for leaf in range(len(packed)):
            if at < paired:
                squares = load(out, at * stride + leaf * LANES)
            else:
                squares = squared_distances(packed, period, x, signed(rows[at]), leaf)
            store(out, at * stride + leaf * LANES, power(squares, p))
