"""The generator of method 3 learns weights on its noise, beside the trend of displacements."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor, nn
from torch.nn import functional

from .._common.public import public
from .trend import MAX_SCORE, SCORES, TrendNetwork

#: Only this many coordinates are weighted. Each costs a network, and in more dimensions a batch is
#: too sparse to show the density.
_WEIGHTED_AXES = 3
#: A log-weight is a sum of this many harmonics, and is tabled at the ends of this many cells.
_HARMONICS, _CELLS = 6, 32
#: These factors scale the step sizes of the weights' slope in the parameter, and of their turn.
_SLOPE_DAMPING, _TURN_DAMPING = 0.1, 0.1
_LARGEST_NOISE = 2 * float(ndtr(MAX_SCORE)) - 1
#: A coordinate has a gap if one of this many bins holds under this share of the mean bin's mass.
_GAP_BINS, _GAP_SHARE = 16, 0.003


def _has_gap(values: Any, periodic: bool) -> bool:
    low, high = (-1, 1) if periodic else np.quantile(values, [0.01, 0.99])
    bins = np.digitize(values, np.linspace(low, high, _GAP_BINS + 1))
    inner = np.bincount(bins, minlength=_GAP_BINS + 2)[1:-1]
    return bool(inner.min() <= _GAP_SHARE * inner.mean())


def _quantiles(weights: Tensor, widths: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Invert the distribution functions of densities that are linear in each cell.

    Each row of `weights` holds a density at the cells' ends, up to a factor, and the same row of
    `levels` holds probabilities. The results are their cells, and the fractions of the way across.
    """
    below = ((weights[..., :-1] + weights[..., 1:]) * (widths / 2)).cumsum(-1)
    mass = levels * below[..., -1:]
    cell = torch.searchsorted(below.detach(), mass.detach().contiguous()).clamp(max=len(widths) - 1)
    left, right = weights.gather(-1, cell), weights.gather(-1, cell + 1)
    area = ((mass - below.gather(-1, cell)) / widths[cell] + (left + right) / 2).clamp(min=0)
    height = (left.square() + 2 * (right - left) * area).clamp(min=1e-20).sqrt()
    return cell, (2 * area / (left + height)).clamp(max=1)


