"""Two measures of how far generated points are from a density on the torus."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from scipy import signal

from rbcd_torch import solve_sample
from rbcd_torch.deep_particle.torus import PERIOD

from .fourier import Density

#: `sample(n, seed)` returns n independent points.
Sampler = Callable[[int, int], Any]

#: By dimension, the density's points are drawn from a grid with this many cells along an axis.
_FINE_CELLS = {2: 1024, 3: 160}
#: By dimension, the tail error counts points in a grid with this many cells along an axis.
_COARSE_CELLS = {2: 32, 3: 10}
#: W2² is taken between this many points, and averaged over this many draws.
_W2_POINTS = 50_000
_DRAWS = 4
#: The tail error counts this many points. The tail is the lightest cells, up to this total mass.
_TAIL_POINTS = 2_000_000
_TAIL_MASS = 0.01


class Judge:
    """This draws points from an exact density, and scores other samplers against it."""

    def __init__(self, density: Density) -> None:
        values = density.values
        for axis in range(values.ndim):
            values = signal.resample(values, _FINE_CELLS[values.ndim], axis=axis)
        values = np.maximum(values, 0)  # Fourier interpolation can dip below zero.
        # Each fine cell is centred on a node of the grid.
        self._masses = values / values.sum()

    def sample(self, n: int, seed: int) -> Any:
        """Draw n fine cells by their masses, and a uniform point in each."""
        masses = self._masses
        rng = np.random.default_rng(seed)
        cells = rng.choice(masses.size, n, p=masses.ravel())
        centres = np.column_stack(np.unravel_index(cells, masses.shape))
        points_in_cell_units = centres + rng.uniform(-0.5, 0.5, (n, masses.ndim))
        return points_in_cell_units * (PERIOD / len(masses)) % PERIOD

    def _w2(self, sample: Sampler, draws: range) -> float:
        """Return the root of the mean W2² between the sampler's points and the density's."""

        def w2_squared(x: Any, y: Any) -> float:
            return solve_sample(x, y, period=PERIOD, threads=1).value

        # The seeds differ, so that the sides are independent even if both are the density.
        xs = [sample(_W2_POINTS, 2 * draw) for draw in draws]
        ys = [self.sample(_W2_POINTS, 2 * draw + 1) for draw in draws]
        with ThreadPoolExecutor() as pool:
            squares = list(pool.map(w2_squared, xs, ys))
        return float(np.mean(squares) ** 0.5)

    @cached_property
    def _floor(self) -> float:
        return self._w2(self.sample, range(3 * _DRAWS))

    def w2_over_floor(self, sample: Sampler, seed: int = 0) -> float:
        """Return W2 to the density's points, over W2 between two draws of them."""
        draws = range(seed * _DRAWS, (seed + 1) * _DRAWS)
        return self._w2(sample, draws) / self._floor

    def tail_error(self, sample: Sampler) -> float:
        """Return the L1 error over the lightest cells, relative to the 1% of mass that they hold.

        Empty tails score 1, and so do tails that are twice too heavy.
        """
        dim = self._masses.ndim
        fine = _FINE_CELLS[dim]
        coarse = _COARSE_CELLS[dim]
        # Each axis becomes two: the coarse cell, and the fine cell within it.
        blocks = self._masses.reshape((coarse, fine // coarse) * dim)
        within_block_axes = tuple(range(1, 2 * dim, 2))
        exact_mass = blocks.sum(within_block_axes).ravel()

        # The first fine cell begins half its width below zero, so the points shift by that much.
        points = (sample(_TAIL_POINTS, 0) + PERIOD / fine / 2) % PERIOD
        counts, _ = np.histogramdd(points, coarse, [(0, PERIOD)] * dim)
        sampled_mass = counts.ravel() / _TAIL_POINTS

        lightest_first = np.argsort(exact_mass)
        tail = lightest_first[np.cumsum(exact_mass[lightest_first]) <= _TAIL_MASS]
        error = np.abs(sampled_mass - exact_mass)[tail].sum()
        return float(error / exact_mass[tail].sum())
