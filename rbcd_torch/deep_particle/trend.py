"""The generator of method 2: one set of features of the noise, combined by a trend in κ."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor, nn
from torch.nn import functional

from .._common.checks import check_count
from .._common.public import public

#: The marginals are tabled at these quantiles of a normal law, which resolves their tails.
_REACH, _KNOTS = 4.5, 257
#: Of each term's step size. The higher terms extrapolate worst, and so should take the least.
_DAMPING = (1, 0.3, 0.1, 0.03, 0.03, 0.03, 0.03, 0.03)


def _interpolated(table: Tensor, place: Tensor) -> Tensor:
    """Column k of `table` at the fractional rows `place[..., k]`, and level beyond its ends."""
    place = place.clamp(0, len(table) - 1)
    below = place.detach().floor().clamp(max=len(table) - 2).long()
    column = torch.arange(table.shape[1], device=table.device)
    return table[below, column].lerp(table[below + 1, column], place - below)


@public(__package__)
class TrendNetwork(nn.Module):
    """Maps noise in [-1, 1]^d to points, for each of K parameter values.

    The noise first takes the particles' own marginals, and with them their tails. A residual
    network, which does not see the parameter, then gives one displacement for each term of a trend.
    The first three terms are quadratic in the parameter, and alone go on beyond the trained values.
    The others are level there, and hold what a parabola cannot.

    Args:
        codes: The trained values of the parameter, from -1 to 1.
        periodic: The points live on a torus of size 2.

    Shape:
        - noise: (K, n, d), or (1, n, d) if the values share it. parameter: (K,). Output: (K, n, d).
    """

    codes: Tensor
    parabola: Tensor
    rest: Tensor
    damping: Tensor
    marginals: Tensor
    frame: Tensor

    def __init__(
        self, dim: int, codes: Sequence[float], periodic: bool, width: int = 64, depth: int = 3
    ) -> None:
        super().__init__()
        dim, width = check_count("dim", dim, 1), check_count("width", width, 1)
        depth = check_count("depth", depth, 0)
        self._periodic = bool(periodic)
        nodes = np.unique(np.round(codes, 4))  # Values that round to the same node count as one.
        terms = min(len(nodes), len(_DAMPING))
        # Orthonormal over the trained values, so that the parabola is the fit by least squares.
        values, factors = np.linalg.qr(np.vander(nodes, terms, True) / len(nodes) ** 0.5)
        levels = np.linspace(-_REACH, _REACH, _KNOTS)
        for name, array in {
            "codes": nodes,
            "parabola": np.linalg.inv(factors[:3, :3]),
            "rest": values[:, 3:] * len(nodes) ** 0.5,
            "damping": _DAMPING[:terms],
            "marginals": np.tile(
                2 * ndtr(levels)[:, None] - 1 if periodic else levels[:, None], dim
            ),
            "frame": np.zeros((terms, 2 * dim)),
        }.items():
            self.register_buffer(name, torch.tensor(array, dtype=torch.get_default_dtype()))
        self.first = nn.Linear(4 * dim, width)
        self.blocks = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.last = nn.Linear(width, terms * dim)
        for tensor in self.last.parameters():
            nn.init.zeros_(tensor)

    def _terms(self, parameter: Tensor) -> Tensor:
        powers = torch.stack([torch.ones_like(parameter), parameter, parameter**2], 1)
        terms = powers[:, : len(self.parabola)] @ self.parabola
        if not self.rest.numel():
            return terms
        place = ((parameter[:, None] - self.codes[:-1]) / self.codes.diff()).clamp(0, 1).sum(1)
        rest = _interpolated(self.rest, place[:, None].expand(-1, self.rest.shape[1]))
        return torch.cat([terms, rest], 1)

    @torch.no_grad()
    def start_near(self, clouds: Sequence[Any], parameter: Tensor) -> None:
        """Take the marginals of the clouds. In flat space, first fit their means and spreads."""
        if not self._periodic:
            means = [cloud.mean(0) for cloud in clouds]
            spreads = [
                np.maximum(cloud.std(0), 1e-6 * cloud.std(0).max() + 1e-12) for cloud in clouds
            ]
            terms = self._terms(parameter.to(self.frame)).cpu().double().numpy()
            goals = np.hstack([means, np.log(spreads)])
            self.frame[:] = self.frame.new_tensor(np.linalg.lstsq(terms, goals, rcond=None)[0])
            clouds = [(c - mean) / s for c, mean, s in zip(clouds, means, spreads, strict=True)]
        levels = ndtr(np.linspace(-_REACH, _REACH, _KNOTS))
        self.marginals[:] = self.frame.new_tensor(
            np.quantile(np.concatenate(clouds), levels, axis=0)
        )

    def forward(self, noise: Tensor, parameter: Tensor) -> Tensor:
        return self.parts(noise, parameter)[0]

    def parts(self, noise: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The points; each term's displacement (·, n, terms, d); and its unit along each axis."""
        normal = (math.sqrt(2) * noise.clamp(-1, 1).erfinv()).clamp(-_REACH, _REACH)
        base = _interpolated(self.marginals, (normal + _REACH) * ((_KNOTS - 1) / (2 * _REACH)))
        if self._periodic:
            angle = torch.pi * base
            features = angle.sin(), angle.cos(), (2 * angle).sin(), (2 * angle).cos()
        else:
            features = normal, base.asinh(), (torch.pi * noise).sin(), (torch.pi * noise).cos()
        hidden = functional.silu(self.first(torch.cat(features, -1)))
        for block in self.blocks:
            hidden = hidden + functional.silu(block(hidden))
        moves = self.last(hidden).unflatten(-1, (len(self.damping), -1)) * self.damping[:, None]
        moves, terms = moves / torch.pi if self._periodic else moves, self._terms(parameter)
        if len(noise) == 1:
            moved = torch.einsum("kt,ntd->knd", terms, moves[0])
        else:
            moved = torch.einsum("kt,kntd->knd", terms, moves)
        shift, stretch = (terms @ self.frame)[:, None].chunk(2, dim=-1)
        unit = (self.parabola[0, 0] * self.frame[0, noise.shape[-1] :]).exp()
        return shift + stretch.exp() * (base + moved), moves, unit
