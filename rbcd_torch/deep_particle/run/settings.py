"""The settings hold everything that decides a run's result."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from ..._common import checks
from ..._common.public import public, versioned
from .. import migrations
from ..networks.methods import check_method
from ..scalars import check_finite, check_positive, python_scalar
from ..simulations.flows import FLOWS
from ..torus import PERIOD, Period, check_period
from ..values import (
    Value,
    check_name_count,
    check_names,
    check_new_value,
    check_values,
    count_parameters,
)

#: A built-in flow is predicted at these values of κ, unless others are given.
FLOW_PREDICTIONS = (2**-4, 2**-4.5, 2**-5)
#: These settings are positive integers.
_COUNTS = ("n_particles", "periods", "steps", "batch_size", "hold", "width", "depth")
#: A quick run has these in place of the defaults.
_QUICK: dict[str, Any] = {"n_particles": 4000, "periods": 18, "steps": 800, "batch_size": 1500}


@public("rbcd_torch.deep_particle")
@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings decide the result of `train`, as the options of `deep-particle train` do.

    Args:
        flow: The built-in flow "cellular" (2-D) or "kolmogorov" (3-D) is simulated.
        kappas: The network is trained at these distinct diffusivities. With your own particles,
            `train` replaces them by those particles' values.
        predict: The run also predicts the measure at these values. With several parameters, each is
            a tuple. None is 2⁻⁴, 2^−4.5 and 2⁻⁵ for a built-in flow, and no value for own
            particles.
        lam: This is the λ of the eigenvalue μ(λ).
        n_particles: Each simulation gives this many particles a period. In 3-D, method 3 takes
            those for training from eight times as many.
        periods: Each simulation lasts this many periods, of which a third are burn-in.
        period: Your own particles live on a torus of this size. A sequence gives each axis its
            period, with `inf` for a flat one. None is flat space for own particles, and the torus
            of size 2π for a built-in flow.
        torus_loss: If true, training uses W2 on the torus. None does so if there is a period.
        steps: Adam takes this many steps.
        batch_size: Batches have up to this many points for each value. With several parameters,
            all values together get at most 16 times as many.
        hold: A batch is kept for at most this many steps.
        learning_rate: This is Adam's first step size. Method 3 triples it for a network of up to
            the default size.
        width: Each hidden layer has this many units.
        depth: The network has this many residual blocks.
        warm_start: If true, each solve starts from the last one's plan.
        seed: The same seed gives the same run.
        method: Method 3 trains a `WeightedNetwork`. Method 1, the published one, trains a
            `ConditionedNetwork` with a new plan at every step.
        names: Figures, tables and warnings call the parameters by these names, one for each.

    Returns:
        The settings are frozen, and hold plain Python values.

    Raises:
        ValueError: A number is out of range, `flow` or `method` is unknown, `kappas` is empty or
            has repeats, or the values or `names` differ in length.

    Example:
        >>> from rbcd_torch.deep_particle import Settings
        >>> Settings(kappas=[0.5, 0.25]).kappas
        (0.5, 0.25)
        >>> Settings().steps, Settings.quick(seed=1).steps
        (2000, 800)
    """

    flow: str = "cellular"
    kappas: tuple[Value, ...] = tuple(2 ** (-2 - k / 4) for k in range(8))
    predict: tuple[Value, ...] | None = None
    lam: float = 2.0
    n_particles: int = 20_000
    periods: int = 48
    period: Period = None
    torus_loss: bool | None = None
    steps: int = 2000
    batch_size: int = 12_000
    hold: int = 160
    learning_rate: float = 5e-3
    width: int = 64
    depth: int = 3
    warm_start: bool = True
    seed: int = 0
    method: int = 3
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        # The class is frozen, so its fields are converted through `object`.
        for name, value in vars(self).items():
            object.__setattr__(self, name, python_scalar(name, value))
        checks.check_choice("flow", self.flow, tuple(FLOWS))
        for name in _COUNTS:
            checks.check_count(name, getattr(self, name), 1)
        checks.check_count("seed", self.seed, 0)
        check_positive("learning_rate", self.learning_rate)
        object.__setattr__(self, "period", check_period(self.period))
        check_finite("lam", self.lam)
        object.__setattr__(self, "kappas", check_values("kappas", self.kappas))
        if self.predict is not None:
            object.__setattr__(self, "predict", check_values("predict", self.predict))
        object.__setattr__(self, "names", check_names(self.names))
        if not self.kappas or len(set(self.kappas)) < len(self.kappas):
            raise ValueError(f"kappas must be distinct, and at least one, not {self.kappas}")
        check_method(self.method, count_parameters(self.kappas[0]))
        # The default `kappas` may yet give way to the values of the user's particles.
        if self.kappas != Settings.kappas:
            _check_against_kappas(self)

    def __getstate__(self) -> dict[str, Any]:
        return versioned(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        Settings.__init__(self, **migrations.settings_fields(state))

    @classmethod
    def quick(cls, **changes: Any) -> "Settings":
        """Make the settings of a small run, which shows in under a minute that everything works.

        Args:
            **changes: These fields replace those of the small run.
        """
        return cls(**(_QUICK | changes))


def _check_against_kappas(settings: Settings) -> None:
    """Refuse predicted values and names that do not suit the trained values."""
    check_name_count(settings.names, settings.kappas[0])
    for value in settings.predict or ():
        if count_parameters(value) == 1 < count_parameters(settings.kappas[0]):
            raise ValueError(
                f"predict must be a sequence of tuples, such as [{settings.kappas[0]}], since the "
                f"trained values have {count_parameters(settings.kappas[0])} parameters, not "
                f"{settings.predict}. On the command line, join a value's numbers by commas."
            )
        check_new_value("predict", value, settings.kappas)


def settings_for_flow(settings: Settings) -> Settings:
    """Fill in what a built-in flow takes for None, and refuse what suits only own particles."""
    if count_parameters(settings.kappas[0]) > 1:
        raise ValueError("tuples are for your own particles: the flows have the one parameter κ")
    if settings.period not in (None, PERIOD):
        raise ValueError("period is for your own particles: the flows have period 2π")
    predict = FLOW_PREDICTIONS if settings.predict is None else settings.predict
    for kappa in settings.kappas + predict:
        check_positive("kappa", kappa)
    _check_against_kappas(settings)
    return dataclasses.replace(settings, period=PERIOD, predict=predict)


def settings_for_particles(settings: Settings, values: Iterable[Value]) -> Settings:
    """Put the values of the user's particles in place of `kappas`."""
    if settings.torus_loss and settings.period is None:
        raise ValueError("torus_loss needs a period")
    kappas = tuple(sorted(values, reverse=True))
    settings = dataclasses.replace(settings, kappas=kappas, predict=settings.predict or ())
    _check_against_kappas(settings)
    return settings
