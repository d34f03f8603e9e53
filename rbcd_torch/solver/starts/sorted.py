"""The monotone plan: optimal for sorted points on a line, and feasible for any others."""

from ..._common.budget import Budget
from ..costs.base import Costs
from ..descent.basis import Basis, plant
from ..descent.plans import Masses, staircase


def sorted_start(costs: Costs, masses: Masses, budget: Budget) -> Basis:
    return Basis(costs, masses, plant(costs, staircase(masses.supply, masses.demand)), None, budget)
