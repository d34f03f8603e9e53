"""These are the test problems of Xie, Wang and Zhang. Their cost is the squared distance."""

from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Floats
from .._common.checks import as_number, check_count, check_points
from .._common.public import public


@public("rbcd_torch.datasets")
class Dataset(NamedTuple):
    """This record holds a transport problem, which `solve_sample(*dataset)` solves.

    Attributes:
        x, y: These are the source and target points, each of shape (n, d).
        a, b: These are the weights of `x` and of `y`. Each has shape (n,) and sums to 1.
    """

    x: Floats
    y: Floats
    a: Floats
    b: Floats


def _uniform_weights(n: int) -> Floats:
    return np.full(n, 1 / n)


def _normal_weights(points: Floats) -> Floats:
    """Weigh points on a line by the standard normal density."""
    density = np.exp(-(points[:, 0] ** 2) / 2)
    return density / density.sum()


def _unweighted_dataset(x: Floats, y: Floats) -> Dataset:
    return Dataset(x, y, _uniform_weights(len(x)), _uniform_weights(len(y)))


def _grid(n: int) -> Floats:
    return np.linspace(-1, 1, n)[:, None]


def _correlation_matrix(rho: float) -> Floats:
    """Give the paper's 3 x 3 matrix Σ, with `Σ[i, j] = rho ** |i - j|`."""
    axes = np.arange(3, dtype=np.int64)
    return rho ** np.abs(axes[:, None] - axes)


def _cellular_dataset(n: int, rng: np.random.Generator, measure: Any) -> Dataset:
    """Make uniform points, and points drawn from the cellular flow's invariant measure."""
    x = rng.uniform(-np.pi, np.pi, (n, 2))
    if measure is None:
        from ..deep_particle.simulations.simulation import simulate

        seed = int(rng.integers(2**31))
        measure = simulate("cellular", 0.25, n_particles=max(10_000, 2 * n), seed=seed).particles
    measure = check_points("measure", measure)
    if measure.shape[1] != 2 or len(measure) < n:
        raise ValueError(f"measure must hold at least {n} 2-D points, not shape {measure.shape}")
    return _unweighted_dataset(x, rng.choice(measure, n, replace=False))


def paper_pair(dim: int, n: int | None = None, *, seed: int = 0, measure: Any = None) -> Dataset:
    """Make the pair of measures of the paper's Section 5.1, in 1, 2 or 3 dimensions.

    Args:
        dim: In 1-D, normal weights on a grid go to uniform ones. In 2-D, uniform points go to the
            cellular flow's invariant measure. In 3-D, uniform points go to a normal law. The paper
            gives no covariance for that law, so it gets the Σ of Dataset 4.
        n: Each side has this many points, by default 1001 in 1-D and otherwise 1000.
        seed: The same seed gives the same problem.
        measure: The cellular flow's invariant measure is drawn from these 2-D particles, of which
            there must be at least `n`. By default they are simulated, which takes seconds.

    Returns:
        The `Dataset` holds the points and the weights of both sides.

    Raises:
        ValueError: `dim` is not 1, 2 or 3, `n` is not a positive integer, or `measure` is needed
            and does not hold `n` points in 2-D.

    Example:
        >>> from rbcd_torch.datasets import paper_pair
        >>> x, y, a, b = paper_pair(3, n=50)
        >>> x.shape, b.shape
        ((50, 3), (50,))
    """
    dim = as_number("dim", dim)
    if dim not in (1, 2, 3):
        raise ValueError(f"dim must be 1, 2 or 3, not {dim!r}")
    if n is None:
        n = 1001 if dim == 1 else 1000
    n = check_count("n", n, 1)
    rng = np.random.default_rng(as_number("seed", seed))
    if dim == 1:
        return Dataset(_grid(n), _grid(n), _normal_weights(_grid(n)), _uniform_weights(n))
    if dim == 2:
        return _cellular_dataset(n, rng, measure)
    y = rng.normal(size=(n, 3)) @ np.linalg.cholesky(_correlation_matrix(0.5)).T
    x = rng.uniform(-1, 1, (n, 3))
    return _unweighted_dataset(x, y)


