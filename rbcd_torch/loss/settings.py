"""What a loss asks of every problem, checked once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from .._common import checks
from ..solver.ground.base import GroundCost
from ..solver.ground.named import FunctionMetric, Metric
from ..solver.marginals.base import Marginals
from ..solver.marginals.exact import Exact
from ..solver.marginals.named import chosen_penalty
from ..solver.marginals.partial import Partial
from ..solver.options import Options, read_options
from .penalties import Penalty, read_penalty
from .transforms import arrays_of

_BALANCED = Exact()


class Settings(NamedTuple):
    #: It is None if the costs are given.
    metric: Metric | FunctionMetric | None
    #: This is the solver's cost between points, if the metric has a name.
    ground: GroundCost | None
    marginals: Marginals
    #: Whether the loss is a root of the optimal cost.
    root: bool
    reduction: str
    #: Whether input that is not finite gives NaN, and not an error.
    propagate: bool
    options: Options
    #: If there is one, the marginals are made from it for each call, by `under`.
    penalty: Penalty | None = None

    @property
    def p(self) -> float:
        """The solver's cost is its distance to this power."""
        if self.ground is not None:
            return self.ground.p
        return 1.0 if self.metric is None else self.metric.p

    @property
    def degree(self) -> float:
        """The user's metric is the solver's distance to this power."""
        return 1.0 if self.metric is None else self.p / self.metric.p

    def under(self, penalties: Tensor | None) -> "Settings":
        """Give the settings of a batch whose points have these penalties."""
        if self.penalty is None:
            return self
        return self._replace(marginals=self.penalty.kind(arrays_of(penalties)[0]))

    def in_dimension(self, d: int) -> "Settings":
        if not isinstance(self.metric, Metric) or not (d == 1 or self.metric.ground.is_periodic):
            return self
        return self._replace(ground=self.metric.ground_in(d))


def read_settings(
    metric: Metric | FunctionMetric | None,
    *,
    power: Any,
    reduction: str,
    nan_policy: str = "raise",
    mass: Any = None,
    unmatched: Any = None,
    unbalanced: Any = None,
    options: Mapping[str, Any] | None = None,
) -> Settings:
    checks.check_choice("reduction", reduction, ("mean", "sum", "none"))
    checks.check_choice("nan_policy", nan_policy, ("raise", "propagate"))
    share = checks.check_share(mass)
    marginals = _BALANCED if share is None or share == 1 else Partial((1.0, 1.0), share)
    ground = metric.ground if isinstance(metric, Metric) else None
    root = metric is not None and not power and metric.p > 1
    # W1 counts as a root too: its gradient is then taken in units that keep it in range.
    root |= ground is not None and ground.p == 1
    propagate, checked = nan_policy == "propagate", read_options(options or {})
    chosen = chosen_penalty(mass, unmatched, unbalanced)
    penalty = None if chosen is None else read_penalty(*chosen)
    return Settings(metric, ground, marginals, root, reduction, propagate, checked, penalty)
