"""The monotone plan: optimal for sorted points on a line, and feasible for any others."""

import numpy as np

from ..._common.arrays import take
from ..._common.budget import Budget
from ..costs.base import PricedCosts
from ..costs.line import CircleCosts, LineCosts
from ..descent.basis import Basis
from ..descent.plans import Masses
from ..descent.spanning import tree_of
from ..kernels.basis_tree import tree_arcs
from ..kernels.certificate import has_huge_costs
from ..kernels.line import Stretches, net_flows
from ..kernels.plans import Plan, staircase
from ..kernels.tolerances import LINE_GAP, TINY


def sorted_start(costs: PricedCosts, masses: Masses, budget: Budget) -> Basis:
    if isinstance(costs, CircleCosts):
        basis = _cut_circle(costs, masses, budget)
    else:
        plan = staircase(masses.supply, masses.demand)
        basis = Basis(costs, masses, tree_of(costs, plan), None, budget)
    # W1 ties all pairs that move the same way, and along this plan's one long path the roundings of
    # the costs add up to more than a pair's slack. Beside a far outlier's cost, the allowance for
    # that would hide wrong duals of the other points.
    is_w1 = isinstance(costs, LineCosts) and costs.ground.p == 1
    if is_w1 and not has_huge_costs(tree_arcs(basis.tree, 1)[1]):
        basis.rounding = LINE_GAP
    return basis


def _cut_circle(costs: CircleCosts, masses: Masses, budget: Budget) -> Basis:
    """Cut the circle where an optimal plan for W1 moves no mass across, and sort from there.

    The points of both sides divide the circle into stretches. The plan is fixed by the flow through
    each, which is the supply before it less the demand, less one constant for all. The cost is the
    sum of length times |flow|, so the best constant is the median by length. Its stretch is cut.
    """
    n = costs.n
    m = costs.m
    stretches = Stretches(np.empty(n + m), np.empty(n + m, np.int64), np.empty(n + m, np.int64))
    net_flows(costs.x[:, 0], costs.y[:, 0], masses.supply, masses.demand, stretches)
    last_length = costs.ground.period[0] - (stretches.start[-1] - stretches.start[0])
    length = np.append(np.diff(stretches.start), last_length)
    by_flow = np.argsort(stretches.flow)
    running_length = np.cumsum(length[by_flow])
    cut = by_flow[np.searchsorted(running_length, running_length[-1] / 2)]

    # The potential rises at unit rate along the flow. The stretches without flow all get the slope
    # that brings it back to its first value after a full turn.
    slope = np.sign(stretches.flow - stretches.flow[cut]).astype(np.float64)
    no_flow = slope == 0
    closing_slope = -(slope * length).sum() / max(length[no_flow].sum(), TINY)
    slope[no_flow] = np.clip(closing_slope, -1, 1)
    potential = np.append(0, np.cumsum(slope * length)[:-1])
    begins_at_col = np.diff(stretches.rows, prepend=0) == 0
    # A dual's slack is a share of its size, so all are moved away from zero.
    v = potential[begins_at_col] + 2 * np.ptp(potential)

    first_row = int(stretches.rows[cut])
    first_col = int(cut + 1 - stretches.rows[cut])
    supply = np.roll(masses.supply, -first_row)
    demand = np.roll(masses.demand, -first_col)
    row, col, flow = staircase(supply, demand)
    row = (row + np.uint32(first_row)) % np.uint32(n)
    col = (col + np.uint32(first_col)) % np.uint32(m)
    plan = take(Plan(row, col, flow), flow > 0)
    return Basis(costs, masses, tree_of(costs, plan, v), None, budget)
