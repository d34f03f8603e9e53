"""The settings hold everything that decides a run's result."""

import dataclasses
import math
from typing import Any

from .._common import checks
from .._common.public import public
from .flows import FLOWS
from .methods import check_method
from .scalars import check_positive, python_scalar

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
        kappas: The network is trained at these distinct diffusivities.
        predict: The run also predicts the measure at these values.
        lam: This is the λ of the eigenvalue μ(λ).
        n_particles: Each simulation gives this many particles a period. In 3-D, method 3 takes
            those for training from eight times as many.
        periods: Each simulation lasts this many periods, of which a third are burn-in.
        period: The particles live on a torus of this size, or in flat space if it is None. The
            built-in flows need the default, 2π. With your own particles, always set it.
        torus_loss: If true, training uses W2 on the torus. None does so if there is a period.
        steps: Adam takes this many steps.
        batch_size: Batches have up to this many points for each κ.
        hold: A batch is kept for at most this many steps.
        learning_rate: This is Adam's first step size. Method 3 triples it for a network of up to
            the default size.
        width: Each hidden layer has this many units.
        depth: The network has this many residual blocks.
        warm_start: If true, each solve starts from the last one's plan.
        seed: The same seed gives the same run.
        method: Method 3 trains a `WeightedNetwork`, method 2 a `TrendNetwork`, and method 1 a
            `ConditionedNetwork`.

    Returns:
        The settings are frozen, and hold plain Python values.

    Raises:
        ValueError: A number is out of range, `flow` or `method` is unknown, `kappas` is empty or
            has repeats, or `torus_loss` is set without a `period`.

    Example:
        >>> from rbcd_torch.deep_particle import Settings
        >>> Settings(kappas=[0.5, 0.25]).kappas
        (0.5, 0.25)
        >>> Settings().steps, Settings.quick(seed=1).steps
        (2000, 800)
    """

    flow: str = "cellular"
    kappas: tuple[float, ...] = tuple(2 ** (-2 - k / 4) for k in range(8))
    predict: tuple[float, ...] = (2**-4, 2**-4.5, 2**-5)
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

    def __post_init__(self) -> None:
        # The class is frozen, so its fields are converted through `object`.
        for name, value in vars(self).items():
            object.__setattr__(self, name, python_scalar(name, value))
        checks.check_choice("flow", self.flow, tuple(FLOWS))
        for name in _COUNTS:
            checks.check_count(name, getattr(self, name), 1)
        checks.check_count("seed", self.seed, 0)
        check_method(self.method)
        check_positive("learning_rate", self.learning_rate)
        if self.period is not None:
            check_positive("period", self.period)
        elif self.torus_loss:
            raise ValueError("torus_loss needs a period")
        for name in ("kappas", "predict"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))
        if not self.kappas or len(set(self.kappas)) < len(self.kappas):
            raise ValueError(f"kappas must be distinct, and at least one, not {self.kappas}")
        for value in (*self.kappas, *self.predict, self.lam):
            if not (checks.is_real(value) and math.isfinite(value)):
                raise ValueError(f"kappas, predict and lam must be finite, not {value}")
        if min(self.kappas) > 0 and any(kappa <= 0 for kappa in self.predict):
            raise ValueError(
                f"predict must be positive like the trained values, not {self.predict}"
            )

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


def has_default_period(settings: Settings) -> bool:
    """Tell whether the period was left out when the settings were made."""
    return settings.period is _DEFAULT_PERIOD
