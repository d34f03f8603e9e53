"""A float32 matrix product, with a tighter bound on its error than a library would promise.

BLAS would also bring a thread pool that ignores torch's setting.
"""

from typing import Any

import numpy as np
from numba.core.codegen import get_host_cpu_features

from ..._common.arrays import Floats, Floats32, Ids
from .ground import Ground, cost_of
from .jit import kernel, routine, signed, step, unsigned
from .lanes import LANES, filled, load, maximum, multiply_add, store

#: `products` reads its columns in panels of this many: six rows of sums must fit the registers.
PANEL = 2 * LANES if "+avx512f" in get_host_cpu_features() else LANES
#: Each sum runs over this many axes and is then added to the rest. That keeps a panel's share in
#: the fastest cache, and the rounding at `DEPTH + d / DEPTH` units rather than d.
DEPTH = 128
_TILE_ROWS, _TILE_COLS = 192, 256  # Their products stay in the second cache.


@kernel
def centre_in_float32(points: Floats, centre: Floats, scale: float, out: Floats32) -> None:
    for i in range(len(points)):
        for axis in range(points.shape[1]):
            out[i, axis] = (points[i, axis] - centre[axis]) * scale


@step
def _add(out: Floats32, start: int, first: int, sums: Any) -> None:
    store(out, start, sums + load(out, start) if first > 0 else sums)


@step
def _six_rows(
    x: Floats32,
    panels: Floats32,
    rows: Ids,
    at: int,
    panel: int,
    first: int,
    out: Floats32,
    size: int,
) -> None:
    """Add the products over the axes from `first` on. Beyond the last row, that row stands in.

    The panels' `size` is a constant, so for narrow ones the compiler drops the right-hand sums.
    """
    d, last, stride = panels.shape[1], len(rows) - 1, out.shape[1]
    i0, i1, i2 = rows[at], rows[min(at + 1, last)], rows[min(at + 2, last)]
    i3, i4, i5 = rows[min(at + 3, last)], rows[min(at + 4, last)], rows[min(at + 5, last)]
    a0 = a1 = a2 = a3 = a4 = a5 = b0 = b1 = b2 = b3 = b4 = b5 = filled(np.float32(0))
    for axis in range(unsigned(first), unsigned(min(first + DEPTH, d))):
        left = load(panels, (panel * d + signed(axis)) * size)
        right = load(panels, (panel * d + signed(axis) + 1) * size - LANES)
        a0, b0 = multiply_add(left, x[i0, axis], a0), multiply_add(right, x[i0, axis], b0)
        a1, b1 = multiply_add(left, x[i1, axis], a1), multiply_add(right, x[i1, axis], b1)
        a2, b2 = multiply_add(left, x[i2, axis], a2), multiply_add(right, x[i2, axis], b2)
        a3, b3 = multiply_add(left, x[i3, axis], a3), multiply_add(right, x[i3, axis], b3)
        a4, b4 = multiply_add(left, x[i4, axis], a4), multiply_add(right, x[i4, axis], b4)
        a5, b5 = multiply_add(left, x[i5, axis], a5), multiply_add(right, x[i5, axis], b5)
    lefts, rights = (a0, a1, a2, a3, a4, a5), (b0, b1, b2, b3, b4, b5)
    for k in range(6):
        if at + k <= last:
            _add(out, (at + k) * stride + panel * size, first, lefts[k])
            if size > LANES:
                _add(out, (at + k) * stride + panel * size + LANES, first, rights[k])


@routine
def panel_products(x: Floats32, panels: Floats32, rows: Ids, out: Floats32) -> None:
    """Write the dot products of `rows` with all columns."""
    high, d = panels.shape[:2]
    # With few axes the writes take longest, and those are fastest along whole rows.
    height, width = (_TILE_ROWS, _TILE_COLS // panels.shape[2]) if d > 24 else (6, high)
    for top in range(0, len(rows), height):
        for left in range(0, high, width):
            for first in range(0, d, DEPTH):
                for panel in range(left, min(left + width, high)):
                    for at in range(top, min(top + height, len(rows)), 6):
                        if panels.shape[2] > LANES:
                            _six_rows(x, panels, rows, at, panel, first, out, 2 * LANES)
                        else:
                            _six_rows(x, panels, rows, at, panel, first, out, LANES)


@kernel
def products(x: Floats32, panels: Floats32, rows: Ids, out: Floats32) -> None:
    """Let Python call `panel_products`."""
    panel_products(x, panels, rows, out)


@kernel
def to_costs(
    ground: Ground, table: Floats32, alpha: Floats, beta: Floats, unit: float, scale: float
) -> None:
    """Turn each product t into a lower bound on `scale * cost_of(alpha[i] + beta[j] + unit t)`."""
    for i in range(len(table)):
        for j in range(0, len(beta), LANES):
            at = i * table.shape[1] + j
            squares = maximum(
                (filled(0.0) + load(table, at)) * unit + load(beta, j) + alpha[i], 0.0
            )
            store(table, at, cost_of(ground, squares) * (scale * (1 - 2.0**-23)) - 2.0**-120)
