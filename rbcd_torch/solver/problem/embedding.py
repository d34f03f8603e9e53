"""Finding few coordinates behind a matrix or points with many, and whether they would help."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, golden_ids, ids
from ..costs.clouds import Metric
from ..descent.plans import Masses

_LANDMARKS, _RANK = 24, 4
#: By luck alone, the share of one sample's variance that has that rank can be off by this much.
_NOISE = 0.1

_Block = Callable[[Ids, Ids], Floats]


class Sample(NamedTuple):
    """The costs between some landmarks, factored."""

    share: float  # Of their variance, in that rank.
    rows: Ids
    cols: Ids
    size: float
    left: Floats
    strength: Floats
    right: Floats


def _centred(block: Floats, size: float) -> Floats:
    block = np.clip(block, -1e50 * size, 1e50 * size) / size
    return block - block.mean(1, keepdims=True)


def _sample(block: _Block, rows: Ids, cols: Ids, draw: int) -> Sample:
    first = 1 + draw * _LANDMARKS
    rows, cols = (side[golden_ids(_LANDMARKS, len(side), first)] for side in (rows, cols))
    costs = block(rows, cols)
    size = float(np.abs(costs).max()) or 1.0
    costs = _centred(costs, size)
    left, strength, right = np.linalg.svd(costs - costs.mean(0))
    variance = np.square(strength).sum()
    share = np.square(strength[:_RANK]).sum() / variance if variance > 1e-100 else 0.0
    return Sample(share, rows, cols, size, left, strength, right)


def typical_sample(block: _Block, rows: Ids, cols: Ids, needed: float) -> Sample:
    """The median of three, if the first one's share is close to what is needed."""
    first = _sample(block, rows, cols, 0)
    if abs(first.share - needed) >= _NOISE:
        return first
    three = [first, _sample(block, rows, cols, 1), _sample(block, rows, cols, 2)]
    return sorted(three, key=lambda sample: sample.share)[1]


def hidden_points(block: _Block, rows: Ids, cols: Ids, sample: Sample) -> tuple[Floats, Floats]:
    """Coordinates for `rows` and `cols`, from a sample of their costs that has about low rank.

    Distances along a few directions do, once each row and column has lost its mean. The
    coordinates only choose an order, so they need not be accurate.
    """
    kept = np.flatnonzero(sample.strength[:_RANK] > 1e-3 * sample.strength[0])
    scale = sample.strength[kept] ** -0.5
    across = _centred(block(rows, sample.cols), sample.size)
    down = _centred(block(sample.rows, cols).T, sample.size)
    return (
        np.einsum("ik,kr->ir", across, sample.right[kept].T * scale, order="C"),
        np.einsum("jk,kr->jr", down, sample.left[:, kept] * scale, order="C"),
    )


def spanned(x: Floats, y: Floats) -> int:
    """How many dimensions hold nearly all directions within either cloud, judged by a sample.

    Each direction counts alike, so outliers and gaps between a few clusters cannot hide the rest.
    """
    steps = np.concatenate([np.diff(points[:: 1 + len(points) // 48], axis=0) for points in (x, y)])
    steps /= np.abs(steps).max(1, keepdims=True) + 1e-300
    shares = np.linalg.eigvalsh(steps.T @ steps).cumsum()
    return int((shares >= 1e-3 * shares[-1]).sum())


def mismatch(metric: Metric, x: Floats, y: Floats, masses: Masses) -> float:
    """The share of the mass that must change regions, among those around a dozen of the points.

    It is the mean over three such dozens, since one may cut the clouds unluckily.
    """
    dozens = np.hstack([z[golden_ids(18, len(z), 1).reshape(3, 6)] for z in (x, y)])
    excess = np.zeros((3, 12))
    for points, mass in ((x, masses.supply), (y, -masses.demand)):
        for centres, held in zip(dozens, excess, strict=True):
            nearest = metric.block(points, centres, ids(len(points)), ids(12)).argmin(1)
            held += np.bincount(nearest, mass / masses.total, 12)
    return float(np.abs(excess).sum(1).mean() / 2)