@public(__package__)
class WeightedNetwork(TrendNetwork):
    """This `TrendNetwork` first draws its noise in proportion to weights that it learns.

    Displacements alone must stretch the noise a thousandfold to thin it into a tail, and so leave
    edges and folds there. A smooth log-weight does that with ease. Each of the first three
    coordinates has one, which depends on the coordinates before it and linearly on the parameter.
    The noise goes through the inverse distribution function, so the points are equally heavy.

    A change of weights makes points jump across a gap, which a gradient does not see. So if a cloud
    leaves a gap along one of those coordinates, `start_near` turns the weights off.

    Args:
        dim: The noise and the points have this many coordinates, d.
        codes: These are the trained values of the parameter, scaled to run from -1 to 1.
        periodic: If true, the points live on a torus of size 2.
        width: Each hidden layer has this many units.
        depth: The network of the displacements has this many residual blocks.

    Returns:
        A call `network(noise, parameter)` takes K parameter values and noise in [-1, 1] of shape
        (K, n, d), or (1, n, d) if the values share it. It returns points of shape (K, n, d).

    Raises:
        ValueError: `dim` or `width` is not a positive integer, or `depth` is not an integer of at
            least 0.

    Example:
        >>> import torch
        >>> from rbcd_torch.deep_particle import WeightedNetwork
        >>> network = WeightedNetwork(dim=2, codes=[-1, 0, 1], periodic=True, width=8)
        >>> network(torch.zeros(1, 5, 2), torch.tensor([-1.0, 0.5, 2.0])).shape
        torch.Size([3, 5, 2])
    """

    harmonics: Tensor
    knots: Tensor
    weighs: Tensor

    def __init__(
        self, dim: int, codes: Sequence[float], periodic: bool, width: int = 64, depth: int = 3
    ) -> None:
        super().__init__(dim, codes, periodic, width, depth)
        dim, width = self.marginals.shape[1], self.first.out_features
        # The cells span a whole wave on a torus, and half of one where their ends do not meet.
        self._cell_angle = (2 if periodic else 1) * np.pi / _CELLS
        orders = torch.arange(1, _HARMONICS + 1)[:, None]
        angles = orders * torch.arange(_CELLS + 1) * self._cell_angle
        waves = torch.stack([angles.sin(), angles.cos()]) / orders**1.5
        self.register_buffer("harmonics", waves.flatten(0, 1))
        self.register_buffer("knots", self._spaced_knots())
        self.register_buffer("weighs", torch.tensor(True))
        axes, outputs = range(len(self.knots)), 2 * (1 + len(self.harmonics))
        self.weights_first = nn.ModuleList(nn.Linear(1 + 4 * axis, width) for axis in axes)
        self.weights_block = nn.ModuleList(nn.Linear(width, width) for _ in axes)
        self.weights_last = nn.ModuleList(nn.Linear(width, outputs) for _ in axes)
        for tensor in self.weights_last.parameters():
            nn.init.zeros_(tensor)

    def _spaced_knots(self) -> Tensor:
        """Place the cells' ends in the noise, mostly at even distances, partly at even masses."""
        noise, knots = 2 * ndtr(SCORES) - 1, []
        for marginal in self.marginals.T[:_WEIGHTED_AXES].cpu().double().numpy():
            place = marginal if self._periodic else SCORES
            blend = noise / 2 + 3 * (place - place[0]) / (np.ptp(place) or 1)
            inner = np.interp(np.linspace(blend[0], blend[-1], _CELLS + 1)[1:-1], blend, noise)
            knots.append([-1, *inner, 1])
        return self.marginals.new_tensor(knots)

    @torch.no_grad()
    def start_near(self, clouds: Sequence[Any], parameter: Tensor) -> None:
        super().start_near(clouds, parameter)
        self.knots[:] = self._spaced_knots()
        coordinates = (values for cloud in clouds for values in cloud.T[:_WEIGHTED_AXES])
        self.weighs.fill_(not any(_has_gap(values, self._periodic) for values in coordinates))
        # DDP expects a gradient for each parameter that requires one.
        for layers in (self.weights_first, self.weights_block, self.weights_last):
            layers.requires_grad_(bool(self.weighs))

    def _coefficients(self, axis: int, features: Tensor, parameter: Tensor) -> Tensor:
        """Return the turn and the harmonics' amplitudes, for each row of features."""
        hidden = functional.silu(self.weights_first[axis](features))
        hidden = hidden + functional.silu(self.weights_block[axis](hidden))
        constant, slope = self.weights_last[axis](hidden).chunk(2, -1)
        return constant + slope * (_SLOPE_DAMPING * parameter[:, None, None])

    def _weighted(self, noise: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """Return the noise drawn by weight, and how often each point has gone round the torus."""
        shape = len(parameter), noise.shape[1]
        columns = list(noise.expand(*shape, -1).unbind(-1))
        laps = noise.new_zeros(*shape, len(columns))
        features = noise.new_ones(len(parameter), 1, 1)  # The first axis needs only one row.
        for axis, knots in enumerate(self.knots):
            coefficients = self._coefficients(axis, features, parameter)
            levels = (columns[axis].reshape(*features.shape[:2], -1) + 1) / 2
            if self._periodic:
                # A turn leaves the measure as it is, but lets mass flow across the torus's cut.
                levels = levels + _TURN_DAMPING * coefficients[..., :1]
                laps[..., axis] = levels.detach().floor().reshape(shape)
                levels = levels % 1
            weights = (coefficients[..., 1:] @ self.harmonics).softmax(-1)
            widths = knots.diff().clamp(min=torch.finfo(knots.dtype).eps)
            cell, fraction = (part.reshape(shape) for part in _quantiles(weights, widths, levels))
            columns[axis] = knots[cell] + fraction * widths[cell]
            angle = (cell + fraction) * self._cell_angle
            waves = torch.stack(
                [angle.sin(), angle.cos(), (2 * angle).sin(), (2 * angle).cos()], -1
            )
            features = torch.cat([features.expand(*shape, -1), waves], -1)
        return torch.stack(columns, -1).clamp(-_LARGEST_NOISE, _LARGEST_NOISE), laps

    def parts(self, noise: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the points, the displacement of each term, and the displacements' unit of length.

        Their shapes are (K, n, d), (K or 1, n, terms, d) and (d,).
        """
        if not self.weighs:
            return super().parts(noise, parameter)
        weighted, laps = self._weighted(noise, parameter)
        points, displacements, unit = super().parts(weighted, parameter)
        return points + 2 * laps, displacements, unit
