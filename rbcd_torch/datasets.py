"""The test problems of Xie, Wang and Zhang's paper. All use the squared distance, unnormalised."""

from typing import Any, NamedTuple

import numpy as np

from ._common.arrays import Floats
from ._common.checks import as_number, check_count, check_points

__all__ = ["Dataset", "large_line", "paper_dataset", "paper_pair"]


class Dataset(NamedTuple):
    """Solve one with `solve_sample(*dataset)`."""

    x: Floats
    y: Floats
    a: Floats
    b: Floats


def _uniform(x: Floats, y: Floats) -> Dataset:
    return Dataset(x, y, np.full(len(x), 1 / len(x)), np.full(len(y), 1 / len(y)))


def _normal_weights(points: Floats) -> Floats:
    density = np.exp(-(points[:, 0] ** 2) / 2)
    return density / density.sum()


def _grid(n: int) -> Floats:
    return np.linspace(-1, 1, n)[:, None]


def _correlation(rho: float) -> Floats:
    return rho ** np.abs(np.arange(3)[:, None] - np.arange(3))


def _cellular(n: int, rng: np.random.Generator, measure: Any) -> Dataset:
    x = rng.uniform(-np.pi, np.pi, (n, 2))
    if measure is None:
        from .deep_particle.simulation import simulate

        seed = int(rng.integers(2**31))
        measure = simulate("cellular", 0.25, n_particles=max(10_000, 2 * n), seed=seed).particles
    measure = check_points("measure", measure)
    if measure.shape[1] != 2 or len(measure) < n:
        raise ValueError(f"measure must hold at least {n} 2-D points, not shape {measure.shape}")
    return _uniform(x, rng.choice(measure, n, replace=False))


def paper_pair(dim: int, n: int | None = None, *, seed: int = 0, measure: Any = None) -> Dataset:
    """The pair of Section 5.1 in 1, 2 or 3 dimensions.

    1: normal to uniform weights on a grid of 1001 points. 2: 1000 uniform points to the cellular
    flow's invariant measure, drawn from the particles in `measure` or else simulated. 3: 1000
    uniform points to a normal law. The paper gives no covariance; this is Dataset 4's Σ.
    """
    dim = as_number("dim", dim)
    if dim not in (1, 2, 3):
        raise ValueError(f"dim must be 1, 2 or 3, not {dim!r}")
    n = (1001 if dim == 1 else 1000) if n is None else check_count("n", n, 1)
    rng = np.random.default_rng(as_number("seed", seed))
    if dim == 1:
        return Dataset(_grid(n), _grid(n), _normal_weights(_grid(n)), np.full(n, 1 / n))
    if dim == 2:
        return _cellular(n, rng, measure)
    normal = rng.normal(size=(n, 3)) @ np.linalg.cholesky(_correlation(0.5)).T
    return _uniform(rng.uniform(-1, 1, (n, 3)), normal)


def paper_dataset(number: int, n: int = 1000, *, seed: int = 0, measure: Any = None) -> Dataset:
    """Dataset 1 to 8 of Section 5.2. Against Sinkhorn, the paper runs Dataset 1 with `n=200`.

    1, 2: uniform to normal weights on a grid, shuffled in 2. 3: as `paper_pair(2)`. 4, 5: skewed
    cubes. 6: squares in a plane of R⁴. 7: segments in R¹⁰. 8: a thin cylinder to a spiral.
    """
    number, n = as_number("number", number), check_count("n", n, 1)
    rng = np.random.default_rng(as_number("seed", seed))
    match number:
        case 1 | 2:
            b = _normal_weights(_grid(n))
            return Dataset(
                _grid(n), _grid(n), np.full(n, 1 / n), b if number == 1 else rng.permutation(b)
            )
        case 3:
            return _cellular(n, rng, measure)
        case 4 | 5:
            root = np.sqrt(_correlation(0.5 if number == 4 else 0.8))  # Entry by entry.
            return _uniform(rng.random((n, 3)) @ root, 2 * rng.random((n, 3)) @ root - 1)
        case 6:
            plane = np.array([[1.0, 0, 1, 1], [0, 1, 1, -1]])
            x, y = rng.uniform(0, 2 * np.pi, (n, 2)), rng.uniform(-1, 1, (n, 2))
            return _uniform(x @ plane, y @ plane)
        case 7:
            x, y = rng.uniform(0, 2 * np.pi, (n, 1)), rng.uniform(-1, 1, (n, 1))
            return _uniform(x * np.ones(10), y * np.arange(1, 11) + 1)
        case 8:
            x = np.linspace([0, 0, 0], [0, 0, 20], n) + rng.uniform(-0.01, 0.01, (n, 3))
            t = rng.uniform(0, 8 * np.pi, n)
            return _uniform(x, np.stack([np.sin(t), np.cos(t), t], axis=1))
    raise ValueError(f"number must be from 1 to 8, not {number!r}")


def large_line(n: int = 12_800, *, seed: int = 0) -> Dataset:
    """Section 5.3: a uniform grid, to shuffled and jittered points with normal weights."""
    n = check_count("n", n, 1)
    rng = np.random.default_rng(as_number("seed", seed))
    y = rng.permutation(_grid(n)) + rng.uniform(-0.5, 0.5, (n, 1))
    return Dataset(_grid(n), y, np.full(n, 1 / n), _normal_weights(y))
