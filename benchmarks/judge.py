"""Two measures of how far generated points are from a density on the torus."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from scipy import signal

from rbcd_torch import solve_sample
from rbcd_torch.deep_particle.flows import PERIOD

from .fourier import Density

#: `sample(n, seed)` returns n independent points.
Sampler = Callable[[int, int], Any]

#: By dimension, points are drawn from this many fine cells along an axis, and counted in this many.
_FINE_CELLS, _COARSE_CELLS = {2: 1024, 3: 160}, {2: 32, 3: 10}
_W2_POINTS, _DRAWS, _TAIL_POINTS, _TAIL_MASS = 50_000, 4, 2_000_000, 0.01


class Judge:
    def __init__(self, density: Density) -> None:
        fine = density.values
        for axis in range(fine.ndim):
            fine = signal.resample(fine, _FINE_CELLS[fine.ndim], axis=axis)
        self._masses = np.maximum(fine, 0) / np.maximum(fine, 0).sum()

    def sample(self, n: int, seed: int) -> Any:
        masses, rng = self._masses, np.random.default_rng(seed)
        cells = np.unravel_index(rng.choice(masses.size, n, p=masses.ravel()), masses.shape)
        nodes = np.column_stack(cells) + rng.uniform(-0.5, 0.5, (n, masses.ndim))
        return nodes * (PERIOD / len(masses)) % PERIOD

    def _w2(self, sample: Sampler, draws: range) -> float:
        def square(x: Any, y: Any) -> float:
            return solve_sample(x, y, period=PERIOD, threads=1).value

        xs = [sample(_W2_POINTS, 2 * draw) for draw in draws]
        ys = [self.sample(_W2_POINTS, 2 * draw + 1) for draw in draws]
        with ThreadPoolExecutor() as pool:
            return float(np.mean(list(pool.map(square, xs, ys))) ** 0.5)

    @cached_property
    def _floor(self) -> float:
        return self._w2(self.sample, range(3 * _DRAWS))

    def over_floor(self, sample: Sampler, seed: int = 0) -> float:
        """Return W2 to the density's points, over W2 between two draws of them."""
        return self._w2(sample, range(seed * _DRAWS, (seed + 1) * _DRAWS)) / self._floor

    def tail_error(self, sample: Sampler) -> float:
        """Return the L1 error over the lightest cells, relative to the 1% of mass that they hold.

        Empty tails score 1, and so do tails that are twice too heavy.
        """
        dim, fine = self._masses.ndim, len(self._masses)
        coarse = _COARSE_CELLS[dim]
        blocks = self._masses.reshape((coarse, fine // coarse) * dim)
        true = blocks.sum(tuple(range(1, 2 * dim, 2))).ravel()
        points = (sample(_TAIL_POINTS, 0) + PERIOD / fine / 2) % PERIOD
        found = np.histogramdd(points, coarse, [(0, PERIOD)] * dim)[0].ravel() / _TAIL_POINTS
        order = np.argsort(true)
        tail = order[np.cumsum(true[order]) <= _TAIL_MASS]
        return float(np.abs(found - true)[tail].sum() / true[tail].sum())
