"""What a loss asks of every problem, checked once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._common import checks
from ..solver.ground.base import GroundCost
from ..solver.marginals.base import Marginals
from ..solver.marginals.exact import Exact
from ..solver.marginals.partial import Partial
from ..solver.options import Options, read_options

_BALANCED = Exact()


class Settings(NamedTuple):
    #: It is None if the costs are given.
    ground: GroundCost | None
    marginals: Marginals
    #: Whether the loss is the p-th root of the optimal cost.
    root: bool
    reduction: str
    #: Whether input that is not finite gives NaN, and not an error.
    propagate: bool
    options: Options

    @property
    def p(self) -> float:
        return 1.0 if self.ground is None else self.ground.p

    def in_dimension(self, d: int) -> "Settings":
        if self.ground is None or not self.ground.is_periodic:
            return self
        return self._replace(ground=self.ground.in_dimension(d))


def read_settings(
    ground: GroundCost | None,
    *,
    power: Any,
    reduction: str,
    nan_policy: str = "raise",
    mass: Any = None,
    options: Mapping[str, Any] | None = None,
) -> Settings:
    checks.check_choice("reduction", reduction, ("mean", "sum", "none"))
    checks.check_choice("nan_policy", nan_policy, ("raise", "propagate"))
    share = checks.check_share(mass)
    marginals = _BALANCED if share is None or share == 1 else Partial((1.0, 1.0), share)
    # W1 counts as a root either way: its gradient is then taken in units that keep it in range.
    root = ground is not None and (not power or ground.p == 1)
    propagate = nan_policy == "propagate"
    return Settings(ground, marginals, root, reduction, propagate, read_options(options or {}))
