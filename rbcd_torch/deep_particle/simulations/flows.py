"""A flow is a velocity field on the torus [0, 2π)^d, with period 1 in time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._common.checks import check_choice, check_count
from ..._common.public import public


@public("rbcd_torch.deep_particle")
class Flow(NamedTuple):
    """A flow pairs a velocity field on the torus [0, 2π)^d with its dimension, for `simulate`.

    Attributes:
        velocity: `velocity(points, t)` maps points of shape (n, dim) to velocities of the same
            shape. It must have period 2π in each coordinate, and period 1 in `t`.
        dim: The points have this many coordinates.

    Example:
        >>> import numpy as np
        >>> from rbcd_torch.deep_particle import Flow, simulate
        >>> shear = Flow(lambda points, t: np.sin(points[:, ::-1]) * [1, 0], dim=2)
        >>> simulate(shear, 0.5, n_particles=100, periods=3, seed=0).particles.shape
        (100, 2)
    """

    velocity: Callable[[Any, float], Any]
    dim: int


# The built-in flows take sines in float32, which is far faster and well within the method's noise.


def _cellular(points: Any, t: float) -> Any:
    """Return v = (-cos y - sin x cos 2πt, cos x + sin y cos 2πt)."""
    x, y = points.T.astype(np.float32)
    amplitude = math.cos(2 * math.pi * t)
    v_x = -np.cos(y) - amplitude * np.sin(x)
    v_y = np.cos(x) + amplitude * np.sin(y)
    return np.array([v_x, v_y]).T


def _kolmogorov(points: Any, t: float) -> Any:
    """Return v = (sin(z + s), sin(x + s), sin(y + s)), where s = sin 2πt."""
    s = math.sin(2 * math.pi * t)
    sines = np.sin(points.T.astype(np.float32) + s)
    return sines[[2, 0, 1]].T


FLOWS = {"cellular": Flow(_cellular, 2), "kolmogorov": Flow(_kolmogorov, 3)}


def read_flow(flow: Any, dim: int | None) -> Flow:
    """Make a `Flow` from a name, a `Flow` or a bare function, which is 2-D by default."""
    if callable(flow):
        flow = Flow(flow, 2 if dim is None else dim)
    elif not isinstance(flow, Flow):
        check_choice("flow", flow, tuple(FLOWS))
        flow = FLOWS[flow]
    flow = flow._replace(dim=check_count("dim", flow.dim, 1))
    if dim not in (None, flow.dim):
        raise ValueError(f"the flow has {flow.dim} dimensions, but dim or init has {dim}")
    return flow
