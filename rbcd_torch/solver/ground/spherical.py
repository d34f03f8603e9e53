"""Putting points on a sphere, where their metric is a function of the chord between them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.budget import Budget
from ..._common.dynamo import uncompiled
from ..._common.functorch import array_of_gradient, is_transformed
from ..kernels.directions import pull_back, scale_to_length

#: A thread takes about this many coordinates at a time.
_PART = 1 << 19


class Embedding(NamedTuple):
    """An embedding maps points, with their coordinates on the last axis, to others in float64."""

    #: It is differentiable. A point that is refused or not finite gets NaN as its first coordinate.
    place: Callable[[Tensor], Tensor]
    #: It tells which points have no place, and `reason` tells the user why.
    refuses: Callable[[Tensor], Tensor]
    reason: str
    #: The number of coordinates that a point must have, if that is fixed.
    axes: int | None = None


def _at_length(points: Tensor, length: float) -> Tensor:
    is_plain = points.is_cpu and points.dtype in (torch.float32, torch.float64)
    if is_plain and not is_transformed():
        return _Scaled.apply(points, length)
    return _at_length_by_torch(points, length)


def _at_length_by_torch(points: Tensor, length: float) -> Tensor:
    """This defines what `kernels/directions.py` computes ten times as fast."""
    points = points.double()
    points = points / points.detach().abs().amax(-1, keepdim=True)
    return points * (length / torch.linalg.vector_norm(points, dim=-1, keepdim=True))


def _in_parts(work: Callable[[slice], None], shape: tuple[int, ...]) -> None:
    count = 1 + _PART // shape[1]
    parts = [slice(first, first + count) for first in range(0, shape[0], count)]
    Budget(torch.get_num_threads()).map(lambda part, _: work(part), parts)


class _Scaled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, length: float) -> Tensor:
        rows = points.detach().flatten(0, -2).contiguous().numpy()
        scaled = np.empty(rows.shape)
        factors = np.empty(len(rows))
        _in_parts(lambda k: scale_to_length(rows[k], length, scaled[k], factors[k]), rows.shape)
        placed = torch.from_numpy(scaled.reshape(points.shape))
        ctx.length = length
        ctx.factors = factors
        ctx.save_for_backward(points, placed)
        return placed

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        (grad,) = grads
        points, placed = ctx.saved_tensors
        given = None if torch.is_grad_enabled() else array_of_gradient(grad)
        if given is None:
            _, pull = torch.func.vjp(partial(_at_length_by_torch, length=ctx.length), points)[:2]
            return pull(grad)[0], None
        scaled = placed.detach().flatten(0, -2).numpy()
        given = np.ascontiguousarray(given).reshape(scaled.shape)
        out = np.empty(scaled.shape, np.float32 if points.dtype == torch.float32 else np.float64)
        factors = ctx.factors
        _in_parts(
            lambda k: pull_back(given[k], scaled[k], ctx.length, factors[k], out[k]), out.shape
        )
        return torch.from_numpy(out.reshape(points.shape)), None


def _is_beyond_pole(points: Tensor) -> Tensor:
    return points[..., 0].abs() > math.pi / 2 + 1e-6  # Float32 rounds π/2 up.


def _on_globe(points: Tensor) -> Tensor:
    latitude, longitude = points.double().unbind(-1)
    radius = latitude.cos().masked_fill(_is_beyond_pole(points), math.nan)
    return torch.stack([radius * longitude.cos(), radius * longitude.sin(), latitude.sin()], -1)


DIRECTIONS = Embedding(
    partial(_at_length, length=1.0),
    lambda points: (points == 0).all(-1),
    "is a zero vector, which has no direction. If it is padding, give it the weight zero.",
)
#: On this sphere, the squared chord is 1 - cos.
HALF_CHORDS = DIRECTIONS._replace(place=partial(_at_length, length=math.sqrt(0.5)))
GLOBE = Embedding(
    _on_globe,
    _is_beyond_pole,
    "has a latitude beyond ±π/2. Points are (latitude, longitude) in radians: if they are in "
    "degrees, convert them with deg2rad.",
    axes=2,
)
