"""What both loops of Gromov-Wasserstein share.

Each is the conditional gradient method: solve the transport problem whose costs are the gradient at
the current plan, and step towards its solution. Where a space is symmetric, that gradient has ties,
and the plan can be a saddle. Both loops therefore tilt the gradient slightly. The first step leans
towards pairing a few remote points, which picks one of the symmetries. All steps lean by far less
in a fixed random direction. A step is taken only if it lowers the true objective.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from ..solver.kernels.plans import Plan

#: The two tilts, relative to the gradient.
ANCHOR, NOISE = 1e-4, 1e-10
#: A run ends once a step gains less than this share of the objective, or than its rounding.
SETTLED, ROUNDING = 1e-9, 1e-14
#: So many anchors fix a rotation and a reflection in three dimensions.
_ANCHORS = 4


class Side(NamedTuple):
    """This is one space of each problem of a batch."""

    weights: Floats
    #: Each point's mean distance to all.
    remoteness: Floats
    #: It gives the distances from one point of each problem to all.
    distances: Callable[[Ints], Floats]

    def is_symmetric(self) -> Any:
        """Tell in which problems many points are equally remote, to float32's rounding."""
        ordered = np.sort(np.where(self.weights > 0, self.remoteness, np.nan))
        close = min(1e-6, 0.01 / ordered.shape[1])  # Many points also lie close by chance.
        ties = np.diff(ordered) <= close * np.nanmax(np.abs(ordered), 1, keepdims=True)
        return 4 * ties.sum(1) >= (self.weights > 0).sum(1)


def anchors(x: Side, y: Side) -> tuple[Ints, Ints, Floats]:
    """Pair some far-flung points of x with those of y that lie alike, and give the tilt to that."""
    rows, cols, each = [], [], np.arange(len(x.weights))
    apart, seen = np.where(x.weights > 0, x.remoteness, -np.inf), [(x.remoteness, y.remoteness)]
    for k in range(_ANCHORS):
        rows.append(apart.argmax(1))
        unlike = sum(np.square(ours[each, rows[k], None] - theirs) for ours, theirs in seen)
        cols.append(np.where(y.weights > 0, unlike, np.inf).argmin(1))
        seen.append((x.distances(rows[k]), y.distances(cols[k])))
        apart = np.where(
            x.weights > 0, np.minimum(apart, seen[-1][0]) if k else seen[-1][0], -np.inf
        )
    return np.array(rows).T, np.array(cols).T, ANCHOR * (x.is_symmetric() | y.is_symmetric())


class Start(NamedTuple):
    plan: Plan
    shape: tuple[int, int]
    #: The start is taken only if it gains this share of the product plan's objective.
    gain: float
    #: The solver's own warm start, if there is one.
    warm: Any = None

    def serves(self, value: float, at_product: float) -> bool:
        return self.gain == -float("inf") or at_product - value >= self.gain * abs(at_product)


class Minimum(NamedTuple):
    plan: Plan
    value: float
    #: The duals of the last step, for the objective with the weights in its other terms held fixed.
    u: Floats
    v: Floats
    settled: bool
    #: The objective of the product plan.
    at_product: float
    warm: Any

    def as_start(self) -> Start:
        """Between fresh samples the old plan is worthless, so it must keep half of its gain."""
        gain = (self.at_product - self.value) / abs(self.at_product) if self.at_product else 0.0
        return Start(self.plan, (len(self.u), len(self.v)), gain / 2, self.warm)
