"""The steps of the particle method: move the particles, order them in space, and resample them.

A cloud has the shape (d, n) here, so that each coordinate is contiguous.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..._common.arrays import Floats, Floats32
from ..torus import PERIOD, wrap
from .flows import Flow

#: A cell's number on the Z-order curve has this many bits, which NumPy sorts in linear time.
_CELL_BITS = 16


def independent_noise(shape: tuple[int, int], rng: np.random.Generator) -> Floats32:
    return rng.standard_normal(shape, np.float32)


def opposite_noise(shape: tuple[int, int], rng: np.random.Generator) -> Floats32:
    """Give every second particle the opposite of the noise of the one before it."""
    noise = np.empty(shape, np.float32)
    noise[:, ::2] = rng.standard_normal(noise[:, ::2].shape, np.float32)
    noise[:, 1::2] = -noise[:, :-1:2]
    return noise


def _velocity(flow: Flow, cloud: Floats, t: float) -> Floats:
    """Call the flow, which takes and returns the shape (n, d), and check its result."""
    try:
        velocity = np.asarray(flow.velocity(cloud.T, t))
    except IndexError as error:
        raise ValueError(f"the flow failed on {flow.dim}-D points; pass dim= ({error})") from error
    if velocity.shape != cloud.T.shape:
        raise ValueError(f"the flow must return shape {cloud.T.shape}, not {velocity.shape}")
    return velocity.T


def move_particles(
    flow: Flow,
    cloud: Floats,
    kappa: float,
    lam: float,
    steps: Sequence[int],
    dt: float,
    draw_noise: Callable[[], Floats32],
) -> tuple[Floats, Floats]:
    """Take Heun steps of dX = (v + 2κλe) dt + sqrt(2κ) dW, where step k begins at the time k dt.

    Return the new cloud, and the advection: the integral of v·e dt along each particle's path.
    """
    advection = np.zeros(cloud.shape[1])
    for step in steps:
        # The increment holds the terms that do not depend on X.
        increment = draw_noise() * math.sqrt(2 * kappa * dt)
        increment[0] += 2 * kappa * lam * dt
        drift_at_start = _velocity(flow, cloud, step * dt) * dt
        euler_estimate = cloud + (drift_at_start + increment)
        drift_at_end = _velocity(flow, euler_estimate, (step + 1) * dt) * dt
        drift = (drift_at_start + drift_at_end) / 2
        cloud = cloud + (drift + increment)
        advection += drift[0]
    if not np.isfinite(cloud).all():
        raise ValueError("the flow returned NaN or infinite velocities")
    return wrap(cloud, PERIOD), advection


def z_order(cloud: Floats) -> NDArray[np.intp]:
    """Return the permutation that sorts the particles along the Z-order curve of a grid.

    A cell's number on that curve interleaves the bits of the cell's index along each axis.
    """
    coordinates = cloud[:_CELL_BITS]  # Each axis that counts needs at least one bit.
    axis_count = len(coordinates)
    bit_positions = np.arange(_CELL_BITS // axis_count, dtype=np.int64)
    cells_per_axis = 2 ** len(bit_positions)

    # Entry i of this table is i, with its bit k moved to the position k * axis_count.
    bits = np.arange(cells_per_axis, dtype=np.int64)[:, None] >> bit_positions & 1
    spaced_bits = (bits << (bit_positions * axis_count)).sum(1).astype(np.uint16)

    cell_indices = (coordinates * (cells_per_axis / PERIOD)).astype(np.int64)
    spaced_indices = spaced_bits.take(cell_indices, mode="clip")
    cell_numbers = sum(row << axis for axis, row in enumerate(spaced_indices))
    return np.argsort(cell_numbers, kind="stable")


def resample(cloud: Floats, log_weights: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
    """Resample systematically, and return the new cloud and the log of the mean weight.

    With F(i) the share of the weight in the first i particles, and one uniform U for all of them,
    those particles get floor(n F(i) + U) copies in total.
    """
    n = len(log_weights)
    largest = log_weights.max()  # Subtracting it keeps the exponential from overflowing.
    cumulative_weight = np.cumsum(np.exp(log_weights - largest))
    total_weight = cumulative_weight[-1]
    cumulative_copies = np.floor(cumulative_weight / total_weight * n + rng.random())
    cumulative_copies = np.minimum(cumulative_copies, n).astype(np.int64)
    copies = np.diff(cumulative_copies, prepend=0)
    log_mean_weight = largest + math.log(total_weight / n)
    return np.repeat(cloud, copies, axis=1), log_mean_weight
