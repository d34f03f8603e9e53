"""Finding few coordinates behind a matrix or points with many."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, golden_ids

_LANDMARKS, _RANK = 24, 4
#: By luck alone, the share of one sample's variance that has that rank can be off by this much.
_NOISE = 0.1

_Block = Callable[[Ids, Ids], Floats]


class Sample(NamedTuple):
    """A sample is the singular value decomposition of the costs between some landmarks."""

    share: float  # The share of the costs' variance that rank 4 explains.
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
    """Draw a sample, or the median of three if the first one's share is close to `needed`."""
    first = _sample(block, rows, cols, 0)
    if abs(first.share - needed) >= _NOISE:
        return first
    three = [first, _sample(block, rows, cols, 1), _sample(block, rows, cols, 2)]
    return sorted(three, key=lambda sample: sample.share)[1]


def hidden_points(block: _Block, rows: Ids, cols: Ids, sample: Sample) -> tuple[Floats, Floats]:
    """Find coordinates for `rows` and `cols`, from a sample of their costs of about low rank.

    Squared distances in a few dimensions have such a rank, once each row and column has lost its
    mean. The coordinates only choose an order, so they need not be accurate.
    """
    kept = np.flatnonzero(sample.strength[:_RANK] > 1e-3 * sample.strength[0])
    scale = sample.strength[kept] ** -0.5
    across = _centred(block(rows, sample.cols), sample.size)
    down = _centred(block(sample.rows, cols).T, sample.size)
    return (
        np.einsum("ik,kr->ir", across, sample.right[kept].T * scale, order="C"),
        np.einsum("jk,kr->jr", down, sample.left[:, kept] * scale, order="C"),
    )
