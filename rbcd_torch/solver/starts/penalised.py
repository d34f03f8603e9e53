"""The cold start under KL penalties: guess the marginals, and take a balanced start for those."""

import dataclasses

import numpy as np

from ..._common.arrays import Floats, Ints
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs, PricedCosts
from ..descent.basis import Basis
from ..descent.loop import descend
from ..descent.penalised import PenalisedBasis, in_units
from ..descent.plans import Masses
from ..descent.working_sets import NoDraws
from ..kernels.rebalance import KLPenalties
from ..options import DEFAULTS
from .coarse import coarsen, spread_coarse_plan
from .cold import cold_start

#: A coarse level's duals are only a guess for the next.
_ROUGHLY = dataclasses.replace(DEFAULTS, rtol=route.COARSE_GAP)


def masses_like(log_supply: Floats, log_demand: Floats) -> Masses:
    supply, demand = in_units(log_supply), in_units(log_demand)
    demand[demand.argmax()] += supply.sum() - demand.sum()
    return Masses(supply, demand, int(supply.sum()))


def fitted_start(basis: Basis, rule: KLPenalties, budget: Budget) -> PenalisedBasis:
    start = PenalisedBasis(basis.costs, rule, basis.relax().tree, basis.pool, budget)
    start.begun_by(basis.start)
    return start.balance()


def penalised_start(costs: PricedCosts, rule: KLPenalties, budget: Budget) -> PenalisedBasis:
    log_a, log_b = np.split(rule.log_weights, [costs.n])
    coarse = route.start(costs.n, costs.m, False, costs.clustered, costs.kind) == "coarse to fine"
    if not coarse or budget.expired():
        assert isinstance(costs, Costs)
        return fitted_start(
            cold_start(costs, _local_masses(costs, rule, budget), budget), rule, budget
        )
    a, b = np.exp(np.maximum(log_a, -600)), np.exp(np.maximum(log_b, -600))
    step = coarsen(costs, a, b)
    merged = np.append(np.add.reduceat(a, step.first_row), np.add.reduceat(b, step.first_col))
    solved = penalised_start(step.costs, rule._replace(log_weights=np.log(merged)), budget)
    descend(solved, NoDraws(), _ROUGHLY, budget)
    supply = _shared(solved.masses.supply, a, step.first_row)
    demand = _shared(solved.masses.demand, b, step.first_col)
    basis = spread_coarse_plan(
        costs, Masses(supply, demand, solved.masses.total), step, solved, budget
    )
    return fitted_start(basis.begun_by("coarse to fine"), rule, budget)


def _local_masses(costs: Costs, rule: KLPenalties, budget: Budget) -> Masses:
    """Give each point the mass that it would ship to its nearest neighbour, were they alone."""
    nobody, rate = np.zeros(max(costs.n, costs.m), np.uint32), 0.0
    if rule.row_rate and rule.col_rate:
        rate = 1 / (1 / rule.row_rate + 1 / rule.col_rate)
    to_cols = costs.row_minima(np.zeros(costs.m), nobody[: costs.m], budget)
    rows = np.arange(costs.n, dtype=np.uint32)
    to_rows = costs.c_transform(rows, np.zeros(costs.n), nobody[: costs.n], budget)
    levels = rule.log_weights - rate * np.append(to_cols, to_rows)
    return masses_like(levels[: costs.n], levels[costs.n :])


def _shared(totals: Ints, weights: Floats, first: Ints) -> Ints:
    """Share each group's units between its one or two members, by weight."""
    out = np.empty(len(weights), np.int64)
    out[first], pairs = totals, np.diff(first, append=len(weights)) == 2
    first, totals = first[pairs], totals[pairs]
    share = weights[first] / (weights[first] + weights[first + 1])
    out[first] = np.clip((totals * share).astype(np.int64), 1, totals - 1)
    out[first + 1] = totals - out[first]
    return out
