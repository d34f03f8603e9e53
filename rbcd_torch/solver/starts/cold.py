"""Cold starts. The paper allows any feasible plan; a good one leaves the descent little to do."""

from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs
from ..descent.basis import Basis
from ..descent.plans import Masses
from .coarse import coarse_to_fine
from .greedy import greedy_start
from .matched import match, matched_start
from .sorted import sorted_start


def cold_start(costs: Costs, masses: Masses, budget: Budget, monotone: bool = False) -> Basis:
    start = route.start(costs.n, costs.m, masses.is_assignment, costs.clustered, costs.kind)
    if monotone or budget.expired():
        start = "sorted"
    if start == "sorted":
        basis = sorted_start(costs, masses, budget)
    elif start == "greedy":
        basis = greedy_start(costs, masses, budget)
    elif start == "coarse to fine":
        basis = coarse_to_fine(costs, masses, budget, cold_start)
    else:
        basis = matched_start(costs, masses, *match(costs, budget), budget)
    return basis.begun_by(start)
