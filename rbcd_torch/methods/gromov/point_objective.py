"""The objective between two clouds under the squared Euclidean distance, without any matrix.

Centre both clouds, and let s and t be their points' squared lengths, less the means of those. With
the moments M = xᵀ P y,

    E(P) = E(a bᵀ) - 4 Σ P[i, j] s[i] t[j] - 8 |M|²

The functions that say so take arrays or tensors, and so give both the values and their graph.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import Floats
from ...loss.transforms import arrays_of
from ...solver.kernels.plans import Plan
from .minimum import CANCELLED, Minimum


class CentredCloud(NamedTuple):
    """Its fields are all arrays, or all tensors."""

    points: Any
    weights: Any
    #: The points' squared lengths less their mean: s or t.
    excess: Any
    #: That mean.
    variance: Any
    covariance: Any
    #: Σ A² a aᵀ, where A has the squared distances between the points.
    squares: Any


class PointValue(NamedTuple):
    E: float
    M: Floats
    #: Whether the moments' terms cancelled so far that E had to come from differences.
    is_cancelled: bool


def centre_cloud(points: Any, weights: Any) -> CentredCloud:
    """Take arrays or tensors."""
    points = points - weights @ points
    squared_lengths = (points * points).sum(1)
    variance = weights @ squared_lengths
    covariance = points.T @ (weights[:, None] * points)
    squares = 2 * (weights @ squared_lengths**2 + variance**2) + 4 * (covariance**2).sum()
    return CentredCloud(points, weights, squared_lengths - variance, variance, covariance, squares)


def product_value(x: CentredCloud, y: CentredCloud) -> Any:
    """Give E(a bᵀ), from arrays or tensors."""
    return x.squares + y.squares - 8 * x.variance * y.variance


def _expanded_value(
    x: CentredCloud, y: CentredCloud, row: Any, col: Any, mass: Any
) -> tuple[Any, Any]:
    """Give E and M by the formula above, from arrays or tensors."""
    M = x.points[row].T @ (mass[:, None] * y.points[col])
    E = product_value(x, y) - 4 * mass @ (x.excess[row] * y.excess[col]) - 8 * (M**2).sum()
    return E, M


def _common_axes(sources: Floats, targets: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """Give maps U and V that keep all distances, and bring `sources U` nearest to `targets V`."""
    d, e = sources.shape[1], targets.shape[1]
    if np.array_equal(sources, targets):  # Without the rounding of a rotation, E is exactly zero.
        return np.eye(d), np.eye(e)
    U, _, V_transposed = np.linalg.svd(sources.T @ (mass[:, None] * targets))
    axes = max(d, e)
    return U @ np.eye(d, axes), V_transposed.T @ np.eye(e, axes)


def _value_by_differences(sources: Any, targets: Any, mass: Any) -> Any:
    """Give E from the two ends of each arc on common axes, as arrays or tensors.

    Let p and q be the sum and the difference of an arc's ends. For two arcs, A - B is then
    (p - p')·(q - q'). Each term of its mean square has q twice, so it is small where E is.
    """
    p = sources + targets
    q = sources - targets
    p = p - mass @ p
    q = q - mass @ q
    products = (p * q).sum(1)
    pp = p.T @ (mass[:, None] * p)
    pq = p.T @ (mass[:, None] * q)
    qq = q.T @ (mass[:, None] * q)
    return 2 * (mass @ products**2 + (mass @ products) ** 2 + (pp * qq).sum() + (pq * pq.T).sum())


def evaluate_plan(x: CentredCloud, y: CentredCloud, plan: Plan) -> PointValue:
    E, M = _expanded_value(x, y, *plan)
    if CANCELLED * (x.squares + y.squares) <= E:
        return PointValue(float(E), M, False)
    sources = x.points[plan.row]
    targets = y.points[plan.col]
    U, V = _common_axes(sources, targets, plan.mass)
    E = _value_by_differences(sources @ U, targets @ V, plan.mass)
    return PointValue(max(float(E), 0.0), M, True)


def one_sided_gradient(x: CentredCloud, y: CentredCloud, row: Any, col: Any, mass: Any) -> Floats:
    """Give the terms of E's gradient at a plan that depend on the point of x alone.

    The gradient at (i, j) is -4 (s[i] t[j] + 4 x[i] M y[j]), plus these terms, plus the same for y,
    plus a constant.
    """
    s = x.excess
    squared_lengths = s + x.variance
    # Σ A[i, k]² a[k], up to a constant.
    mean_squares = (
        squared_lengths * (squared_lengths + 2 * x.variance)
        + 4 * ((x.points @ x.covariance) * x.points).sum(1)
        - 4 * x.points @ ((x.weights * s) @ x.points)
    )
    # The part of Σ A[i, k] P[k, l] B[j, l] that does not depend on j, up to a constant.
    mean_products = 2 * y.variance * s - 2 * x.points @ ((mass * y.excess[col]) @ x.points[row])
    return 2 * mean_squares - 4 * mean_products


def points_graph(x: Tensor, y: Tensor, a: Tensor, b: Tensor, minimum: Minimum) -> Tensor:
    """Give E for the fixed plan of a minimum, with its graph in the points x and y."""
    plan = minimum.plan
    row = torch.from_numpy(plan.row.astype(np.int64))
    col = torch.from_numpy(plan.col.astype(np.int64))
    mass = torch.from_numpy(plan.mass)
    if not minimum.is_cancelled:
        return _expanded_value(centre_cloud(x, a), centre_cloud(y, b), row, col, mass)[0]
    sources = (x - a @ x)[row]
    targets = (y - b @ y)[col]
    # E is the same for any rotations, so the axes need no graph.
    source_array, target_array = arrays_of(sources, targets)
    U, V = map(torch.from_numpy, _common_axes(source_array, target_array, plan.mass))
    return _value_by_differences(sources @ U, targets @ V, mass)
