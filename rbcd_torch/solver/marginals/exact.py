"""Balanced transport: every point ships exactly its weight."""

from dataclasses import dataclass

from ..._common.budget import Budget
from ..kernels.small import Shipment
from ..options import Request
from ..problem.base import Problem
from ..run import Run, run
from ..starts.warm import Warm
from .base import Marginals

_ALL = Shipment(1.0, 1.0, 1.0)


@dataclass(frozen=True)
class Exact(Marginals):
    """Each side's weights are scaled to the total `unit`."""

    unit: float = 1.0

    def solve(self, problem: Problem, request: Request, budget: Budget, warm: Warm | None) -> Run:
        return run(problem, request, budget, warm, self.unit)

    def shipment(self) -> Shipment:
        return _ALL
