"""The steps of `solver/by_bounds.py`: bound all costs from below, and make some of them exact."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Floats32
from .certificate import certify
from .dense_simplex import least_in_row
from .distances import size_of_move
from .ground import Ground, cost_of
from .jit import allocating_kernel, kernel, signed, step, unsigned
from .lanes import LANES, below, broadcast, first_lane, load, maximum, multiply_add, store, total
from .plans import Plan
from .products import DEPTH, PANEL, panel_products
from .sparse_paths import FREE, Matching
from .tolerances import FLOAT32_ROUNDING, FLOAT32_UNDERFLOW

#: The points are read in blocks of this many axes, whose copies stay in the cache.
BLOCK = 2 * DEPTH
#: A block's product errs by at most this share of |x - c| |y - c|. `DEPTH` roundings come from each
#: of its two sums, and the rest from adding those and from centring.
_PRODUCT_ERROR = (DEPTH + 6) * FLOAT32_ROUNDING
#: A block's squared length errs by at most this share: one rounding for each vector, four for the
#: sum of the lanes, and the rest for centring.
_SQUARE_ERROR = (BLOCK // LANES + 8) * FLOAT32_ROUNDING


@step
def _centre_block(points: Any, i: int, centre: Any, first: int, out: Floats32, line: int) -> float:
    """Write `points[i] - centre` from the axis `first` on into a line, and give its square.

    Zeros stand in for the axes beyond the last.
    """
    d = points.shape[1]
    depth = out.shape[1]
    squares = broadcast(np.float32(0))
    for axis in range(0, depth, LANES):
        start = line * depth + axis
        if first + axis + LANES <= d:
            store(out, start, load(points, i * d + first + axis) - load(centre, first + axis))
        else:
            for lane in range(LANES):
                k = first + axis + lane
                out[line, axis + lane] = points[i, k] - centre[k] if k < d else 0
        gaps = load(out, start)
        squares = multiply_add(gaps, gaps, squares)
    return total(squares)


@allocating_kernel
def add_products(
    x: Any, y: Any, first: int, stop: int, sums: Floats, x_squares: Floats, y_squares: Floats
) -> None:
    """Add up `(x[i] - c)·(y[j] - c)` and both squares, over the axes from `first` to `stop`.

    The centre c is the median of three of the x, which no one outlier moves. `sums` and
    `y_squares` are padded to whole panels.
    """
    n, width = sums.shape
    centre = np.empty(x.shape[1], x.dtype)
    for axis in range(first, min(stop + LANES, len(centre))):
        early = x[n // 5, axis]
        middle = x[n // 2, axis]
        late = x[n * 4 // 5, axis]
        centre[axis] = max(min(early, middle), min(max(early, middle), late))
    rows = np.empty(n, np.uint32)
    for i in range(n):
        rows[i] = i
    products = np.empty((n, width), np.float32)
    for block in range(first, stop, BLOCK):
        depth = min(BLOCK, (stop - block + LANES - 1) // LANES * LANES)
        x_block = np.empty((n, depth), np.float32)
        panels = np.empty((width // PANEL, depth, PANEL), np.float32)
        for panel in range(len(panels)):  # Until x is read, its block holds one panel's points.
            for lane in range(PANEL):
                j = panel * PANEL + lane
                y_squares[j] += _centre_block(y, min(j, n - 1), centre, block, x_block, lane)
            for axis in range(unsigned(depth)):
                for lane in range(PANEL):
                    panels[unsigned(panel), axis, lane] = x_block[lane, axis]
        for i in range(n):
            x_squares[i] += _centre_block(x, i, centre, block, x_block, i)
        panel_products(x_block, panels, rows, products)
        for start in range(0, n * width, LANES):
            store(sums, start, load(sums, start) + load(products, start))


@kernel
def bound_costs(
    ground: Ground, sums: Floats, x_squares: Floats, y_squares: Floats, d: int
) -> float:
    """Turn the sums of `add_products` into lower bounds on the costs, and give their total.

    That total is not finite if a point is not, or if float32 has overflowed.
    """
    n, width = sums.shape
    # 2 p q <= r p² + q² / r splits the product's error between the row and the column. The
    # geometric mean suits the typical points, whatever the outliers.
    underflow = 4 * d * FLOAT32_UNDERFLOW
    log_ratio = 0.0
    for i in range(n):
        log_ratio += np.log((y_squares[i] + underflow) / (x_squares[i] + underflow))
    r = np.exp(log_ratio / (2 * n))
    row_factor = 1 - _SQUARE_ERROR - _PRODUCT_ERROR * r
    col_factor = 1 - _SQUARE_ERROR - _PRODUCT_ERROR / r
    totals = broadcast(0.0)
    for i in range(n):
        alpha = x_squares[i] * row_factor - underflow
        for j in range(0, width, LANES):
            squares = load(y_squares, j) * col_factor + alpha - load(sums, i * width + j) * 2.0
            costs = cost_of(ground, maximum(squares, 0.0))
            store(sums, i * width + j, costs)
            totals = totals + costs + squares * 0.0  # The last term keeps a NaN.
    return total(totals)


@step
def _make_exact(ground: Ground, x: Any, y: Any, i: int, j: int, matrix: Floats, exact: Any) -> None:
    matrix[i, j] = cost_of(ground, broadcast(size_of_move(ground, x, y, i, j, 1.0)))[0]
    exact[i, j] = True


@kernel
def tighten(
    ground: Ground, x: Any, y: Any, matrix: Floats, exact: Any, matching: Matching, budget: int
) -> int:
    """Make the matched entries exact, and those that then seem better. Free the rows that lose.

    `exact` marks the entries that are costs rather than bounds. It stops after the row in which it
    has computed `budget` costs, and returns how many it has computed.
    """
    v = matching.v
    n = len(v)
    computed = 0
    for i in range(n):
        held = signed(matching.col[i])
        if exact[i, held]:
            continue
        _make_exact(ground, x, y, i, held, matrix, exact)
        computed += 1
        matching.cost[i] = matrix[i, held]
        least = held_value = matrix[i, held] - v[held]
        for start in range(0, n, LANES):
            run = min(start, n - LANES)
            hits = below(load(matrix, i * matrix.shape[1] + run) - load(v, run), least)
            while hits:
                j = run + first_lane(hits)
                hits &= hits - 1
                if not exact[i, j]:
                    _make_exact(ground, x, y, i, j, matrix, exact)
                    computed += 1
                least = min(least, matrix[i, j] - v[j])
        if least < held_value:
            matching.col[i] = matching.row[held] = FREE
        if computed >= budget:
            break
    return computed


@kernel
def certify_matching(
    matrix: Floats, matching: Matching, plan: Plan, u: Floats, work: Floats
) -> tuple[bool, float, float]:
    """Write the largest feasible u, and give what `certify` does. `work` has the shape (2, n)."""
    for i in range(len(u)):
        u[i] = least_in_row(matrix, i, matching.v)
        work[0, i] = work[1, i] = plan.mass[i]
    return certify(plan, matching.cost, work[0], work[1], u, matching.v)
