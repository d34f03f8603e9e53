"""The interface of all demands on the marginals."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from ..._common.arrays import Floats
from ..._common.budget import Budget
from ..kernels.small import Shipment
from ..options import Request
from ..problem.base import Problem
from ..run import Run
from ..starts.warm import Warm


class Marginals(ABC):
    #: A mass of 1 in a result stands for this much of the user's.
    unit: float = 1.0

    @abstractmethod
    def solve(self, problem: Problem, request: Request, budget: Budget, warm: Warm | None) -> Run:
        """Solve between the points of `problem`, under this demand."""

    @abstractmethod
    def shipment(self) -> Shipment | None:
        """Give the masses that the small-problem kernel is to move, or None if it cannot serve."""

    def has_slack(self, weights: Floats, shipped: Floats) -> NDArray[np.bool_]:
        """Tell which points leave some of their weight with a dummy."""
        return np.zeros(len(weights), bool)
