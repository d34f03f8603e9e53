"""The generator of method 2 combines one set of features of the noise by a trend in κ."""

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

#: The marginals are tabled at evenly spaced normal scores, which resolves their tails.
MAX_SCORE, _KNOTS = 4.5, 257
SCORES = np.linspace(-MAX_SCORE, MAX_SCORE, _KNOTS)
#: These factors scale each term's step size. Higher terms extrapolate worse, and so get less.
_DAMPING = (1, 0.3, 0.1, 0.03, 0.03, 0.03, 0.03, 0.03)


def _interpolated(table: Tensor, place: Tensor) -> Tensor:
    """Interpolate column k of `table` at the rows `place[..., k]`, clamped to the table's ends."""
    place = place.clamp(0, len(table) - 1)
    below = place.detach().floor().clamp(max=len(table) - 2).long()
    column = torch.arange(table.shape[1], device=table.device)
    return table[below, column].lerp(table[below + 1, column], place - below)


@public(__package__)
class TrendNetwork(nn.Module):
    """This network maps noise in [-1, 1]^d to points, which follow a trend in a parameter.

    The noise first takes the particles' own marginals, and with them their tails. A residual
    network, which does not see the parameter, then gives one displacement for each term of a trend.
    The first three terms are quadratic in the parameter, and alone go on beyond the trained values.
    The others are constant there, and hold what a parabola cannot.

    Args:
        dim: The noise and the points have this many coordinates, d.
        codes: These are the trained values of the parameter, scaled to run from -1 to 1.
        periodic: If true, the points live on a torus of size 2.
        width: Each hidden layer has this many units.
        depth: The network has this many residual blocks.

    Returns:
        A call `network(noise, parameter)` takes K parameter values and noise of shape (K, n, d),
        or (1, n, d) if the values share it. It returns points of shape (K, n, d).

    Raises:
        ValueError: `dim` or `width` is not a positive integer, or `depth` is not an integer of at
            least 0.

    Example:
        >>> import torch
        >>> from rbcd_torch.deep_particle import TrendNetwork
        >>> network = TrendNetwork(dim=2, codes=[-1, 0, 1], periodic=False, width=8)
        >>> network(torch.zeros(1, 5, 2), torch.tensor([-1.0, 0.5, 2.0])).shape
        torch.Size([3, 5, 2])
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
        # The terms are orthonormal over the trained values, so the parabola is a least-squares fit.
        values, factors = np.linalg.qr(np.vander(nodes, terms, True) / len(nodes) ** 0.5)
        for name, array in {
            "codes": nodes,
            "parabola": np.linalg.inv(factors[:3, :3]),
            "rest": values[:, 3:] * len(nodes) ** 0.5,
            "damping": _DAMPING[:terms],
            "marginals": np.tile(
                2 * ndtr(SCORES)[:, None] - 1 if periodic else SCORES[:, None], dim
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
        """Give the noise the clouds' marginals. In flat space, first fit their means and spreads.

        Args:
            clouds: Each of these K arrays holds particles, of shape (n, d).
            parameter: This holds the parameter value of each cloud.
        """
        if not self._periodic:
            means = [cloud.mean(0) for cloud in clouds]
            spreads = [
                np.maximum(cloud.std(0), 1e-6 * cloud.std(0).max() + 1e-12) for cloud in clouds
            ]
            terms = self._terms(parameter.to(self.frame)).cpu().double().numpy()
            moments = np.hstack([means, np.log(spreads)])
            self.frame[:] = self.frame.new_tensor(np.linalg.lstsq(terms, moments, rcond=None)[0])
            clouds = [(c - mean) / s for c, mean, s in zip(clouds, means, spreads, strict=True)]
        ordered = np.sort(np.concatenate(clouds), axis=0)  # So many quantiles come faster that way.
        self.marginals[:] = self.frame.new_tensor(np.quantile(ordered, ndtr(SCORES), axis=0))

    def forward(self, noise: Tensor, parameter: Tensor) -> Tensor:
        return self.parts(noise, parameter)[0]

    def parts(self, noise: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the points, the displacement of each term, and the displacements' unit of length.

        Their shapes are (K, n, d), (len(noise), n, terms, d) and (d,).
        """
        normal = (math.sqrt(2) * noise.clamp(-1, 1).erfinv()).clamp(-MAX_SCORE, MAX_SCORE)
        base = _interpolated(
            self.marginals, (normal + MAX_SCORE) * ((_KNOTS - 1) / (2 * MAX_SCORE))
        )
        if self._periodic:
            angle = torch.pi * base
            features = angle.sin(), angle.cos(), (2 * angle).sin(), (2 * angle).cos()
        else:
            features = normal, base.asinh(), (torch.pi * noise).sin(), (torch.pi * noise).cos()
        hidden = functional.silu(self.first(torch.cat(features, -1)))
        for block in self.blocks:
            hidden = hidden + functional.silu(block(hidden))
        displacements = self.last(hidden).unflatten(-1, (len(self.damping), -1))
        displacements = displacements * self.damping[:, None]
        if self._periodic:
            displacements = displacements / torch.pi
        terms = self._terms(parameter)
        if len(noise) == 1:
            total = torch.einsum("kt,ntd->knd", terms, displacements[0])
        else:
            total = torch.einsum("kt,kntd->knd", terms, displacements)
        shift, stretch = (terms @ self.frame)[:, None].chunk(2, dim=-1)
        unit = (self.parabola[0, 0] * self.frame[0, noise.shape[-1] :]).exp()
        return shift + stretch.exp() * (base + total), displacements, unit
