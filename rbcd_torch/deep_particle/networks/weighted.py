"""The generator of method 3 learns the density of its noise, beside the trend of displacements.

Each weighted axis of the noise is cut into cells, whose ends are the knots. A small network gives
a weight at each knot, and the density is linear in between. Uniform noise takes that density by
going through its quantile function, which is differentiable in the weights.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor, nn
from torch.nn import functional

from ..._common.public import public
from .. import migrations
from .trend import MAX_SCORE, SCORES, TrendNetwork

#: Only this many coordinates are weighted. Each costs a network, and in more dimensions a batch is
#: too sparse to show the density.
_WEIGHTED_AXES = 3
#: A log-weight is a sum of sines and cosines of this many frequencies.
_HARMONICS = 6
_CELLS = 32
#: These factors scale the step sizes of the weights' slope in the parameter, and of their turn.
_SLOPE_DAMPING = 0.1
_TURN_DAMPING = 0.1
#: This noise has the greatest normal score that `TrendNetwork` tables.
_LARGEST_NOISE = 2 * float(ndtr(MAX_SCORE)) - 1
#: A coordinate has a gap if one of this many bins holds under this share of the mean bin's mass.
_GAP_BINS = 16
_GAP_SHARE = 0.003
#: This keeps the gradient of a square root finite where the density is zero.
_LEAST_SQUARED_DENSITY = 1e-20


def _has_gap(values: Any, periodic: bool) -> bool:
    """Tell whether some interval amid the values of one coordinate is nearly empty."""
    if periodic:
        edges = np.linspace(-1, 1, _GAP_BINS + 1)
    else:
        low, high = np.quantile(values, [0.01, 0.99])
        edges = np.linspace(low, high, _GAP_BINS + 1)
    counts = np.bincount(np.digitize(values, edges), minlength=_GAP_BINS + 2)
    inner_counts = counts[1:-1]  # The first and the last count the values beyond the edges.
    return bool(inner_counts.min() <= _GAP_SHARE * inner_counts.mean())


def _cell_angle(periodic: bool) -> float:
    """The cells span a whole wave, or on a flat axis half of one, so that its ends can differ."""
    return (2 if periodic else 1) * np.pi / _CELLS


def _harmonics(periodic: bool) -> Tensor:
    frequencies = torch.arange(1, _HARMONICS + 1)[:, None]
    angles = frequencies * torch.arange(_CELLS + 1) * _cell_angle(periodic)
    waves = torch.stack([angles.sin(), angles.cos()]) / frequencies**1.5
    return waves.flatten(0, 1)


def _quantiles(weights: Tensor, widths: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Invert the distribution functions of densities that are linear in each cell.

    Each row of `weights` holds a density at the cells' ends, up to a factor, and the same row of
    `levels` holds probabilities. The results are their cells, and the fractions of the way across.

    In a cell of width 1 whose density runs from `left` to `right`, let the quantile have the mass
    `area` to its left. The density there is height = sqrt(left² + 2 (right - left) area), and the
    trapezoid rule gives the fraction 2 area / (left + height).
    """
    cell_mass = (weights[..., :-1] + weights[..., 1:]) * (widths / 2)
    cumulative_mass = cell_mass.cumsum(-1)
    mass_below = levels * cumulative_mass[..., -1:]
    cell = torch.searchsorted(cumulative_mass.detach(), mass_below.detach().contiguous())
    cell = cell.clamp(max=len(widths) - 1)

    left = weights.gather(-1, cell)
    right = weights.gather(-1, cell + 1)
    # This is minus the area between the quantile and the cell's right end.
    shortfall = (mass_below - cumulative_mass.gather(-1, cell)) / widths[cell]
    area = (shortfall + (left + right) / 2).clamp(min=0)
    squared_height = left.square() + 2 * (right - left) * area
    height = squared_height.clamp(min=_LEAST_SQUARED_DENSITY).sqrt()
    fraction = (2 * area / (left + height)).clamp(max=1)
    return cell, fraction


