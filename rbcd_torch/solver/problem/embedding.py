"""Finding few coordinates behind costs that come as a matrix, or from points with many."""

from collections.abc import Callable

import numpy as np

from ..._common.arrays import Floats, Ids

_LANDMARKS, _RANK = 24, 4


def _landmarks(among: Ids) -> Ids:
    """Steps of the golden ratio spread well, and avoid the period of any grid."""
    return among[(np.arange(1, _LANDMARKS + 1) * 0.6180339887498949 % 1 * len(among)).astype(int)]


def _centred(block: Floats, size: float) -> Floats:
    block = np.clip(block, -1e50 * size, 1e50 * size) / size
    return block - block.mean(1, keepdims=True)


def hidden_points(
    block: Callable[[Ids, Ids], Floats], rows: Ids, cols: Ids, explained: float
) -> tuple[Floats, Floats] | None:
    """Coordinates for `rows` and `cols`, if a sample of their costs has about low rank.

    Distances along a few directions do, once each row and column has lost its mean. The
    coordinates only choose an order, so they need not be accurate.
    """
    some_rows, some_cols = _landmarks(rows), _landmarks(cols)
    sample = block(some_rows, some_cols)
    size = float(np.abs(sample).max()) or 1.0
    sample = _centred(sample, size)
    left, strength, right = np.linalg.svd(sample - sample.mean(0))
    if not np.square(strength[:_RANK]).sum() > explained * np.square(strength).sum() > 1e-100:
        return None
    kept = np.flatnonzero(strength[:_RANK] > 1e-3 * strength[0])
    scale = strength[kept] ** -0.5
    across, down = _centred(block(rows, some_cols), size), _centred(block(some_rows, cols).T, size)
    return (
        np.einsum("ik,kr->ir", across, right[kept].T * scale, order="C"),
        np.einsum("jk,kr->jr", down, left[:, kept] * scale, order="C"),
    )


def spanned(x: Floats, y: Floats) -> int:
    """How many dimensions hold nearly all directions within either cloud, judged by a sample.

    Each direction counts alike, so outliers and gaps between a few clusters cannot hide the rest.
    """
    steps = np.concatenate([np.diff(points[:: 1 + len(points) // 48], axis=0) for points in (x, y)])
    steps /= np.abs(steps).max(1, keepdims=True) + 1e-300
    shares = np.linalg.eigvalsh(steps.T @ steps).cumsum()
    return int((shares >= 1e-3 * shares[-1]).sum())
