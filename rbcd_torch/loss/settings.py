"""What a loss asks of every problem, checked once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._common import checks
from .._common.arrays import Floats
from ..solver.batch_result import BatchResult
from ..solver.ground.base import GroundCost
from ..solver.ground.named import FunctionMetric, Metric
from ..solver.marginals.base import EXACT, Marginals
from ..solver.marginals.partial import Partial
from ..solver.request import Options, read_options
from .reading.penalties import PenaltyArgument, choose_penalty
from .transforms import arrays_of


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
    #: If there is one, `with_node_penalties` makes the marginals from it in each call.
    penalty: PenaltyArgument | None = None
    #: Whether a problem in which a side has no mass gets the loss 0, and not an error.
    skips_empty: bool = False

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

    def with_penalty(self, penalty: PenaltyArgument | None) -> "Settings":
        if penalty is not None and self.skips_empty:
            raise ValueError(
                f"skip_empty=True does not go with {penalty.kind.name}, under which an item "
                "without mass has a loss of its own: its other side's penalties. Leave one out."
            )
        return self._replace(penalty=penalty)

    def with_node_penalties(self, penalties: Tensor | None) -> "Settings":
        """Give the settings of a batch whose points have these penalties."""
        if self.penalty is None:
            return self
        return self._replace(marginals=self.penalty.kind(arrays_of(penalties)[0]))

    def in_dimension(self, d: int) -> "Settings":
        """Fit the ground cost to points of `d` axes. Only a line and a torus need that."""
        if not isinstance(self.metric, Metric) or not (d == 1 or self.metric.ground.is_periodic):
            return self
        return self._replace(ground=self.metric.ground_in(d))

    def losses(self, result: BatchResult) -> Floats:
        """Give each problem's loss."""
        if not self.root:
            return result.values(self.p)
        distances = result.distances(self.p)
        degree = self.degree
        return distances if degree == 1 else distances**degree

    def cost_units(self, result: BatchResult) -> Floats:
        """Give each problem a length in whose p-th power its cost is differentiated.

        A root is taken in units of itself, in which no power of a distance leaves float64's range.
        """
        distances = result.distances(self.p) if self.root else np.ones(result.spans.size)
        return np.where(distances == 0, 1.0, distances)


def read_settings(
    metric: Metric | FunctionMetric | None,
    *,
    power: Any,
    reduction: str,
    nan_policy: str = "raise",
    mass: Any = None,
    unmatched: Any = None,
    unbalanced: Any = None,
    skip_empty: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Settings:
    checks.check_choice("reduction", reduction, ("mean", "sum", "none"))
    checks.check_choice("nan_policy", nan_policy, ("raise", "propagate"))
    share = checks.check_share(mass)
    marginals = EXACT if share is None or share == 1 else Partial((1.0, 1.0), share)
    ground = metric.ground if isinstance(metric, Metric) else None
    root = metric is not None and not power and metric.p > 1
    # W1 counts as a root too: its gradient is then taken in units that keep it in range.
    root |= ground is not None and ground.p == 1
    propagate = nan_policy == "propagate"
    solver_options = read_options(options or {})
    penalty = choose_penalty(mass, unmatched, unbalanced)
    skips_empty = checks.check_flag("skip_empty", skip_empty)
    settings = Settings(
        metric, ground, marginals, root, reduction, propagate, solver_options, None, skips_empty
    )
    return settings if penalty is None else settings.with_penalty(penalty)
