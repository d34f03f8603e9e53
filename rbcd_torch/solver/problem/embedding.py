"""Finding a few coordinates for each point, from the costs alone.

Squared distances in d dimensions form a matrix of rank d, once each row and each column has lost
its mean. So the leading singular vectors of a sample of costs tell whether a few coordinates
explain them, and give those coordinates. They only choose an order, so they need not be accurate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, golden_ids

#: A sample has this many rows and this many columns, its landmarks.
_LANDMARKS = 24
#: The most coordinates to find.
_RANK = 4
#: By chance alone, one sample's `share` can be off by this much.
_SAMPLING_ERROR = 0.1

#: It gives the matrix of costs between some rows and some columns.
_Block = Callable[[Ids, Ids], Floats]


class Sample(NamedTuple):
    """The centred costs between the landmarks are `unit * left @ diag(singular_values) @ right`."""

    share: float  # The share of their variance that the first `_RANK` singular values explain.
    rows: Ids
    cols: Ids
    unit: float
    left: Floats
    singular_values: Floats
    right: Floats


def _centre_rows(costs: Floats, unit: float) -> Floats:
    """Give `costs / unit` less each row's mean. Outliers are clipped, so squares stay finite."""
    costs = np.clip(costs, -1e50 * unit, 1e50 * unit) / unit
    return costs - costs.mean(1, keepdims=True)


def _draw_sample(block: _Block, rows: Ids, cols: Ids, number: int) -> Sample:
    """Draw a sample. Each `number` gives other landmarks."""
    first = 1 + number * _LANDMARKS
    rows = rows[golden_ids(_LANDMARKS, len(rows), first)]
    cols = cols[golden_ids(_LANDMARKS, len(cols), first)]
    costs = block(rows, cols)
    unit = float(np.abs(costs).max()) or 1.0
    costs = _centre_rows(costs, unit)
    left, singular_values, right = np.linalg.svd(costs - costs.mean(0))
    variance = np.square(singular_values).sum()
    share = np.square(singular_values[:_RANK]).sum() / variance if variance > 1e-100 else 0.0
    return Sample(share, rows, cols, unit, left, singular_values, right)


def typical_sample(block: _Block, rows: Ids, cols: Ids, needed_share: float) -> Sample:
    """Draw a sample, or the median of three if the first one's share is near `needed_share`."""
    first = _draw_sample(block, rows, cols, 0)
    if abs(first.share - needed_share) >= _SAMPLING_ERROR:
        return first
    samples = [first, _draw_sample(block, rows, cols, 1), _draw_sample(block, rows, cols, 2)]
    return sorted(samples, key=lambda sample: sample.share)[1]


def hidden_points(block: _Block, rows: Ids, cols: Ids, sample: Sample) -> tuple[Floats, Floats]:
    """Give coordinates for `rows` and for `cols`, from their costs to the sample's landmarks."""
    singular_values = sample.singular_values
    axes = np.flatnonzero(singular_values[:_RANK] > 1e-3 * singular_values[0])
    scale = singular_values[axes] ** -0.5
    row_costs = _centre_rows(block(rows, sample.cols), sample.unit)
    col_costs = _centre_rows(block(sample.rows, cols).T, sample.unit)
    x = np.einsum("ik,kr->ir", row_costs, sample.right[axes].T * scale, order="C")
    y = np.einsum("jk,kr->jr", col_costs, sample.left[:, axes] * scale, order="C")
    return x, y
