"""The interface of all demands on the marginals."""

from abc import ABC, abstractmethod
from typing import ClassVar

from ..._common.budget import Budget
from ..kernels.small import Shipment
from ..options import Request
from ..problem.base import Problem
from ..run import Run
from ..spans import Span
from ..starts.warm import Warm


class Marginals(ABC):
    #: A mass of 1 in a result stands for this much of the user's.
    unit: float = 1.0
    #: Whether each side's weights are scaled to a fixed total. If not, results are in the user's
    #: units, and a side may have no weight at all.
    scales_weights: ClassVar[bool] = True
    #: The separate nodes that hold what stays: one for each side, or one that takes any amount.
    dummies: ClassVar[int] = 0

    @abstractmethod
    def solve(self, problem: Problem, request: Request, budget: Budget, warm: Warm | None) -> Run:
        """Solve between the points of `problem`, under this demand."""

    @abstractmethod
    def shipment(self) -> Shipment | None:
        """Give the masses that the small-problem kernel is to move, or None if it cannot serve."""

    def of(self, at: Span) -> "Marginals":
        """Give the demand on one problem of the batch."""
        return self
