"""Describing the points of two spaces by features that can be compared across the spaces.

A start is the optimal plan between the features, under the squared Euclidean distance. A point's
first features are its *profile*, which sums up its distances to all points of its own space.

In a symmetric space many points have one profile. An *anchor* is a point of x that is paired with a
point of y beforehand. The distance to it is one more feature, which tells such points apart. So the
anchors choose one of the symmetries.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..._common.arrays import Floats, Ints
from .minimum import fixed_normals

_QUANTILES = 32
#: The levels are just off the middles of their bins. A level that equals a sum of uniform weights
#: would leave the choice between two distances to rounding.
_LEVELS = (np.arange(_QUANTILES) + 0.499_999_3) / _QUANTILES
#: A space counts as symmetric if this share of its points repeat another one's profile.
_SYMMETRIC_SHARE = 0.25
#: Four anchors fix a rotation and a reflection in three dimensions. Graphs need more.
_MOST_CLOUD_ANCHORS = 4
_MOST_ANCHORS = 32
#: The factor on the distance to an anchor that is only there to break ties.
_TIE_BREAKING = 1e-2


class Profiles(NamedTuple):
    """One space of each problem of a padded batch."""

    #: The shape is (problems, points).
    weights: Floats
    #: The shape is (problems, points, features).
    values: Floats
    #: Given one anchor of each problem, it returns the features that the anchor adds. The first of
    #: them is the distance to the anchor.
    anchor_features: Callable[[Ints], Floats]


def distance_quantiles(matrices: Floats, weights: Floats) -> Floats:
    """Give quantiles of each row, scaled so that the distance between two lists is about W2."""
    count, n = weights.shape
    if (weights == weights[:, :1]).all():
        quantiles = np.sort(matrices)[..., (_LEVELS * n).astype(np.int64)]
    else:
        order = np.argsort(matrices)
        cumulative = np.take_along_axis(weights[:, None], order, 2).cumsum(2)
        levels = np.tile(_LEVELS, (count, n, 1))
        ranks = torch.searchsorted(torch.from_numpy(cumulative), torch.from_numpy(levels)).numpy()
        quantiles = np.take_along_axis(matrices, np.take_along_axis(order, ranks, 2), 2)
    return quantiles / _QUANTILES**0.5


def anchored_features(
    x: Profiles, y: Profiles, seed: int | None, are_clouds: bool
) -> tuple[Floats, Floats]:
    """Give the features of both spaces. A symmetric problem gets anchors until no points are tied.

    With a `seed`, every problem gets a first anchor, which is drawn at random and counts as much as
    the profile. Other seeds then lead to other local minima. `are_clouds` tells that the distances
    are known to be squared Euclidean ones.
    """
    problems = np.arange(len(x.weights))
    x_features = x.values
    y_features = y.values
    # The anchors are paired by all features alike. These factors apply only to the result.
    all_factors = np.ones((len(problems), 1, x.values.shape[2]))
    free_rows = x.weights > 0
    free_cols = y.weights > 0
    is_tied = _tied_share(x_features, free_rows) >= _SYMMETRIC_SHARE
    is_tied |= _tied_share(y_features, free_cols) >= _SYMMETRIC_SHARE
    # The free point of the highest priority is the next anchor: at first, the most remote one.
    priority = np.abs(x.values).sum(2)
    for anchor in range(_MOST_CLOUD_ANCHORS if are_clouds else _MOST_ANCHORS):
        if seed is not None and anchor == 0:
            factors: Floats = np.ones(len(problems))
            priority = fixed_normals(x.weights.shape[1], 2 * seed)
            # Any of the closer matches may be chosen, but an exact one always is.
            scatter = np.exp(fixed_normals(y.weights.shape[1], 2 * seed + 1))
        elif is_tied.any():
            factors = np.where(is_tied, _TIE_BREAKING, 0.0)
            scatter = np.ones(1)
        else:
            break

        rows = np.where(free_rows, priority, -np.inf).argmax(1)
        mismatch = np.square(y_features - x_features[problems, rows, None]).sum(2)
        cols = np.where(free_cols, mismatch * scatter, np.inf).argmin(1)
        free_rows[problems, rows] = False
        free_cols[problems, cols] = False

        x_added = x.anchor_features(rows)
        y_added = y.anchor_features(cols)
        x_features = np.dstack([x_features, x_added])
        y_features = np.dstack([y_features, y_added])
        all_factors = np.dstack([all_factors, *[factors[:, None]] * x_added.shape[2]])
        is_tied &= _tied_share(x_features, free_rows) + _tied_share(y_features, free_cols) > 0
        is_tied &= free_rows.any(1) & free_cols.any(1)

        distances = x_added[..., 0]
        if are_clouds:  # Anchors that lie far apart fix a rotation best.
            priority = distances if anchor == 0 else np.minimum(priority, distances)
        else:  # A point at unusual distances from the anchors has few possible partners in y.
            deviations = np.square(distances - (x.weights * distances).sum(1, keepdims=True))
            priority = deviations if anchor == 0 else priority + deviations
    return all_factors * x_features, all_factors * y_features


def _tied_share(features: Floats, is_counted: NDArray[np.bool_]) -> Floats:
    """Give the share of each problem's counted points that repeat another one's features.

    Points are compared by one random combination of their features, to float32's rounding.
    """
    signatures = features @ np.exp(fixed_normals(features.shape[2], 0))
    counts = np.maximum(is_counted.sum(1), 1)
    largest = np.where(is_counted, np.abs(signatures), 0).max(1)
    # Among many points, some lie within 1e-6 of each other by chance.
    tolerance = largest * np.minimum(1e-6, 0.01 / counts)
    ordered = np.sort(np.where(is_counted, signatures, np.nan))
    return (ordered[:, 1:] - ordered[:, :-1] <= tolerance[:, None]).sum(1) / counts
