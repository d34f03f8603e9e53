"""The methods of training, as one class each.

A method chooses the simulations, the network, what it sees of κ, the penalty on it and the schedule
of its batches. To add one, subclass `Method` and list it in `METHODS`. Methods hold no state,
and settings, checkpoints and pickles store only their numbers.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor, nn
from torch.optim import Adam

from .network import ConditionedNetwork
from .simulation import wrap
from .trend import TrendNetwork
from .weighted import WeightedNetwork

_Network = TypeVar("_Network", bound=nn.Module)

#: Trends are taken in a root of κ, but if the trained values span more than this ratio, their
#: roots would crowd the small ones together.
_WIDEST_RATIO_FOR_ROOTS = 30
#: These weights of the terms in `_penalised` were chosen by measurement. The loss has weight 1.
_LENGTH_WEIGHT, _VARIATION_WEIGHT, _EARLY_VARIATION_WEIGHT = 0.1, 1.0, 100.0


class Output(NamedTuple):
    """A network's points, and the function that turns their loss into what Adam minimises.

    `objective(loss, progress)` also takes the fraction of the training steps that are done.
    """

    points: Tensor
    objective: Callable[[Tensor, float], Tensor]


class Schedule(NamedTuple):
    """These arguments of `ParticleData` say how a run draws its batches."""

    hold: int
    epoch_steps: int
    even: bool
    ramp: int


class Method(ABC, Generic[_Network]):
    """A method answers every question on which the ways to train a `DeepParticle` differ.

    Its network works in coordinates where the particles' box is [-1, 1]^d, and sees κ as a code
    that runs from -1 at the least trained value to 1 at the greatest.
    """

    #: If this is true, a transport plan serves for `refresh` steps, and otherwise for one.
    reuses_plans: bool
    #: A step on a kept plan takes this many pairs for each κ.
    pairs = 1024
    #: A run passes this to `simulate`.
    stratified = False
    #: A run calls `start_near` in flat space. If this is true, it does so on a torus too.
    starts_near_on_torus: bool

    @abstractmethod
    def network(
        self, dim: int, codes: Sequence[float], periodic: bool, width: int, depth: int
    ) -> _Network:
        """Make an untrained network, whose input layer is named `first`."""

    @abstractmethod
    def start_near(
        self, network: _Network, clouds: Sequence[Any], codes: Tensor, periodic: bool
    ) -> None:
        """Initialise the network from one cloud for each code."""

    @abstractmethod
    def generate(
        self, network: _Network, noise: Tensor, codes: Tensor, centre: Tensor, half: Tensor
    ) -> Output:
        """Map noise to points in the box with this centre and these half-widths."""

    @abstractmethod
    def schedule(self, steps: int, hold: int) -> Schedule:
        """Plan the batches of a run of `steps` steps, which keeps each for at most `hold`."""

    def optimiser(self, network: _Network, step_size: float, width: int, depth: int) -> Adam:
        return Adam(network.parameters(), step_size)

    def box(
        self, low: Sequence[float], high: Sequence[float], loss_period: float | None
    ) -> tuple[Any, Any]:
        """Return the centre and the half-widths of the box that the network works in."""
        return np.add(high, low) / 2, np.subtract(high, low) / 2

    def rescale(self, kappas: Tensor, least: float, most: float) -> tuple[Tensor, float, float]:
        """Put κ and the ends of its trained range on the scale in which codes are linear."""
        if least > 0:
            return kappas.log(), math.log(least), math.log(most)
        return kappas, least, most


class ConditionedMethod(Method[ConditionedNetwork]):
    """Method 1 trains a `ConditionedNetwork` on random batches, with a new plan at every step."""

    reuses_plans = False
    starts_near_on_torus = False

    def network(
        self, dim: int, codes: Sequence[float], periodic: bool, width: int, depth: int
    ) -> ConditionedNetwork:
        return ConditionedNetwork(dim, width, depth)

    def start_near(
        self, network: ConditionedNetwork, clouds: Sequence[Any], codes: Tensor, periodic: bool
    ) -> None:
        # Noise on [-1, 1] has the variance 1/3.
        moments = np.array([np.append(c.mean(0), np.log(3 * c.var(0) + 1e-12) / 2) for c in clouds])
        slope, intercept = np.linalg.lstsq(np.vander(codes.numpy(), 2), moments, rcond=None)[0]
        network.trend.weight[:, 0] = network.trend.bias.new_tensor(slope)
        network.trend.bias[:] = network.trend.bias.new_tensor(intercept)

    def generate(
        self,
        network: ConditionedNetwork,
        noise: Tensor,
        codes: Tensor,
        centre: Tensor,
        half: Tensor,
    ) -> Output:
        points = network(noise.to(codes.dtype), codes)
        return Output(centre + half * points, lambda loss, progress: loss)

    def schedule(self, steps: int, hold: int) -> Schedule:
        return Schedule(hold, epoch_steps=min(max(steps // 10, 1), 250), even=False, ramp=0)


class TrendMethod(Method[TrendNetwork]):
    """Method 2 trains a `TrendNetwork` on growing, stratified batches, and reuses their plans."""

    reuses_plans = True
    starts_near_on_torus = True

    def network(
        self, dim: int, codes: Sequence[float], periodic: bool, width: int, depth: int
    ) -> TrendNetwork:
        return TrendNetwork(dim, codes, periodic, width, depth)

    def start_near(
        self, network: TrendNetwork, clouds: Sequence[Any], codes: Tensor, periodic: bool
    ) -> None:
        clouds = [cloud.reshape(len(cloud), -1) for cloud in clouds]
        if periodic:
            clouds = [wrap(cloud + 1, 2) - 1 for cloud in clouds]
        network.start_near(clouds, codes)

    def generate(
        self, network: TrendNetwork, noise: Tensor, codes: Tensor, centre: Tensor, half: Tensor
    ) -> Output:
        if noise.stride(0) == 0:  # All κ share this noise, so its features are computed once.
            noise = noise[:1]
        points, displacements, unit = network.parts(noise.to(codes.dtype), codes)
        return Output(centre + half * points, partial(_penalised, displacements, half * unit))

    def schedule(self, steps: int, hold: int) -> Schedule:
        # Even a short run needs twenty batches. An epoch, and so a checkpoint, ends with a batch.
        hold = min(hold, max(steps // 20, 1))
        epoch_steps = hold * max(min(steps // 10, 600) // hold, 1)
        return Schedule(hold, epoch_steps, even=True, ramp=steps * 4 // 5)

    def box(
        self, low: Sequence[float], high: Sequence[float], loss_period: float | None
    ) -> tuple[Any, Any]:
        if not loss_period:
            return super().box(low, high, loss_period)
        # The network's features are periodic over its box, so the box must be the whole torus.
        half = np.full(len(low), loss_period / 2)
        return half, half

    def rescale(self, kappas: Tensor, least: float, most: float) -> tuple[Tensor, float, float]:
        if least > 0 and most < _WIDEST_RATIO_FOR_ROOTS * least:
            return kappas.sqrt(), math.sqrt(least), math.sqrt(most)
        return super().rescale(kappas, least, most)


class WeightedMethod(TrendMethod):
    """Method 3 trains a `WeightedNetwork` as method 2 would, on stratified simulations."""

    pairs = 256  # Each κ has its own pass through this network.
    stratified = True

    def network(
        self, dim: int, codes: Sequence[float], periodic: bool, width: int, depth: int
    ) -> TrendNetwork:
        return WeightedNetwork(dim, codes, periodic, width, depth)

    def optimiser(self, network: TrendNetwork, step_size: float, width: int, depth: int) -> Adam:
        # A short run needs long steps, and a scale that follows its shrinking gradients. A network
        # much larger than the default, of 64 x 3 units, would diverge under such steps.
        boost = min(max(3 * (64 * 3) / (width * max(depth, 3)), 1), 3)
        return Adam(network.parameters(), boost * step_size, betas=(0.9, 0.99))

    def rescale(self, kappas: Tensor, least: float, most: float) -> tuple[Tensor, float, float]:
        # A parabola in √κ falls short of how the measures narrow, and one in log κ overshoots.
        if least > 0 and most < _WIDEST_RATIO_FOR_ROOTS * least:
            return kappas**0.25, least**0.25, most**0.25
        return super().rescale(kappas, least, most)


def _penalised(displacements: Tensor, unit: Tensor, loss: Tensor, progress: float) -> Tensor:
    """Add a penalty that favours short displacements which change little with κ.

    Many maps give the same measures, but only a simple one extrapolates. At first the penalty ties
    all κ to one map, or some noise would go to another mode at each κ, and between the modes at a
    new one. It then fades to nothing. Dividing by the spread keeps Adam's epsilon harmless.
    """
    squares = (displacements * unit).square().sum(-1).mean((0, 1))
    variation_weight = _VARIATION_WEIGHT + _EARLY_VARIATION_WEIGHT * max(1 - 3 * progress, 0) ** 4
    penalty = _LENGTH_WEIGHT * squares.sum() + variation_weight * squares[1:].sum()
    return (loss + max(1 - progress, 0) ** 2 * penalty) / unit.square().mean()


METHODS: dict[int, Method[Any]] = {
    1: ConditionedMethod(),
    2: TrendMethod(),
    3: WeightedMethod(),
}


def check_method(number: Any) -> None:
    if number not in tuple(METHODS):
        raise ValueError(f"method must be one of {', '.join(map(str, METHODS))}, not {number!r}")
