"""The methods of training, as one class each.

A method chooses the simulations, the network, the scale on which that sees κ, the regulariser and
the schedule of batches. Methods hold no state, and
 settings, checkpoints and pickles store only their numbers.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor, nn
from torch.optim import Adam

from ..._common.arrays import Floats
from ..torus import wrap
from ..values import Value, count_parameters
from .conditioned import ConditionedNetwork
from .trend import TrendNetwork
from .weighted import WeightedNetwork

_Network = TypeVar("_Network", bound=nn.Module)

#: Trends are taken in a root of κ, but if the trained values span more than this ratio, their
#: roots would crowd the small ones together.
WIDEST_RATIO_FOR_ROOTS = 30
#: A step that reuses a plan takes this many of its pairs for each κ.
PAIRS_PER_STEP = 256
#: With several parameters, all values together get at most the points of this many.
_VALUES_IN_BUDGET = 16
#: Adding this keeps the logarithm finite where a coordinate is constant.
_LEAST_VARIANCE = 1e-12
#: These are α, β and γ of `_add_regulariser`. They were chosen by measurement.
_ALPHA = 0.1
_BETA = 1.0
_GAMMA = 100.0


class NetworkOutput(NamedTuple):
    """A network's points, and the function that turns their loss into what Adam minimises.

    `objective(loss, factors, progress)` also takes the factors by which the loss has multiplied the
    axes, and the fraction of the training steps that are done.
    """

    points: Tensor
    objective: Callable[[Tensor, Tensor, float], Tensor]


class BatchSchedule(NamedTuple):
    """These arguments of `ParticleData` say how a run draws its batches."""

    hold: int
    epoch_steps: int
    even: bool
    ramp: int


class Method(ABC, Generic[_Network]):
    """A method holds everything in which the ways to train a `DeepParticle` differ.

    Its network works in coordinates where the particles' box is [-1, 1]^d, and sees each parameter
    as a code that runs from -1 at the least trained value to 1 at the greatest.
    """

    #: If this is true, a transport plan serves for `refresh` steps, and otherwise for one.
    reuses_plans: bool
    #: A run passes this to `simulate`.
    stratified = False
    #: If this is true, the map follows a cloud's path, and a run on own particles corrects it.
    is_corrected = False
    #: If this is true, the network is poor without `start_near`. If not, a run calls that only in
    #: flat space.
    needs_start: bool
    #: If this is false, the network takes only one parameter.
    takes_several_parameters: bool

    @abstractmethod
    def make_network(
        self, dim: int, codes: Sequence[Any], periodic: Sequence[bool], width: int, depth: int
    ) -> _Network:
        """Make an untrained network, whose input layer is named `first`."""

    @abstractmethod
    def start_near(
        self, network: _Network, clouds: Sequence[Any], codes: Tensor, periodic: Sequence[bool]
    ) -> None:
        """Initialise the network from one cloud for each code."""

    @abstractmethod
    def generate(
        self, network: _Network, noise: Tensor, codes: Tensor, centre: Tensor, half_width: Tensor
    ) -> NetworkOutput:
        """Map noise to points in the box with this centre and this half-width along each axis."""

    @abstractmethod
    def batch_schedule(self, steps: int, hold: int) -> BatchSchedule:
        """Schedule the batches of a run of `steps` steps, which keeps each for at most `hold`."""

    def make_optimiser(self, network: _Network, step_size: float, width: int, depth: int) -> Adam:
        return Adam(network.parameters(), step_size)

    def box(self, low: Floats, high: Floats, loss_periods: Floats) -> tuple[Floats, Floats]:
        """Return the centre and the half-widths of the box that the network works in."""
        return (high + low) / 2, (high - low) / 2

    def rescale(self, kappas: Tensor, least: float, greatest: float) -> tuple[Tensor, float, float]:
        """Put a parameter and the ends of its trained range on the scale of its codes."""
        if least > 0:
            return kappas.log(), math.log(least), math.log(greatest)
        return kappas, least, greatest


class ConditionedMethod(Method[ConditionedNetwork]):
    """Method 1 is the published one: random batches, and a new plan at every step."""

    reuses_plans = False
    needs_start = False
    takes_several_parameters = False

    def make_network(
        self, dim: int, codes: Sequence[Any], periodic: Sequence[bool], width: int, depth: int
    ) -> ConditionedNetwork:
        return ConditionedNetwork(dim, width, depth)

    def start_near(
        self,
        network: ConditionedNetwork,
        clouds: Sequence[Any],
        codes: Tensor,
        periodic: Sequence[bool],
    ) -> None:
        """Fit the network's shift and log-stretch, each as a line in the code."""
        moments = []
        for cloud in clouds:
            # Noise on [-1, 1] has the variance 1/3, so the stretch is sqrt(3 variance).
            log_stretch = np.log(3 * cloud.var(0) + _LEAST_VARIANCE) / 2
            moments.append(np.append(cloud.mean(0), log_stretch))
        powers = np.vander(codes.numpy(), 2)
        slope, intercept = np.linalg.lstsq(powers, np.array(moments), rcond=None)[0]
        network.trend.weight[:, 0] = network.trend.bias.new_tensor(slope)
        network.trend.bias[:] = network.trend.bias.new_tensor(intercept)

    def generate(
        self,
        network: ConditionedNetwork,
        noise: Tensor,
        codes: Tensor,
        centre: Tensor,
        half_width: Tensor,
    ) -> NetworkOutput:
        points = network(noise.to(codes.dtype), codes)
        return NetworkOutput(centre + half_width * points, lambda loss, *_: loss)

    def batch_schedule(self, steps: int, hold: int) -> BatchSchedule:
        epoch_steps = min(max(steps // 10, 1), 250)
        return BatchSchedule(hold, epoch_steps, even=False, ramp=0)


class WeightedMethod(Method[TrendNetwork]):
    """Method 3 trains a `WeightedNetwork` on growing, even batches, and reuses their plans."""

    reuses_plans = True
    needs_start = True
    takes_several_parameters = True
    stratified = True
    is_corrected = True
    #: The trend is taken in this power of κ. As κ falls, the measures narrow. A parabola in √κ
    #: predicts too little of that, and one in log κ too much. The fourth root lies between them.
    power = 0.25

    def make_network(
        self, dim: int, codes: Sequence[Any], periodic: Sequence[bool], width: int, depth: int
    ) -> TrendNetwork:
        return WeightedNetwork(dim, codes, periodic, width, depth)

    def start_near(
        self, network: TrendNetwork, clouds: Sequence[Any], codes: Tensor, periodic: Sequence[bool]
    ) -> None:
        periods = np.where(periodic, 2, np.inf)
        clouds = [wrap(cloud, periods, origin=-1) for cloud in clouds]
        network.start_near(clouds, codes)

    def generate(
        self,
        network: TrendNetwork,
        noise: Tensor,
        codes: Tensor,
        centre: Tensor,
        half_width: Tensor,
    ) -> NetworkOutput:
        if noise.stride(0) == 0:  # All κ share this noise, so its features are computed once.
            noise = noise[:1]
        points, displacements, unit = network.parts(noise.to(codes.dtype), codes)
        points = centre + half_width * points
        objective = partial(_add_regulariser, displacements, half_width * unit)
        return NetworkOutput(points, objective)

    def batch_schedule(self, steps: int, hold: int) -> BatchSchedule:
        # Even a short run needs twenty batches.
        hold = min(hold, max(steps // 20, 1))
        # An epoch ends with a checkpoint, and so must end where a batch does.
        longest_epoch = min(steps // 10, 600)
        batches_per_epoch = max(longest_epoch // hold, 1)
        return BatchSchedule(hold, hold * batches_per_epoch, even=True, ramp=steps * 4 // 5)

    def box(self, low: Floats, high: Floats, loss_periods: Floats) -> tuple[Floats, Floats]:
        # The network's features are periodic over its box, so that must span a whole period.
        is_periodic = np.isfinite(loss_periods)
        low = np.where(is_periodic, 0, low)
        high = np.where(is_periodic, loss_periods, high)
        return super().box(low, high, loss_periods)

    def make_optimiser(
        self, network: TrendNetwork, step_size: float, width: int, depth: int
    ) -> Adam:
        # A short run needs three times the step size. A network much larger than the default would
        # then diverge, so the factor falls to 1 in inverse proportion to the number of units.
        default_units = 64 * 3
        units = width * max(depth, 3)
        factor = min(max(3 * default_units / units, 1), 3)
        # With this second beta, Adam's scale follows the gradients as they shrink in a short run.
        return Adam(network.parameters(), factor * step_size, betas=(0.9, 0.99))

    def rescale(self, kappas: Tensor, least: float, greatest: float) -> tuple[Tensor, float, float]:
        if least > 0 and greatest < WIDEST_RATIO_FOR_ROOTS * least:
            return kappas**self.power, least**self.power, greatest**self.power
        return super().rescale(kappas, least, greatest)


class StoredTrendMethod(WeightedMethod):
    """The stored networks of method 2 sample by this. It does not train."""

    power = 0.5

    def make_network(
        self, dim: int, codes: Sequence[Any], periodic: Sequence[bool], width: int, depth: int
    ) -> TrendNetwork:
        return TrendNetwork(dim, codes, periodic, width, depth)


def points_per_value(count: int, values: Sequence[Value]) -> int:
    """Share out the points of a batch or a step, of which each of a few values gets `count`.

    A grid in several parameters can have hundreds of values. They share one trend, and so one
    budget of points, which bounds a run's time and memory.
    """
    if count_parameters(values[0]) == 1:
        return count
    return min(count, math.ceil(count * _VALUES_IN_BUDGET / len(values)))


def _add_regulariser(
    displacements: Tensor, unit: Tensor, loss: Tensor, factors: Tensor, progress: float
) -> Tensor:
    """Add a regulariser R to the loss, which favours short displacements that vary little with κ.

    Let s[t] be the mean squared displacement of the trend's term t, where term 0 is constant in κ,
    and let p be the fraction of the steps that are done. The result is

        (loss + (1 - p)² R) / mean(unit²),
        with R = α sum(s) + (β + γ max(1 - 3p, 0)⁴) sum(s[1:]).

    Many maps give the same measures, but only a simple one extrapolates. The large γ makes all κ
    begin with one map. Otherwise a noise point could go to a different mode at each trained κ, and
    so between the modes at a new κ. `unit` is the particles' scale along each axis, and dividing by
    it keeps the gradients well above Adam's epsilon.
    """
    unit = unit * factors
    s = (displacements * unit).square().sum(-1).mean((0, 1))
    variation_factor = _BETA + _GAMMA * max(1 - 3 * progress, 0) ** 4
    regulariser = _ALPHA * s.sum() + variation_factor * s[1:].sum()
    return (loss + max(1 - progress, 0) ** 2 * regulariser) / unit.square().mean()


METHODS: dict[int, Method[Any]] = {
    1: ConditionedMethod(),
    2: StoredTrendMethod(),
    3: WeightedMethod(),
}


def check_method(number: Any, parameter_count: int) -> None:
    if number not in tuple(METHODS):  # Unlike the dictionary, a tuple takes an unhashable value.
        raise ValueError(f"method must be 1 or 3, not {number!r}")
    if parameter_count > 1 and not METHODS[number].takes_several_parameters:
        raise ValueError(
            f"method={number} takes one parameter, but the values have {parameter_count}. "
            "Pass method=3."
        )


def check_trainable(number: int) -> None:
    if isinstance(METHODS[number], StoredTrendMethod):
        raise ValueError(
            f"method {number} no longer trains, although its stored networks still sample. To "
            "train again by method 3, leave the method out, and choose a new folder or pass "
            "--overwrite."
        )
