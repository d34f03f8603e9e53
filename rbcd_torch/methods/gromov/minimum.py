"""What both descents share: where one starts, what it ends with, and its tolerances."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, sums_by
from ...solver.kernels.plans import Plan

#: A step is taken only if it gains more than this share of the objective.
LEAST_GAIN = 1e-9
#: Ties in the gradient can hold a plan at a saddle. So each step's costs are tilted in a fixed
#: random direction, by this share of the objective. Steps are judged without the tilt.
TILT = 1e-9
#: E is fastest to compute as Σ A² + Σ B² - 2 Σ A B, which rounds by about 1e-16 of the first two
#: sums. A result below this share of them is *cancelled*: it has under eleven good digits, and is
#: computed again from differences.
CANCELLED = 1e-5
#: A plan has given weights as its marginals if they agree to this share.
_MARGINAL_TIE = 1e-12


class StartPlan(NamedTuple):
    """A plan that takes the place of the first start: `init`, or the last call's minimum."""

    plan: Plan
    shape: tuple[int, int]
    #: The plan is used only if its objective is below the product plan's by this share of that.
    least_lead: float = -math.inf
    #: The transport solver's own warm starts, from the step that found the plan.
    solver_starts: Any = None

    @property
    def is_init(self) -> bool:
        """Tell whether the plan is used whatever its objective, as `init` is."""
        return self.least_lead == -math.inf

    def is_usable(self, value: float, product_value: float) -> bool:
        return self.is_init or product_value - value >= self.least_lead * abs(product_value)

    def has_marginals(self, a: Floats, b: Floats) -> bool:
        row, col, mass = self.plan
        sent = sums_by(row, mass, len(a))
        received = sums_by(col, mass, len(b))
        return are_equal_weights(sent, a) and are_equal_weights(received, b)


class Minimum(NamedTuple):
    """The end of one problem's descent."""

    plan: Plan
    value: float
    #: The duals of the last step, which are the derivatives of the value in the two sides' weights.
    #: They are zero if they were not asked for.
    u: Floats
    v: Floats
    #: This is false if `max_iter` ended the descent.
    is_settled: bool
    #: Whether E is cancelled at the plan, so that its derivatives also need differences.
    is_cancelled: bool
    #: The objective of the product plan a bᵀ.
    product_value: float
    solver_starts: Any
    #: Whether the problem's first start was the last call's plan.
    started_warm: bool = False

    def as_start(self) -> StartPlan:
        """Give the next call's start. It must keep half of its lead, as it will not on new data."""
        lead = 0.0
        if self.product_value:
            lead = (self.product_value - self.value) / abs(self.product_value)
        return StartPlan(self.plan, (len(self.u), len(self.v)), lead / 2, self.solver_starts)


def are_equal_weights(first: Floats, second: Floats) -> bool:
    return bool((np.abs(first - second) <= _MARGINAL_TIE * second).all())


def is_product_value(value: Any, product_value: Any) -> Any:
    """Tell whether a plan has the objective of the product plan, which can be a saddle."""
    return abs(value - product_value) <= LEAST_GAIN * abs(product_value)


def refuse_overflow(sum_of_squares: Any) -> None:
    if not np.isfinite(sum_of_squares).all():
        raise ValueError("the squared distances overflow float64: rescale the input")


@lru_cache(64)
def fixed_normals(count: int, seed: int) -> Floats:
    """Give normal draws, which the caller must not change.

    A longer list begins with the shorter one, so padding does not change a problem's draws.
    """
    return np.random.default_rng(seed).normal(size=count)
