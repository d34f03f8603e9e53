"""Feasible plans in the solver's integer units: making, completing and thinning them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Ids, Ints, concatenated, copied, ends_of, take, where
from ..kernels import plans
from ..kernels.plans import Plan


class Masses(NamedTuple):
    """The masses are positive integers, with the same total on both sides."""

    supply: Ints
    demand: Ints
    total: int

    @property
    def is_assignment(self) -> bool:
        n, m = len(self.supply), len(self.demand)
        # Masses that total the same are all equal if none exceeds the mean.
        return n == m and bool(max(self.supply.max(), self.demand.max()) <= self.total // n)


def _empty_plan(size: int) -> Plan:
    return Plan(np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size, np.int64))


def staircase(supply: Ints, demand: Ints) -> Plan:
    """Make the monotone plan, which is optimal for sorted points on a line."""
    plan = _empty_plan(len(supply) + len(demand) - 1)
    plans.staircase(supply, demand, plan)
    return plan


def greedy_plan(row: Ids, col: Ids, masses: Masses, most: Ints | None = None) -> Plan:
    """Fill the arcs in order, up to `most` first if that is given, and the rest by a staircase.

    Without `most` each arc exhausts one of its ends, so the result is a forest.
    """
    supply, demand = masses.supply.copy(), masses.demand.copy()
    plan = Plan(row, col, np.zeros(len(row), np.int64))
    if most is not None:
        plans.fill(plan, most, supply, demand)
    plans.fill(plan, np.full(len(row), masses.total), supply, demand)
    rows, cols = where(supply), where(demand)
    if len(rows):
        rest = staircase(supply[rows], demand[cols])
        plan = concatenated([plan, Plan(rows[rest.row], cols[rest.col], rest.mass)])
    return take(plan, plan.mass > 0)


def refine_plan(coarse: Plan, first_row: Ints, first_col: Ints, supply: Ints, demand: Ints) -> Plan:
    """Spread a plan between groups over their members, given the first member of each."""
    out = _empty_plan(len(coarse.row) + len(supply) + len(demand))
    work = (first_row.copy(), first_col.copy(), supply.copy(), demand.copy())
    return take(out, slice(plans.refine(coarse, *work, out)))


def without_roundoff(plan: Plan, masses: Masses) -> Plan:
    plan = copied(plan)
    return take(plan, slice(plans.drop_roundoff(plan, *masses)))


def marginals(plan: Plan, n: int, m: int) -> tuple[Ints, Ints]:
    sent, received = np.zeros(n, np.int64), np.zeros(m, np.int64)
    plans.add_marginals(plan, sent, received)
    return sent, received


def marginal_error(sent: Ints, received: Ints, masses: Masses) -> float:
    errors = (sent - masses.supply, received - masses.demand)
    return sum(float(np.sqrt(np.square(error / masses.total).sum())) for error in errors)


def split_plan(plan: Plan) -> Iterator[Plan]:
    return (take(plan, slice(at, at + 16384)) for at in range(0, len(plan.row), 16384))


def product_parts(masses: Masses) -> Iterator[Plan]:
    """Yield the product plan, a few rows at a time. Rounding running sums keeps the rows exact."""
    m = len(masses.demand)
    shares = np.cumsum(masses.demand) / masses.total
    count = max(1, 16384 // m)
    for first in range(0, len(masses.supply), count):
        supply = masses.supply[first : first + count, None]
        running = np.minimum((supply * shares).astype(np.int64), supply)
        running[:, -1] = supply[:, 0]
        flow = np.diff(running, prepend=0).ravel()
        yield Plan(*ends_of(np.arange(first * m, first * m + len(flow)), m), flow)
