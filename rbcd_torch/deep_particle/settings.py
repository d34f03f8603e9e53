"""Everything that decides a run's result."""

import dataclasses
import math
from typing import Any

from .._common import checks
from .._common.public import public
from .flows import FLOWS, PERIOD
from .methods import check_method
from .scalars import check_positive, plain

_COUNTS = ("n_particles", "periods", "steps", "batch_size", "hold", "width", "depth")
_QUICK: dict[str, Any] = {"n_particles": 4000, "periods": 18, "steps": 800, "batch_size": 1500}
#: The defaults of method 1 where they differ: those of a full run, and of a quick one.
_FIRST = {"predict": (2**-4,), "torus_loss": False, "steps": 1500, "batch_size": 2000, "hold": 10}
_FIRST_QUICK = _FIRST | {"steps": 300, "batch_size": 500}


@public(__package__)
@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `deep-particle train`, whose help describes them."""

    flow: str = "cellular"
    kappas: tuple[float, ...] = tuple(2 ** (-2 - k / 4) for k in range(8))
    predict: tuple[float, ...] = (2**-4, 2**-4.5, 2**-5)
    lam: float = 2.0
    n_particles: int = 20_000
    periods: int = 48
    period: float | None = PERIOD
    torus_loss: bool | None = None  #: None is on wherever there is a period.
    steps: int = 4000
    batch_size: int = 12_000
    hold: int = 160
    learning_rate: float = 5e-3
    width: int = 64
    depth: int = 3
    warm_start: bool = True
    seed: int = 0
    method: int = 2  #: 1 is that of runs in format 1.

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, plain(name, value))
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
        if min(self.kappas) > 0 >= min(self.predict, default=1):
            raise ValueError(
                f"predict must be positive like the trained values, not {self.predict}"
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.setdefault("method", 1)
        Settings.__init__(self, **state)

    @classmethod
    def quick(cls, **changes: Any) -> "Settings":
        """A small run, to see that everything works."""
        return cls(**(_QUICK | changes))


def differences(stored: Settings, given: Settings, format_1: bool) -> list[str]:
    """The names of the settings that keep `given` from resuming a run.

    The command that began a run of format 1 now gets today's defaults, so those stand for its own.
    """
    old, new = dataclasses.asdict(stored), dataclasses.asdict(given)
    names = [name for name in new if new[name] != old[name]]
    if not format_1:
        return names
    full = dataclasses.asdict(Settings())
    return min(
        (
            [n for n in names if n != "method" and (old[n], new[n]) != (first.get(n), now[n])]
            for first, now in ((_FIRST, full), (_FIRST_QUICK, full | _QUICK))
        ),
        key=len,
    )
