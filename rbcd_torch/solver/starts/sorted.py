"""The monotone plan: optimal for sorted points on a line, and feasible for any others."""

import numpy as np

from ..._common.arrays import take
from ..._common.budget import Budget
from ..costs.base import PricedCosts
from ..costs.line import CircleCosts, LineCosts
from ..descent.basis import Basis
from ..descent.plans import Masses, staircase
from ..descent.spanning import tree_of
from ..kernels.line import Stretches, net_flows
from ..kernels.plans import Plan


def sorted_start(costs: PricedCosts, masses: Masses, budget: Budget) -> Basis:
    if isinstance(costs, CircleCosts):
        basis = _cut_circle(costs, masses, budget)
    else:
        plan = staircase(masses.supply, masses.demand)
        basis = Basis(costs, masses, tree_of(costs, plan), None, budget)
    if isinstance(costs, LineCosts) and costs.ground.p == 1:
        # W1 ties all pairs that move the same way, and along this plan's one long path the
        # roundings of the costs add up to more than a pair's slack.
        basis.rounding = 2.0**-36
    return basis


def _cut_circle(costs: CircleCosts, masses: Masses, budget: Budget) -> Basis:
    """For W1, no mass crosses the stretch whose net flow is the median by length. Cut it there.

    v rises at unit rate along the flow. The stretches without flow share what closes the loop.
    """
    n, m = costs.n, costs.m
    merged = Stretches(np.empty(n + m), np.empty(n + m, np.int64), np.empty(n + m, np.int64))
    net_flows(costs.x[:, 0], costs.y[:, 0], masses.supply, masses.demand, merged)
    seam = costs.ground.period[0] - (merged.start[-1] - merged.start[0])
    length = np.append(np.diff(merged.start), seam)
    order = np.argsort(merged.flow)
    passed = np.cumsum(length[order])
    cut = order[np.searchsorted(passed, passed[-1] / 2)]
    slope = np.sign(merged.flow - merged.flow[cut]).astype(np.float64)
    idle = slope == 0
    slope[idle] = np.clip(-(slope * length).sum() / max(length[idle].sum(), 1e-300), -1, 1)
    level = np.append(0, np.cumsum(slope * length)[:-1])
    v = level[np.diff(merged.rows, prepend=0) == 0] + 2 * np.ptp(level)  # So that all have slack.

    i, j = int(merged.rows[cut]), int(cut + 1 - merged.rows[cut])
    row, col, flow = staircase(np.roll(masses.supply, -i), np.roll(masses.demand, -j))
    plan = Plan((row + np.uint32(i)) % np.uint32(n), (col + np.uint32(j)) % np.uint32(m), flow)
    return Basis(costs, masses, tree_of(costs, take(plan, flow > 0), v), None, budget)