@public("rbcd_torch.deep_particle")
class WeightedNetwork(TrendNetwork):
    """This `TrendNetwork` first draws its noise in proportion to weights that it learns.

    Displacements alone must stretch the noise a thousandfold to thin it into a tail, and so leave
    edges and folds there. A smooth log-weight thins it without those. Each of the first three
    coordinates has one, which depends on the coordinates before it. It is linear in a single
    parameter, and follows all the trend's terms in several. The noise goes through the inverse
    distribution function, so the points are equally heavy.

    A change of weights makes points jump across a gap, which a gradient does not see. So if a cloud
    leaves a gap along one of those coordinates, `start_near` turns the weights off. With several
    parameters, it does so only if every cloud leaves one.

    Args:
        dim: The noise and the points have this many coordinates, d.
        codes: These are the trained values, with each parameter scaled to run from -1 to 1. They
            are numbers, or tuples of p numbers if there are p > 1 parameters.
        periodic: If true, the points live on a torus of size 2. A sequence has a flag for each
            axis.
        width: Each hidden layer has this many units.
        depth: The network of the displacements has this many residual blocks.

    Returns:
        A call `network(noise, parameter)` takes K values, of shape (K,) or (K, p), and noise in
        [-1, 1] of shape (K, n, d), or (1, n, d) if the values share it. It returns points of shape
        (K, n, d).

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

    # Checkpoints store the buffers under these names.
    harmonics: Tensor  # For each weighted axis, a row has one sine or cosine at the knots.
    knots: Tensor  # Each row has the cells' ends along one weighted axis of the noise.
    weighs: Tensor  # Whether the weights are on. `_weighs` repeats it, for tracing to branch on.

    def __init__(
        self,
        dim: int,
        codes: Sequence[Any],
        periodic: bool | Sequence[bool],
        width: int = 64,
        depth: int = 3,
    ) -> None:
        super().__init__(dim, codes, periodic, width, depth)
        width = self.first.out_features  # This is the checked value, as a Python integer.

        axes = range(min(len(self._periodic), _WEIGHTED_AXES))
        harmonics = [_harmonics(self._periodic[axis]) for axis in axes]
        self.register_buffer("harmonics", torch.stack(harmonics))
        self.register_buffer("knots", self._place_knots())
        self.register_buffer("weighs", torch.tensor(True))
        self._weighs = True

        # Each axis has a network. It takes a constant and four features of each earlier axis, and
        # gives a coefficient of each term in the parameters, for the turn and for each harmonic.
        term_count = len(self.damping) if self._has_several_parameters else 2
        outputs = term_count * (1 + 2 * _HARMONICS)
        self.weights_first = nn.ModuleList(nn.Linear(1 + 4 * axis, width) for axis in axes)
        self.weights_block = nn.ModuleList(nn.Linear(width, width) for _ in axes)
        self.weights_last = nn.ModuleList(nn.Linear(width, outputs) for _ in axes)
        for tensor in self.weights_last.parameters():
            nn.init.zeros_(tensor)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrations.weighted_state(state))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        migrations.weighted_buffers(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._weighs = bool(self.weighs)

    def _place_knots(self) -> Tensor:
        """Place the cells' ends in the noise, evenly in a blend of distance and mass.

        The blend is three parts distance to one part mass. Distance is measured in the particles'
        coordinate on a torus, and in normal scores in flat space.
        """
        noise = 2 * ndtr(SCORES) - 1
        knots = []
        marginals = self.marginals.T[:_WEIGHTED_AXES].cpu().double().numpy()
        for axis, marginal in enumerate(marginals):
            position = marginal if self._periodic[axis] else SCORES
            extent = np.ptp(position) or 1
            blend = noise / 2 + 3 * (position - position[0]) / extent
            even_levels = np.linspace(blend[0], blend[-1], _CELLS + 1)
            inner_knots = np.interp(even_levels[1:-1], blend, noise)
            knots.append([-1, *inner_knots, 1])
        return self.marginals.new_tensor(knots)

    @torch.no_grad()
    def start_near(self, clouds: Sequence[Any], parameter: Tensor) -> None:
        super().start_near(clouds, parameter)
        self.knots[:] = self._place_knots()
        gaps = [any(map(_has_gap, cloud.T[:_WEIGHTED_AXES], self._periodic)) for cloud in clouds]
        # A grid's corners are often extreme. One cloud without a gap fills the marginals, and
        # the displacements alone would interpolate the modes' shares poorly in several parameters.
        has_gap = all(gaps) if self._has_several_parameters else any(gaps)
        self._weighs = not has_gap
        self.weighs.fill_(self._weighs)
        # DDP expects a gradient for each parameter that requires one.
        for layers in (self.weights_first, self.weights_block, self.weights_last):
            layers.requires_grad_(not has_gap)

    def parts(self, noise: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the points, the displacement of each term, and the displacements' unit of length.

        Their shapes are (K, n, d), (K or 1, n, terms, d) and (d,).
        """
        if not self._weighs:
            return super().parts(noise, parameter)
        weighted_noise, laps = self._redraw_noise(noise, parameter)
        points, displacements, unit = super().parts(weighted_noise, parameter)
        # The torus has size 2. With the laps added, points move continuously as the turn changes.
        return points + 2 * laps, displacements, unit

    def _redraw_noise(self, noise: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """Give uniform noise the learnt density, one axis after another.

        Return the new noise, and the laps: how often each coordinate has gone round the torus.
        """
        shape = (parameter.shape[0], noise.shape[1])
        coordinates = list(noise.expand(*shape, -1).unbind(-1))
        laps = noise.new_zeros(*shape, len(coordinates))
        # On the first axis, all points of a parameter value share one density, and so one row of
        # features. On the later axes each point has its own row.
        features = noise.new_ones(parameter.shape[0], 1, 1)
        for axis, knots in enumerate(self.knots):
            coefficients = self._coefficients(axis, features, parameter)
            levels = (coordinates[axis].reshape(*features.shape[:2], -1) + 1) / 2
            if self._periodic[axis]:
                # The turn adds one number to all levels, modulo 1. That leaves the density as it
                # is, but lets mass cross the place where the torus's ends are joined.
                turn = _TURN_DAMPING * coefficients[..., :1]
                levels = levels + turn
                laps[..., axis] = levels.detach().floor().reshape(shape)
                levels = levels % 1
            log_weights = coefficients[..., 1:] @ self.harmonics[axis]
            widths = knots.diff().clamp(min=torch.finfo(knots.dtype).eps)
            cell, fraction = _quantiles(log_weights.softmax(-1), widths, levels)
            cell = cell.reshape(shape)
            fraction = fraction.reshape(shape)
            coordinates[axis] = knots[cell] + fraction * widths[cell]

            angle = (cell + fraction) * _cell_angle(self._periodic[axis])
            waves = [angle.sin(), angle.cos(), (2 * angle).sin(), (2 * angle).cos()]
            axis_features = torch.stack(waves, -1)
            features = torch.cat([features.expand(*shape, -1), axis_features], -1)
        return torch.stack(coordinates, -1).clamp(-_LARGEST_NOISE, _LARGEST_NOISE), laps

    def _coefficients(self, axis: int, features: Tensor, parameter: Tensor) -> Tensor:
        """Return the turn and then the harmonics' amplitudes, for each row of features."""
        hidden = functional.silu(self.weights_first[axis](features))
        hidden = hidden + functional.silu(self.weights_block[axis](hidden))
        last: Any = self.weights_last[axis]
        if self._has_several_parameters:
            # Summing the layer over the terms first is cheaper than summing each point's outputs.
            terms = self.terms(parameter) * self.damping
            weight = terms @ last.weight.view(len(self.damping), -1)
            weight = weight.unflatten(1, (-1, last.in_features))
            bias = terms @ last.bias.view(len(self.damping), -1)
            return torch.baddbmm(bias[:, None], hidden, weight.mT)
        intercept, slope = last(hidden).chunk(2, -1)
        return intercept + slope * (_SLOPE_DAMPING * parameter[:, None, None])
