"""Exact costs between points, in float64, for listed pairs or for whole rows.

`ground.py` defines the gaps and the size of a move.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids
from .ground import Ground, add_axis, cost_of, join_lanes, refine_size, refine_sizes
from .jit import kernel, signed, step, unsigned
from .lanes import LANES, absolute, broadcast, load, lowest, minimum, on_stack, store, total

#: This many rows share each run of columns while it is in the cache.
TILE_ROWS = 16


@kernel
def pack(points: Floats, centre: Floats, scale: float, out: Any) -> None:
    """Transpose each run of `(points - centre) * scale` into `out[run, axis, :]`.

    The last point fills the rest. Four points at a time keep the writes within a cache line.
    """
    width = out.shape[2]
    last = len(points) - 1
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
    """Find the least and the greatest value. Both are NaN if any value is NaN or infinite."""
    vector_end = values.size - values.size % LANES
    lows = negated_highs = broadcast(np.inf)
    zeros_or_nans = broadcast(0.0)  # Zero times a value is NaN unless that value is finite.
    for start in range(0, vector_end, LANES):
        run = load(values, start)
        lows = minimum(lows, run)
        negated_highs = minimum(negated_highs, 0.0 - run)
        zeros_or_nans = zeros_or_nans + run * 0.0
    low = lowest(lows)
    high = -lowest(negated_highs)
    zero_or_nan = total(zeros_or_nans)
    for k in range(vector_end, values.size):
        value = values.flat[k]
        low = min(low, value)
        high = max(high, value)
        zero_or_nan += value * 0
    return low + zero_or_nan, high + zero_or_nan


@step
def shortest_gap(ground: Ground, gap: float, axis: int) -> float:
    """Give the gap along an axis, taken the short way round if the space is a torus."""
    if len(ground.period) and 2 * abs(gap) > ground.period[axis]:
        return gap - ground.period[axis] * np.rint(gap / ground.period[axis])
    return gap


@step
def size_of_move(ground: Ground, x: Any, y: Any, i: int, j: int, scale: float) -> float:
    """Give the size of `(x[i] - y[j]) * scale`. Many axes are shared out among the lanes."""
    d = x.shape[1]
    size = 0.0
    vector_end = 0 if len(ground.period) else d - d % LANES
    if vector_end:
        sizes = broadcast(0.0)
        for first in range(0, vector_end, LANES):
            # The float64 zeros make the difference float64, even between float32 points.
            gaps = broadcast(0.0) + load(x, i * d + first) - load(y, j * d + first)
            sizes = add_axis(ground, sizes, gaps * scale)
        size = join_lanes(ground, sizes)
    for axis in range(unsigned(vector_end), unsigned(d)):
        gap = np.float64(x[unsigned(i), axis]) - y[unsigned(j), axis]
        size = add_axis(ground, size, shortest_gap(ground, gap, signed(axis)) * scale)
    return refine_size(ground, size, x[unsigned(i)], y[unsigned(j)])


@step
def add_gaps(ground: Ground, sizes: Any, gaps: Any, axis: int) -> Any:
    """Fold a vector of gaps into the sizes. On a torus, no gap may exceed the period."""
    if len(ground.period):
        gaps = minimum(absolute(gaps), ground.period[axis] - absolute(gaps))
    return add_axis(ground, sizes, gaps)


@step
def sizes_to_run(ground: Ground, packed: Floats, x: Any, i: int, run: int) -> Any:
    """Give the sizes of the moves from row i to a run of 16 columns, as `pack` lays them out."""
    d = x.shape[1]
    sizes = broadcast(0.0)
    for axis in range(d):
        gaps = x[i, axis] - load(packed, (run * d + axis) * LANES)
        sizes = add_gaps(ground, sizes, gaps, axis)
    return refine_sizes(ground, sizes, packed, run * d * LANES, x[i])


@kernel
def pair_costs(ground: Ground, x: Any, y: Any, row: Ids, col: Ids, out: Floats) -> None:
    """Write the cost between `x[row[k]]` and `y[col[k]]` for each k."""
    if x.shape[1] == 2 and not len(ground.period):  # The plane is twice as fast without a loop.
        for arc in range(len(row)):
            size = add_axis(ground, 0.0, np.float64(x[row[arc], 0]) - y[col[arc], 0])
            size = add_axis(ground, size, np.float64(x[row[arc], 1]) - y[col[arc], 1])
            out[arc] = refine_size(ground, size, x[row[arc]], y[col[arc]])
    else:
        for arc in range(len(row)):
            out[arc] = size_of_move(ground, x, y, signed(row[arc]), signed(col[arc]), 1.0)
    # `cost_of` takes whole vectors, so the last few sizes are copied into one.
    vector_end = len(out) - len(out) % LANES
    rest = on_stack(LANES)
    for lane in range(LANES):
        rest[lane] = out[vector_end + lane] if vector_end + lane < len(out) else 0.0
    for first in range(0, vector_end + 1, LANES):
        sizes = out if first < vector_end else rest
        start = first if first < vector_end else 0
        store(sizes, start, cost_of(ground, load(sizes, start)))
    for arc in range(vector_end, len(out)):
        out[arc] = rest[arc - vector_end]


@kernel
def cost_rows(ground: Ground, x: Any, packed: Floats, rows: Ids, out: Floats) -> None:
    """Write the costs from `rows` to all columns, which are packed in runs of 16."""
    height = TILE_ROWS if x.shape[1] >= LANES else 1
    for top in range(0, len(rows), height):
        for run in range(len(packed)):
            for line in range(top, min(top + height, len(rows))):
                sizes = sizes_to_run(ground, packed, x, signed(rows[line]), run)
                store(out, line * out.shape[1] + run * LANES, cost_of(ground, sizes))
