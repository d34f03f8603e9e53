"""A float32 matrix product, with a tighter bound on its error than a library would promise.

BLAS would also bring a thread pool that ignores torch's setting.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Floats32, Ids
from .ground import Ground, cost_of
from .jit import kernel, routine, signed, step, unsigned
from .lanes import LANES, broadcast, load, maximum, multiply_add, store
from .processor import HAS_AVX512
from .tolerances import FLOAT32_STORE_MARGIN, FLOAT32_UNDERFLOW

#: `products` reads its columns in panels of this many: six rows of sums must fit the registers.
PANEL = 2 * LANES if HAS_AVX512 else LANES
#: Each sum runs over this many axes and is then added to the rest. That keeps a panel's share in
#: the fastest cache, and the rounding at `DEPTH + d / DEPTH` units rather than d.
DEPTH = 128
#: The products of this many rows and columns stay in the second cache.
_TILE_ROWS = 192
_TILE_COLS = 256


@kernel
def centre_in_float32(points: Floats, centre: Floats, scale: float, out: Floats32) -> None:
    """Write `(points - centre) * scale`."""
    for i in range(len(points)):
        for axis in range(points.shape[1]):
            out[i, axis] = (points[i, axis] - centre[axis]) * scale


@step
def _add_sums(out: Floats32, start: int, first: int, sums: Any) -> None:
    """Add the sums over the axes from `first` on to those over the earlier axes, if any."""
    store(out, start, sums + load(out, start) if first > 0 else sums)


@step
def _multiply_six_rows(
    x: Floats32,
    panels: Floats32,
    rows: Ids,
    line: int,
    panel: int,
    first: int,
    out: Floats32,
    size: int,
) -> None:
    """Add the products of one panel with six of `rows`, over DEPTH axes from `first` on.

    The six begin at `line`. Beyond the last row, that row stands in. Row k has the sums `ak` with
    the panel's left 16 columns, and `bk` with its right ones, each in registers of its own.
    The panels' `size` is a constant, so for narrow ones the compiler drops the right-hand sums.
    """
    d = panels.shape[1]
    last = len(rows) - 1
    stride = out.shape[1]
    i0 = rows[line]
    i1 = rows[min(line + 1, last)]
    i2 = rows[min(line + 2, last)]
    i3 = rows[min(line + 3, last)]
    i4 = rows[min(line + 4, last)]
    i5 = rows[min(line + 5, last)]
    a0 = a1 = a2 = a3 = a4 = a5 = b0 = b1 = b2 = b3 = b4 = b5 = broadcast(np.float32(0))
    for axis in range(unsigned(first), unsigned(min(first + DEPTH, d))):
        left = load(panels, (panel * d + signed(axis)) * size)
        right = load(panels, (panel * d + signed(axis) + 1) * size - LANES)
        a0 = multiply_add(left, x[i0, axis], a0)
        b0 = multiply_add(right, x[i0, axis], b0)
        a1 = multiply_add(left, x[i1, axis], a1)
        b1 = multiply_add(right, x[i1, axis], b1)
        a2 = multiply_add(left, x[i2, axis], a2)
        b2 = multiply_add(right, x[i2, axis], b2)
        a3 = multiply_add(left, x[i3, axis], a3)
        b3 = multiply_add(right, x[i3, axis], b3)
        a4 = multiply_add(left, x[i4, axis], a4)
        b4 = multiply_add(right, x[i4, axis], b4)
        a5 = multiply_add(left, x[i5, axis], a5)
        b5 = multiply_add(right, x[i5, axis], b5)
    lefts = (a0, a1, a2, a3, a4, a5)
    rights = (b0, b1, b2, b3, b4, b5)
    for k in range(6):
        if line + k <= last:
            _add_sums(out, (line + k) * stride + panel * size, first, lefts[k])
            if size > LANES:
                _add_sums(out, (line + k) * stride + panel * size + LANES, first, rights[k])


@routine
def panel_products(x: Floats32, panels: Floats32, rows: Ids, out: Floats32) -> None:
    """Write the dot products of `rows` with all columns."""
    panel_count, d, size = panels.shape
    if d > 24:
        height = _TILE_ROWS
        width = _TILE_COLS // size
    else:  # With few axes the writes take longest, and those are fastest along whole rows.
        height = 6
        width = panel_count
    for top in range(0, len(rows), height):
        for left in range(0, panel_count, width):
            for first in range(0, d, DEPTH):
                for panel in range(left, min(left + width, panel_count)):
                    for line in range(top, min(top + height, len(rows)), 6):
                        if size > LANES:
                            _multiply_six_rows(x, panels, rows, line, panel, first, out, 2 * LANES)
                        else:
                            _multiply_six_rows(x, panels, rows, line, panel, first, out, LANES)


@kernel
def products(x: Floats32, panels: Floats32, rows: Ids, out: Floats32) -> None:
    """Let Python call `panel_products`."""
    panel_products(x, panels, rows, out)


@kernel
def to_costs(
    ground: Ground, table: Floats32, alpha: Floats, beta: Floats, unit: float, scale: float
) -> None:
    """Turn each product t into a lower bound on `scale * cost_of(alpha[i] + beta[j] + unit t)`."""
    lower_scale = scale * (1 - FLOAT32_STORE_MARGIN)
    for i in range(len(table)):
        for j in range(0, len(beta), LANES):
            start = i * table.shape[1] + j
            t = broadcast(0.0) + load(table, start)  # In float64.
            squares = maximum(t * unit + load(beta, j) + alpha[i], 0.0)
            store(table, start, cost_of(ground, squares) * lower_scale - FLOAT32_UNDERFLOW)
