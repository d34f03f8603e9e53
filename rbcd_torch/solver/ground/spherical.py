"""Putting points on a sphere, where their metric is a function of the chord between them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Embedding(NamedTuple):
    """An embedding maps float64 points, with their coordinates on the last axis, to others."""

    #: It maps the points that are finite and not refused. It is differentiable.
    place: Callable[[Tensor], Tensor]
    #: It tells which points have no place, and `reason` tells the user why.
    refuses: Callable[[Tensor], Tensor]
    reason: str
    #: The number of coordinates that a point must have, if that is fixed.
    axes: int | None = None


def _unit_vectors(points: Tensor) -> Tensor:
    # This keeps the squares in range, and makes vectors that are exactly parallel equal.
    points = points / points.detach().abs().amax(-1, keepdim=True)
    return points / torch.linalg.vector_norm(points, dim=-1, keepdim=True)


def _on_globe(points: Tensor) -> Tensor:
    latitude, longitude = points.unbind(-1)
    radius = latitude.cos()
    return torch.stack([radius * longitude.cos(), radius * longitude.sin(), latitude.sin()], -1)


DIRECTIONS = Embedding(
    _unit_vectors,
    lambda points: (points == 0).all(-1),
    "is a zero vector, which has no direction. If it is padding, give it the weight zero.",
)
#: On this sphere, the squared chord is 1 - cos.
HALF_CHORDS = DIRECTIONS._replace(place=lambda points: _unit_vectors(points) * math.sqrt(0.5))
GLOBE = Embedding(
    _on_globe,
    lambda points: points[..., 0].abs() > math.pi / 2 + 1e-6,  # Float32 rounds π/2 up.
    "has a latitude beyond ±π/2. Points are (latitude, longitude) in radians: if they are in "
    "degrees, convert them with deg2rad.",
    axes=2,
)