def paper_dataset(number: int, n: int = 1000, *, seed: int = 0, measure: Any = None) -> Dataset:
    """Make one of the eight datasets of the paper's Section 5.2.

    1. Uniform weights on a grid go to normal ones. Against Sinkhorn, the paper uses `n=200`.
    2. This is Dataset 1 with the normal weights shuffled.
    3. Uniform points go to the cellular flow's invariant measure, as in `paper_pair(2)`.
    4. One skewed cube goes to another, with the correlation 0.5.
    5. This is Dataset 4 with the correlation 0.8.
    6. One square in a plane of R⁴ goes to another.
    7. One segment in R¹⁰ goes to another.
    8. A thin cylinder goes to a spiral.

    Args:
        number: This chooses the dataset, from 1 to 8.
        n: Each side has this many points.
        seed: The same seed gives the same problem.
        measure: The cellular flow's invariant measure is drawn from these 2-D particles, of which
            there must be at least `n`. By default they are simulated, which takes seconds.

    Returns:
        The `Dataset` holds the points and the weights of both sides.

    Raises:
        ValueError: `number` is not from 1 to 8, `n` is not a positive integer, or `measure` is
            needed and does not hold `n` points in 2-D.

    Example:
        >>> from rbcd_torch import solve_sample
        >>> from rbcd_torch.datasets import paper_dataset
        >>> solve_sample(*paper_dataset(6, n=20)).plan.shape
        (20, 20)
    """
    number = as_number("number", number)
    n = check_count("n", n, 1)
    rng = np.random.default_rng(as_number("seed", seed))
    match number:
        case 1 | 2:
            b = _normal_weights(_grid(n))
            if number == 2:
                b = rng.permutation(b)
            return Dataset(_grid(n), _grid(n), _uniform_weights(n), b)
        case 3:
            return _cellular_dataset(n, rng, measure)
        case 4 | 5:
            # This is the root of each entry, and not that of the matrix.
            root = np.sqrt(_correlation_matrix(0.5 if number == 4 else 0.8))
            x = rng.random((n, 3)) @ root
            y = 2 * rng.random((n, 3)) @ root - 1
            return _unweighted_dataset(x, y)
        case 6:
            plane = np.array([[1.0, 0, 1, 1], [0, 1, 1, -1]])
            x = rng.uniform(0, 2 * np.pi, (n, 2)) @ plane
            y = rng.uniform(-1, 1, (n, 2)) @ plane
            return _unweighted_dataset(x, y)
        case 7:
            x = rng.uniform(0, 2 * np.pi, (n, 1)) * np.ones(10)
            y = rng.uniform(-1, 1, (n, 1)) * np.arange(1.0, 11.0) + 1
            return _unweighted_dataset(x, y)
        case 8:
            x = np.linspace([0, 0, 0], [0, 0, 20], n) + rng.uniform(-0.01, 0.01, (n, 3))
            t = rng.uniform(0, 8 * np.pi, n)
            y = np.stack([np.sin(t), np.cos(t), t], axis=1)
            return _unweighted_dataset(x, y)
    raise ValueError(f"number must be from 1 to 8, not {number!r}")


def large_line(n: int = 12_800, *, seed: int = 0) -> Dataset:
    """Make the large 1-D problem of the paper's Section 5.3.

    A grid with uniform weights goes to shuffled and jittered points with normal weights.

    Args:
        n: Each side has this many points.
        seed: The same seed gives the same problem.

    Returns:
        The `Dataset` holds the points and the weights of both sides.

    Raises:
        ValueError: `n` is not a positive integer.

    Example:
        >>> from rbcd_torch.datasets import large_line
        >>> large_line().x.shape
        (12800, 1)
    """
    n = check_count("n", n, 1)
    rng = np.random.default_rng(as_number("seed", seed))
    y = rng.permutation(_grid(n)) + rng.uniform(-0.5, 0.5, (n, 1))
    return Dataset(_grid(n), y, _uniform_weights(n), _normal_weights(y))
