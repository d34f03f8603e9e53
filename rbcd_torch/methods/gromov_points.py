"""Gromov-Wasserstein between clouds under the squared Euclidean distance, without any matrix.

Centre both clouds, and let s and t be their points' squared lengths, less the means. With the
moments M = xᵀ P y, the objective is a constant less 4 Σ P s t + 8 |M|². That is concave in P, so a
full step is best. Its gradient makes each step W2 between the points (4 x M, s) and (y, t).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats
from ..loss.transforms import arrays_of
from ..solver.batch import Batch, solve_batch
from ..solver.ground.euclidean import SQUARED
from ..solver.kernels.plans import Plan
from ..solver.marginals.exact import Exact
from ..solver.options import Request
from ..solver.sources import Clouds
from ..solver.spans import single
from .gromov_steps import ANCHOR, NOISE, ROUNDING, SETTLED, Minimum, Side, Start, anchors
from .spaces import Pair


def _centred(points: Any, weights: Any) -> tuple[Any, Any, Any, Any]:
    """Give the centred points, s, the mean squared length, and the mean square of all distances."""
    points = points - weights @ points
    squares = (points * points).sum(1)
    mean, spread = weights @ squares, points.T @ (weights[:, None] * points)
    return (
        points,
        squares - mean,
        mean,
        2 * (weights @ squares**2 + mean**2) + 4 * (spread**2).sum(),
    )


def _gain(x: Any, s: Any, y: Any, t: Any, row: Any, col: Any, mass: Any) -> tuple[Any, Any]:
    """Give how far a plan's objective lies below the product plan's, and its moments."""
    moments = x[row].T @ (mass[:, None] * y[col])
    return 4 * mass @ (s[row] * t[col]) + 8 * (moments**2).sum(), moments


def objective(pair: Pair, plan: Plan) -> Tensor:
    """Give the objective of a fixed plan, with its graph."""
    (x, s, x_mean, x_size), (y, t, y_mean, y_size) = _centred(*pair.x), _centred(*pair.y)
    row, col = (torch.from_numpy(ends.astype(np.int64)) for ends in plan[:2])
    gain = _gain(x, s, y, t, row, col, torch.from_numpy(plan.mass))[0]
    return x_size + y_size - 8 * x_mean * y_mean - gain


def _side(points: Floats, weights: Floats, remoteness: Floats) -> Side:
    return Side(
        weights[None], remoteness[None], lambda at: np.square(points - points[at]).sum(1)[None]
    )


def minimise(pair: Pair, start: Start | None, max_iter: int) -> Minimum:
    points, a, others, b = arrays_of(*pair.x, *pair.y)
    (x, s, x_mean, x_size), (y, t, y_mean, y_size) = _centred(points, a), _centred(others, b)
    at_product, scale = x_size + y_size - 8 * x_mean * y_mean, (x_mean * y_mean) ** 0.5
    if not np.isfinite(at_product):
        raise ValueError("the squared distances overflow float64: rescale the input")
    (rows,), (cols,), (tilt,) = anchors(_side(x, a, s + 2 * x_mean), _side(y, b, t + 2 * y_mean))
    moments, gain = tilt * x[rows].T @ y[cols], -np.inf
    starts: Any = None
    if start is not None:
        its_gain, its_moments = _gain(x, s, y, t, *start.plan)
        if (
            start.serves(at_product - its_gain, at_product)
            and np.abs(its_moments).max() > ANCHOR * scale
        ):
            moments, starts = its_moments, start.warm and {0: start.warm}
    noise = NOISE * scale * np.random.default_rng(0).normal(size=moments.shape)
    best, settled = None, False
    for _ in range(max_iter):
        first, second, unit = _lifted(x, s, y, t, moments + noise * moments.any(), a, b)
        batch = Batch(Clouds(first, second, SQUARED), a, b, single(len(a), len(b)), Exact())
        optima, starts, _, _ = solve_batch(
            batch, Request(duals=True, keeps_starts=True), torch.get_num_threads(), starts
        )
        new_gain, moments = _gain(x, s, y, t, *optima.plan)
        settled = new_gain - gain <= SETTLED * (at_product - new_gain) + ROUNDING * (
            x_size + y_size
        )
        if new_gain >= gain:
            best, gain = optima.plan, new_gain
        if settled:
            break
    assert best is not None
    # The gradient is -4 first·second, and |first - second|² differs from that by terms of one side.
    squares = np.append(np.square(first).sum(1), np.square(second).sum(1))
    u, v = np.split(2 * unit * (optima.duals * np.square(optima.lengths) - squares), [len(a)])
    return Minimum(best, max(at_product - gain, 0.0), u, v, settled, at_product, starts.get(0))


def _lifted(
    x: Floats, s: Floats, y: Floats, t: Floats, moments: Floats, a: Floats, b: Floats
) -> tuple[Floats, Floats, float]:
    """Give two clouds whose products, times a unit, are s t + 4 x M y.

    Each axis may be stretched in one and shrunk in the other. Equal spreads suit the solver best.
    """
    if not moments.any():  # This is the product plan, from which sorting is the step.
        x, y, moments = x[:, :0], y[:, :0], moments[:0, :0]
    x, y = (4 * x @ moments, y) if y.shape[1] <= x.shape[1] else (x, 4 * y @ moments.T)
    first, second = np.column_stack([x, s]), np.column_stack([y, t])
    own, theirs = np.sqrt(a @ first**2), np.sqrt(b @ second**2)
    unit = float((own * theirs).max()) or 1.0
    spread = np.sqrt(own * theirs / unit)
    return (
        first * (spread / np.where(own, own, 1)),
        second * (spread / np.where(theirs, theirs, 1)),
        unit,
    )
