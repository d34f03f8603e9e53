"""This generator combines one set of displacements of the noise by a trend in κ.

For noise z and the codes c of the parameters, the point is

    shift(c) + stretch(c) (base(z) + Σ_t φ_t(c) displacement_t(z)).

`base` gives each coordinate of z the particles' marginal distribution. The terms φ_t are the
polynomials that are orthonormal over the trained codes. The shift and the logarithm of the stretch
are sums of those terms too, which `start_near` fits and training leaves alone.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor, nn
from torch.nn import functional

from ..._common.arrays import Floats
from ..._common.checks import check_count
from ..._common.devices import convert_tensor
from ..._common.public import public, versioned
from .. import migrations
from .frames import frames_from_ends, frames_from_moments
from .monomials import LOW_DEGREE, choose_polynomials

#: The marginals' quantiles are tabled at these evenly spaced normal scores, which resolves their
#: tails. The score of a probability is its quantile under the standard normal distribution.
MAX_SCORE = 4.5
SCORES = np.linspace(-MAX_SCORE, MAX_SCORE, 257)
#: These scale the step size of a term, by its degree. Higher ones extrapolate worse, and get less.
_DAMPING = (1, 0.3, 0.1, 0.03, 0.03, 0.03, 0.03, 0.03)
#: Trained codes that agree to this many decimals count as one.
_CODE_DECIMALS = 4


def interpolate(table: Tensor, position: Tensor) -> Tensor:
    """Interpolate column k of `table` at the fractional rows `position[..., k]`, or at its ends."""
    position = position.clamp(0, len(table) - 1)
    row = position.detach().floor().clamp(max=len(table) - 2).long()
    column = torch.arange(table.shape[1], device=table.device)
    return table[row, column].lerp(table[row + 1, column], position - row)


def _trend_in_one_parameter(nodes: Floats) -> dict[str, Any]:
    """Return the buffers that describe the terms, for distinct trained codes of shape (K,)."""
    term_count = min(len(nodes), len(_DAMPING))
    # The terms are orthonormal over the trained values, so the parabola is a least-squares fit.
    powers = np.vander(nodes, term_count, increasing=True)
    q, r = np.linalg.qr(powers / len(nodes) ** 0.5)
    return {
        "codes": nodes,
        "parabola": np.linalg.inv(r[:3, :3]),
        "rest": q[:, 3:] * len(nodes) ** 0.5,
        "damping": _DAMPING[:term_count],
    }


def _trend_in_several_parameters(nodes: Floats) -> dict[str, Any]:
    """Return the buffers that describe the terms, for distinct trained codes of shape (K, p)."""
    polynomials = choose_polynomials(nodes)
    degrees = polynomials.degrees.astype(np.int64)
    return polynomials._asdict() | {"damping": np.take(_DAMPING, degrees)}


@public("rbcd_torch.deep_particle")
class TrendNetwork(nn.Module):
    """This network maps noise in [-1, 1]^d to points, which follow a trend in parameters.

    Each coordinate of the noise is first mapped to the particles' own marginal distribution, tails
    included. A residual network, which does not see the parameters, then gives one displacement for
    each term of a polynomial trend. Only the terms of degree up to two are extrapolated. The higher
    terms fit what those cannot, and are constant beyond the trained values.

    Args:
        dim: The noise and the points have this many coordinates, d.
        codes: These are the trained values, with each parameter scaled to run from -1 to 1. They
            are numbers, or tuples of p numbers if there are p > 1 parameters.
        periodic: If true, the points live on a torus of size 2. A sequence has a flag for each
            axis.
        width: Each hidden layer has this many units.
        depth: The network has this many residual blocks.

    Returns:
        A call `network(noise, parameter)` takes K values, of shape (K,) or (K, p), and noise of
        shape (K, n, d), or (1, n, d) if the values share it. It returns points of shape (K, n, d).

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

    # Checkpoints store the buffers under these names.
    damping: Tensor  # The factor on each term's displacement.
    marginals: Tensor  # Column k has the quantiles of coordinate k at `SCORES`.
    frame: Tensor  # Row t has term t's coefficients in the d shifts and the d log-stretches.
    is_periodic: Tensor  # The flags of `periodic`, on the network's device.
    # A trend in one parameter has these too.
    codes: Tensor  # The distinct trained codes, in ascending order.
    parabola: Tensor  # Column t has the coefficients of 1, c and c² in term t, for t < 3.
    rest: Tensor  # Each column has the values of one higher term at the trained codes.
    # A trend in several parameters has the fields of `Polynomials` instead.
    exponents: Tensor
    coefficients: Tensor
    degrees: Tensor

    def __init__(
        self,
        dim: int,
        codes: Sequence[Any],
        periodic: bool | Sequence[bool],
        width: int = 64,
        depth: int = 3,
    ) -> None:
        super().__init__()
        dim = check_count("dim", dim, 1)
        width = check_count("width", width, 1)
        depth = check_count("depth", depth, 0)
        self._periodic: list[bool] = np.full(dim, periodic, bool).tolist()
        self.register_buffer("is_periodic", torch.tensor(self._periodic), persistent=False)

        nodes = np.unique(np.round(codes, _CODE_DECIMALS), axis=0)
        self._has_several_parameters = nodes.ndim > 1
        if self._has_several_parameters:
            buffers = _trend_in_several_parameters(nodes)
        else:
            buffers = _trend_in_one_parameter(nodes)
        term_count = len(buffers["damping"])
        # Until `start_near`, the marginals are uniform on a torus, and normal in flat space.
        scores = SCORES[:, None]
        buffers["marginals"] = np.where(self._periodic, 2 * ndtr(scores) - 1, scores)
        buffers["frame"] = np.zeros((term_count, 2 * dim))
        for name, array in buffers.items():
            self.register_buffer(name, torch.tensor(array, dtype=torch.get_default_dtype()))

        self.first = nn.Linear(4 * dim, width)  # Each coordinate gives four features.
        self.blocks = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.last = nn.Linear(width, term_count * dim)
        for tensor in self.last.parameters():
            nn.init.zeros_(tensor)

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrations.trend_state(state))

    @torch.no_grad()
    def start_near(self, clouds: Sequence[Any], parameter: Tensor) -> None:
        """Give the noise the clouds' marginals, after centring and scaling each flat axis.

        Args:
            clouds: Each of these K arrays holds particles, of shape (n, d).
            parameter: This holds the codes of each cloud, of shape (K,) or (K, p).
        """
        if not all(self._periodic):
            find_frames = frames_from_ends if self._has_several_parameters else frames_from_moments
            centres, spreads = find_frames(clouds)
            centres[:, self._periodic] = 0
            spreads[:, self._periodic] = 1
            codes = convert_tensor(parameter, self.frame.dtype, self.frame.device)
            terms = self.terms(codes).cpu().double().numpy()
            moments = np.hstack([centres, np.log(spreads)])
            coefficients = np.linalg.lstsq(terms, moments, rcond=None)[0]
            self.frame[:] = self.frame.new_tensor(coefficients)
            clouds = [
                (cloud - centre) / spread
                for cloud, centre, spread in zip(clouds, centres, spreads, strict=True)
            ]
        # NumPy finds this many quantiles faster in an array that is already sorted.
        ordered = np.sort(np.concatenate(clouds), axis=0)
        self.marginals[:] = self.frame.new_tensor(np.quantile(ordered, ndtr(SCORES), axis=0))

    def forward(self, noise: Tensor, parameter: Tensor) -> Tensor:
        points, _, _ = self.parts(noise, parameter)
        return points

    def parts(self, noise: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the points, the displacement of each term, and the displacements' unit of length.

        Their shapes are (K, n, d), (len(noise), n, terms, d) and (d,).
        """
        scores = math.sqrt(2) * noise.clamp(-1, 1).erfinv()
        scores = scores.clamp(-MAX_SCORE, MAX_SCORE)
        rows_per_score = (len(SCORES) - 1) / (2 * MAX_SCORE)
        base = interpolate(self.marginals, (scores + MAX_SCORE) * rows_per_score)

        displacements = self._displacements(noise, scores, base)
        terms = self.terms(parameter)
        if noise.shape[0] == 1:
            total = torch.einsum("kt,ntd->knd", terms, displacements[0])
        else:
            total = torch.einsum("kt,kntd->knd", terms, displacements)

        shift, stretch = self.frames(terms)
        points = shift + stretch * (base + total)
        # The unit is the stretch that the constant term gives on its own.
        dim = noise.shape[-1]
        unit = (terms[0, 0] * self.frame[0, dim:]).exp()
        return points, displacements, unit

    def frames(self, terms: Tensor) -> tuple[Tensor, Tensor]:
        """Return the shift and the stretch at K values, each of shape (K, 1, d)."""
        shift, log_stretch = (terms @ self.frame)[:, None].chunk(2, dim=-1)
        return shift, log_stretch.exp()

    def _displacements(self, noise: Tensor, scores: Tensor, base: Tensor) -> Tensor:
        """Run the residual network, for a result of shape (len(noise), n, terms, d)."""
        angle = torch.pi * torch.where(self.is_periodic, base, noise)
        sine = angle.sin()
        cosine = angle.cos()
        periodic_features = torch.stack([sine, cosine, (2 * angle).sin(), (2 * angle).cos()], -2)
        flat_features = torch.stack([scores, base.asinh(), sine, cosine], -2)
        features = torch.where(self.is_periodic, periodic_features, flat_features)
        hidden = functional.silu(self.first(features.flatten(-2)))
        for block in self.blocks:
            hidden = hidden + functional.silu(block(hidden))
        displacements = self.last(hidden).unflatten(-1, (len(self.damping), -1))
        displacements = displacements * self.damping[:, None]
        # On a periodic axis the network gave angles, and the period is 2.
        return torch.where(self.is_periodic, displacements / torch.pi, displacements)

    def terms(self, parameter: Tensor) -> Tensor:
        """Evaluate the trend's terms at K parameter values, for a result of shape (K, terms)."""
        if self._has_several_parameters:
            return self._terms_in_several_parameters(parameter)
        return self._terms_in_one_parameter(parameter)

    def _terms_in_several_parameters(self, codes: Tensor) -> Tensor:
        def evaluate(codes: Tensor) -> Tensor:
            monomials = (codes[:, None] ** self.exponents).prod(-1)
            return monomials @ self.coefficients

        is_extrapolated = self.degrees <= LOW_DEGREE
        return torch.where(is_extrapolated, evaluate(codes), evaluate(codes.clamp(-1, 1)))

    def _terms_in_one_parameter(self, parameter: Tensor) -> Tensor:
        powers = torch.stack([torch.ones_like(parameter), parameter, parameter**2], 1)
        quadratic_terms = powers[:, : len(self.parabola)] @ self.parabola
        if not self.rest.numel():
            return quadratic_terms
        # The higher terms are linear between trained codes. A value's fractional index among those
        # codes is the sum of the shares of their intervals that lie below it.
        shares_below = ((parameter[:, None] - self.codes[:-1]) / self.codes.diff()).clamp(0, 1)
        position = shares_below.sum(1)[:, None].expand(-1, self.rest.shape[1])
        higher_terms = interpolate(self.rest, position)
        return torch.cat([quadratic_terms, higher_terms], 1)
