"""Exact costs between points, in float64, for listed pairs or for whole rows."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids
from .ground import Ground, add_axis, cost_of, join_lanes, refine_size, refine_sizes
from .jit import kernel, signed, step, unsigned
from .lanes import LANES, absolute, filled, load, lowest, minimum, on_stack, store, total

#: This many rows share each run of columns while it is in the cache.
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
    """Find the least and the greatest value. Both are NaN if any value is NaN or infinite."""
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
def short_way(ground: Ground, gap: float, axis: int) -> float:
    """Give the gap along an axis, taken the short way round if the space is a torus."""
    if len(ground.period) and 2 * abs(gap) > ground.period[axis]:
        return gap - ground.period[axis] * np.rint(gap / ground.period[axis])
    return gap


@step
def size_of_move(ground: Ground, x: Any, y: Any, i: int, j: int, scale: float) -> float:
    """Give the size of `(x[i] - y[j]) * scale`. Many axes are shared out among the lanes."""
    d, size = x.shape[1], 0.0
    whole = 0 if len(ground.period) else d - d % LANES
    if whole:
        sizes = filled(0.0)
        for first in range(0, whole, LANES):
            gaps = filled(0.0) + load(x, i * d + first) - load(y, j * d + first)  # In float64.
            sizes = add_axis(ground, sizes, gaps * scale)
        size = join_lanes(ground, sizes)
    for axis in range(unsigned(whole), unsigned(d)):
        gap = short_way(
            ground, np.float64(x[unsigned(i), axis]) - y[unsigned(j), axis], signed(axis)
        )
        size = add_axis(ground, size, gap * scale)
    return refine_size(ground, size, x[unsigned(i)], y[unsigned(j)])


@step
def add_gaps(ground: Ground, sizes: Any, gaps: Any, axis: int) -> Any:
    """Fold a vector of gaps between wrapped points into the sizes, the short way round."""
    if len(ground.period):
        gaps = minimum(absolute(gaps), ground.period[axis] - absolute(gaps))
    return add_axis(ground, sizes, gaps)


@step
def sizes_to_run(ground: Ground, packed: Floats, x: Any, i: int, run: int) -> Any:
    """Give the sizes of the moves from row i to a run of 16 columns."""
    d, sizes = x.shape[1], filled(0.0)
    for axis in range(d):
        sizes = add_gaps(ground, sizes, x[i, axis] - load(packed, (run * d + axis) * LANES), axis)
    return refine_sizes(ground, sizes, packed, run * d * LANES, x[i])


@kernel
def pair_costs(ground: Ground, x: Any, y: Any, row: Ids, col: Ids, out: Floats) -> None:
    """Write the cost between `x[row[k]]` and `y[col[k]]` for each k."""
    for arc in range(len(row)):
        out[arc] = size_of_move(ground, x, y, signed(row[arc]), signed(col[arc]), 1.0)
    whole, rest = len(out) - len(out) % LANES, on_stack(LANES)
    for lane in range(LANES):
        rest[lane] = out[whole + lane] if whole + lane < len(out) else 0.0
    for at in range(0, whole + 1, LANES):
        sizes, start = (out, at) if at < whole else (rest, 0)
        store(sizes, start, cost_of(ground, load(sizes, start)))
    for at in range(whole, len(out)):
        out[at] = rest[at - whole]


@kernel
def cost_rows(ground: Ground, x: Any, packed: Floats, rows: Ids, out: Floats) -> None:
    """Write the costs from `rows` to all columns, which are packed in runs of 16."""
    height = _TILE if x.shape[1] >= LANES else 1
    for top in range(0, len(rows), height):
        for run in range(len(packed)):
            for at in range(top, min(top + height, len(rows))):
                sizes = sizes_to_run(ground, packed, x, signed(rows[at]), run)
                store(out, at * out.shape[1] + run * LANES, cost_of(ground, sizes))
