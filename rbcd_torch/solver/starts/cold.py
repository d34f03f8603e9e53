"""Cold starts. The paper allows any feasible plan; a good one leaves the descent little to do."""

from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs, PricedCosts
from ..costs.dummies import DummyCosts
from ..descent.basis import Basis
from ..descent.plans import Masses
from .coarse import coarse_to_fine
from .greedy import greedy_start, partial_start
from .matched import match, matched_start
from .sorted import sorted_start


def choose_start(costs: PricedCosts, masses: Masses) -> route.StartName:
    assignment = masses.is_assignment and not any(costs.dummies)
    return route.start(costs.n, costs.m, assignment, costs.clustered, costs.kind)


def cold_start(costs: PricedCosts, masses: Masses, budget: Budget, monotone: bool = False) -> Basis:
    start = "sorted" if monotone or budget.expired() else choose_start(costs, masses)
    if start == "sorted":
        basis = sorted_start(costs, masses, budget)
    elif start == "coarse to fine":
        basis = coarse_to_fine(costs, masses, budget, cold_start)
    elif isinstance(costs, DummyCosts):
        basis = partial_start(costs, masses, budget)
    else:
        assert isinstance(costs, Costs)
        if start == "greedy":
            basis = greedy_start(costs, masses, budget)
        else:
            basis = matched_start(costs, masses, *match(costs, budget), budget)
    return basis.name_start(start)
