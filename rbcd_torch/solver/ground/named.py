"""Making a metric from the user's arguments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common import checks
from .angular import Angular
from .base import GroundCost
from .chebyshev import Chebyshev
from .cityblock import Cityblock
from .euclidean import Euclidean
from .spherical import DIRECTIONS, GLOBE, HALF_CHORDS, Embedding


class _Definition(NamedTuple):
    """A metric is `distance ** degree`, between the points as its embedding places them."""

    distance: type[GroundCost]
    embedding: Embedding | None = None
    degree: int = 1


_METRICS = {
    "euclidean": _Definition(Euclidean),
    "cityblock": _Definition(Cityblock),
    "chebyshev": _Definition(Chebyshev),
    "cosine": _Definition(Euclidean, HALF_CHORDS, degree=2),
    "angular": _Definition(Angular, DIRECTIONS),
    "haversine": _Definition(Angular, GLOBE),
}
NAMES = tuple(_METRICS)


class Metric(NamedTuple):
    """The user's `metric ** p` is the cost `ground` between the points that `embed` gives."""

    name: str
    p: float
    ground: GroundCost

    @property
    def moves_points(self) -> bool:
        return _METRICS[self.name].embedding is not None

    def ground_in(self, d: int) -> GroundCost:
        """Give the ground cost between placed points of `d` axes. On a line all norms agree."""
        ground = self.ground.in_dimension(d)
        return Euclidean(*ground) if d == 1 and ground.is_norm() else ground

    def embed(self, name: str, points: Tensor, weights: Tensor | None) -> Tensor:
        """Embed points of shape (..., n, d), which the user knows by this `name`.

        A point that the embedding refuses is an error if it has weight. Otherwise it becomes NaN,
        and so does a point that is not finite.
        """
        embedding = _METRICS[self.name].embedding
        if embedding is None or points.shape[-1] == 0:
            return points
        if embedding.axes not in (None, points.shape[-1]):
            if points.numel() == 0:  # An empty list has no dimension.
                return points
            raise ValueError(
                f"metric={self.name!r} takes points of {embedding.axes} coordinates, but those "
                f"of {name} have {points.shape[-1]}"
            )
        placed = embedding.place(points)
        if not placed[..., 0].isnan().any():
            return placed
        finite = points.isfinite().all(-1)
        refused = embedding.refuses(points)
        usable = finite & ~refused
        invalid = (refused & finite & _has_weight(weights, refused)).nonzero()
        if len(invalid):
            where = ", ".join(str(int(k)) for k in invalid[0])
            raise ValueError(f"under metric={self.name!r}, {name}[{where}] {embedding.reason}")
        # A gradient of zero must reach padding as zero, and one of NaN must reach a NaN as NaN.
        zero_or_nan = torch.where(usable, 0, points.sum(-1) + torch.nan)[..., None]
        return embedding.place(torch.where(usable[..., None], points, 1)) + zero_or_nan

    def place(self, points: Tensor) -> Tensor:
        """Embed points that are known to have a place, in float64."""
        embedding = _METRICS[self.name].embedding
        return points.double() if embedding is None else embedding.place(points)

    def refuses(self, points: Any) -> Any:
        """Tell which rows of an array have no place."""
        embedding = _METRICS[self.name].embedding
        if embedding is None:
            return np.zeros(len(points), bool)
        return embedding.refuses(torch.from_numpy(points)).numpy()

    def embed_array(self, name: str, points: Any, weights: Any) -> Any:
        """Do what `embed` does, for NumPy arrays."""
        if not self.moves_points:
            return points
        weight_tensor = None if weights is None else torch.from_numpy(weights)
        embedded = self.embed(name, torch.from_numpy(points), weight_tensor)
        return np.ascontiguousarray(embedded.numpy())


def _has_weight(weights: Tensor | None, like: Tensor) -> Tensor | bool:
    """A point that a batch shares has weight if it has any in some problem."""
    if weights is None:
        return True
    return weights != 0 if weights.shape == like.shape else torch.atleast_2d(weights != 0).any(0)


class FunctionMetric(NamedTuple):
    """The user's own function maps (B, n, d) and (B, m, d) to the distances (B, n, m)."""

    function: Callable[[Tensor, Tensor], Tensor]
    p: float
    #: Whether it is our own, which takes whole matrices and rounds each pair alike in every call.
    is_ours: bool = False


def read_named(metric: Any, p: Any, period: Any) -> Metric:
    """Check the arguments of a function that takes only the name of a metric."""
    if callable(metric):
        raise ValueError(
            "metric must be a name here. A callable works on tensors: pass it to WassersteinLoss, "
            "w2_distance, pairwise_wasserstein or optimal_pairs."
        )
    checks.check_choice("metric", metric, NAMES)
    distance, embedding, degree = _METRICS[metric]
    p = checks.check_power(p)
    if embedding is not None:
        _refuse_period(period, f"metric={metric!r}")
    return Metric(metric, p, distance(degree * p, checks.check_period(period)))


def read_metric(metric: Any, p: Any, period: Any) -> Metric | FunctionMetric:
    """Check the arguments of a function that takes a name or a callable."""
    if not callable(metric):
        return read_named(metric, p, period)
    _refuse_period(period, "a callable metric")
    return FunctionMetric(metric, checks.check_power(p))


def _refuse_period(period: Any, what: str) -> None:
    if period is not None:
        flat = ", ".join(repr(name) for name in NAMES if _METRICS[name].embedding is None)
        raise ValueError(f"period does not go with {what}, but only with {flat}")
