"""Sampling by rejection, from the map's points at all trained values.

A continuous map that moves mass between modes carries it across the gap. Where the modes stay in
place, it is better to keep one pool of points and to change their weights.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._common.arrays import Floats
from ..._common.public import public, versioned

_WIDTH = 64
#: These scale the step sizes of the terms that are linear in each parameter, and of the squares.
_LINEAR_DAMPING = 0.3
_SQUARE_DAMPING = 0.03
#: A warp of 0 would divide by zero.
_FIRST_WARP = -0.1
#: The heaviest weights are cut off, so that this share of the mass is lost.
_LOST_SHARE = 0.002
#: No weight counts for more than this many times the mean, which bounds the proposals for a sample.
_MOST_OVER_MEAN = 20


@public("rbcd_torch.deep_particle")
class Reweighing(nn.Module):
    """This network gives the log of a measure's density over the pool's, up to a constant.

    That is a parabola in the parameters. Each enters through an exponential of its logarithmic
    code, and so as a power that is learnt. The power -1 gives a Boltzmann factor exactly.
    """

    centre: Tensor  # The features see (x - centre) / spread. A period is then 2.
    spread: Tensor
    is_periodic: Tensor
    exponents: Tensor  # Each row has the parameters' powers in one term.

    def __init__(self, is_periodic: list[bool], parameter_count: int) -> None:
        super().__init__()
        dim = len(is_periodic)
        powers = itertools.product(range(3), repeat=parameter_count)
        self.register_buffer("exponents", torch.tensor([row for row in powers if sum(row) <= 2]))
        self.register_buffer("is_periodic", torch.tensor(is_periodic))
        self.register_buffer("centre", torch.zeros(dim))
        self.register_buffer("spread", torch.ones(dim))
        self.warp = nn.Parameter(torch.full((parameter_count,), _FIRST_WARP))
        self.first = nn.Linear(4 * dim, _WIDTH)
        self.block = nn.Linear(_WIDTH, _WIDTH)
        self.last = nn.Linear(_WIDTH + 4 * dim, len(self.exponents))
        for tensor in self.last.parameters():
            nn.init.zeros_(tensor)

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__())

    def features(self, points: Tensor) -> Tensor:
        """Turn points of shape (n, d), in the unit box, into inputs of shape (n, 4 d)."""
        x = (points - self.centre) / self.spread
        angle = torch.pi * x
        periodic = torch.stack([angle.sin(), angle.cos(), (2 * angle).sin(), (2 * angle).cos()], 1)
        x = 4 * (x / 4).asinh()  # This tames heavy tails.
        flat = torch.stack([x, (x.square() - 1) / 2, (2 * x).sin(), (2 * x).cos()], 1)
        return torch.where(self.is_periodic, periodic, flat).flatten(1)

    def terms(self, codes: Tensor) -> Tensor:
        """Evaluate the terms at logarithmic codes of shape (K, p). The result is (K, terms)."""
        warped = 2 * (self.warp * (codes + 1)).expm1() / (2 * self.warp).expm1() - 1
        # The square vanishes at both ends, so two trained values leave it at zero.
        square = _SQUARE_DAMPING * (warped.square() - 1)
        factors = torch.where(self.exponents == 1, warped[:, None], square[:, None])
        terms = torch.where(self.exponents == 0, 1, factors).prod(-1)
        return torch.where((self.exponents == 1).any(1), _LINEAR_DAMPING * terms, terms)

    def forward(self, features: Tensor) -> Tensor:
        """Give each point's coefficient of each term."""
        hidden = functional.silu(self.first(features))
        hidden = hidden + functional.silu(self.block(hidden))
        return self.last(torch.cat([hidden, features], 1))


def sample_by_rejection(
    propose: Callable[[], tuple[Floats, Floats]], n: int, rng: np.random.Generator
) -> Floats:
    """Accept proposals in proportion to their weights. `propose` gives points and log-weights."""
    points, log_weights = propose()
    log_ceiling = _log_ceiling(log_weights)
    accepted = []
    count = 0
    while True:
        chances = np.exp(np.minimum(log_weights - log_ceiling, 0))
        accepted.append(points[rng.random(len(points)) < chances])
        count += len(accepted[-1])
        if count >= n:
            return np.concatenate(accepted)[:n]
        points, log_weights = propose()


def _log_ceiling(log_weights: Floats) -> float:
    """Find the log-weight from which a proposal is always accepted."""
    if not np.isfinite(log_weights).all():
        raise ValueError("the network gives no finite density at this value. Choose a nearer one.")
    descending = np.sort(log_weights)[::-1]
    weights = np.exp(descending - descending[0])
    # With each weight in turn as the ceiling, this much of the mass remains.
    remaining = weights[::-1].cumsum()[::-1] + np.arange(len(weights)) * weights
    loses_enough = remaining <= (1 - _LOST_SHARE) * remaining[0]
    is_affordable = weights * len(weights) <= _MOST_OVER_MEAN * remaining
    return descending[np.argmax(loses_enough & is_affordable)]
