"""The settings hold everything that decides a run's result."""

import dataclasses
import math
from typing import Any

from .._common import checks
from .._common.public import public
from .flows import FLOWS
from .methods import check_method
from .scalars import check_finite, check_positive, python_scalar
from .values import (
    Value,
    check_name_count,
    check_names,
    check_new_value,
    check_values,
    count_parameters,
)

#: This equals the flows' period, but is an object of its own. Its identity tells the default from
#: a 2π that the user passed, and survives `dataclasses.replace`, while the field stays a float.
_DEFAULT_PERIOD = 2 * math.pi
#: These settings are positive integers.
_COUNTS = ("n_particles", "periods", "steps", "batch_size", "hold", "width", "depth")
#: A quick run has these in place of the defaults.
_QUICK: dict[str, Any] = {"n_particles": 4000, "periods": 18, "steps": 800, "batch_size": 1500}


@public(__package__)
@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings decide the result of `train`, as the options of `deep-particle train` do.

    Args:
        flow: The built-in flow "cellular" (2-D) or "kolmogorov" (3-D) is simulated.
        kappas: The network is trained at these distinct diffusivities. With your own particles,
            `train` replaces them by those particles' values.
        predict: The run also predicts the measure at these values. With several parameters, each is
            a tuple, and the default is none.
        lam: This is the λ of the eigenvalue μ(λ).
        n_particles: Each simulation gives this many particles a period. In 3-D, method 3 takes
            those for training from eight times as many.
        periods: Each simulation lasts this many periods, of which a third are burn-in.
        period: The particles live on a torus of this size, or in flat space if it is None. The
            built-in flows need the default, 2π. With your own particles, always set it.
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
        method: Method 3 trains a `WeightedNetwork`, method 2 a `TrendNetwork`, and method 1 a
            `ConditionedNetwork`.
        names: Figures, tables and warnings call the parameters by these names, one for each.

    Returns:
        The settings are frozen, and hold plain Python values.

    Raises:
        ValueError: A number is out of range, `flow` or `method` is unknown, `kappas` is empty or
            has repeats, the values or `names` differ in length, or `torus_loss` is set without a
            `period`.

    Example:
        >>> from rbcd_torch.deep_particle import Settings
        >>> Settings(kappas=[0.5, 0.25]).kappas
        (0.5, 0.25)
        >>> Settings().steps, Settings.quick(seed=1).steps
        (2000, 800)
    """

    flow: str = "cellular"
    kappas: tuple[Value, ...] = tuple(2 ** (-2 - k / 4) for k in range(8))
    predict: tuple[Value, ...] = (2**-4, 2**-4.5, 2**-5)
    lam: float = 2.0
    n_particles: int = 20_000
    periods: int = 48
    period: float | None = _DEFAULT_PERIOD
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
        if self.period is not None:
            check_positive("period", self.period)
        elif self.torus_loss:
            raise ValueError("torus_loss needs a period")
        check_finite("lam", self.lam)
        object.__setattr__(self, "kappas", check_values("kappas", self.kappas))
        object.__setattr__(self, "predict", check_values("predict", self.predict))
        object.__setattr__(self, "names", check_names(self.names))
        if not self.kappas or len(set(self.kappas)) < len(self.kappas):
            raise ValueError(f"kappas must be distinct, and at least one, not {self.kappas}")
        parameter_count = count_parameters(self.kappas[0])
        check_method(self.method, parameter_count)
        if parameter_count > 1 and self.predict == Settings.predict:
            object.__setattr__(self, "predict", ())  # The default is for the flows' one parameter.
        # The default `kappas` may yet give way to the values of the user's particles.
        if self.kappas != Settings.kappas:
            check_against_kappas(self)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if has_default_period(self):
            del state["period"]  # Unpickling then restores the default object itself.
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.setdefault("method", 1)  # Pickles of format 1 lack it, and all used method 1.
        Settings.__init__(self, **state)

    @classmethod
    def quick(cls, **changes: Any) -> "Settings":
        """Make the settings of a small run, which shows in under a minute that everything works.

        Args:
            **changes: These fields replace those of the small run.
        """
        return cls(**(_QUICK | changes))


def check_against_kappas(settings: Settings) -> None:
    """Refuse predicted values and names that do not suit the trained values."""
    check_name_count(settings.names, settings.kappas[0])
    for value in settings.predict:
        if count_parameters(value) == 1 < count_parameters(settings.kappas[0]):
            raise ValueError(
                f"predict must be a sequence of tuples, such as [{settings.kappas[0]}], since the "
                f"trained values have {count_parameters(settings.kappas[0])} parameters, not "
                f"{settings.predict}. On the command line, join a value's numbers by commas."
            )
        check_new_value("predict", value, settings.kappas)


def has_default_period(settings: Settings) -> bool:
    """Tell whether the period was left out when the settings were made."""
    return settings.period is _DEFAULT_PERIOD
