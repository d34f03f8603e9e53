"""Feasible plans in the solver's integer units: making, completing and measuring them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Ids, Ints, concatenated, copied, ends_of, take, where
from ..kernels import plans
from ..kernels.plans import Plan

#: A long plan is handled in parts of this many arcs, between which a deadline or Ctrl-C is seen.
_PART_ARCS = 16384


class Masses(NamedTuple):
    """The rows' supply and the columns' demand are positive integers. Each adds up to `total`."""

    supply: Ints
    demand: Ints
    total: int

    @property
    def is_assignment(self) -> bool:
        """Tell whether the sides are equally large, and all nodes have the same mass."""
        n = len(self.supply)
        if len(self.demand) != n:
            return False
        # The masses are all equal if none exceeds their mean.
        return bool(max(self.supply.max(), self.demand.max()) <= self.total // n)


def _empty_plan(size: int) -> Plan:
    return Plan(np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size, np.int64))


def staircase(supply: Ints, demand: Ints) -> Plan:
    """Make the plan of the north-west corner rule, which is optimal for sorted points on a line."""
    plan = _empty_plan(len(supply) + len(demand) - 1)
    plans.staircase(supply, demand, plan)
    return plan


def greedy_plan(row: Ids, col: Ids, masses: Masses, first_flow: Ints | None = None) -> Plan:
    """Fill the listed arcs in order, and ship the mass that remains by a staircase.

    With `first_flow`, an earlier pass gives each arc up to that much. Without it, each arc exhausts
    its row or its column, so the result is a forest.
    """
    supply = masses.supply.copy()
    demand = masses.demand.copy()
    plan = Plan(row, col, np.zeros(len(row), np.int64))
    if first_flow is not None:
        plans.fill(plan, first_flow, supply, demand)
    plans.fill(plan, np.full(len(row), masses.total, np.int64), supply, demand)
    open_rows = where(supply)
    open_cols = where(demand)
    if len(open_rows):
        rest = staircase(supply[open_rows], demand[open_cols])
        plan = concatenated([plan, Plan(open_rows[rest.row], open_cols[rest.col], rest.mass)])
    return take(plan, plan.mass > 0)


def refine_plan(coarse: Plan, first_row: Ints, first_col: Ints, supply: Ints, demand: Ints) -> Plan:
    """Share a plan between groups among their members, which have this `supply` and `demand`.

    A group is a run of members. `first_row` and `first_col` have the first member of each.
    """
    fine = _empty_plan(len(coarse.row) + len(supply) + len(demand))
    count = plans.refine(
        coarse, first_row.copy(), first_col.copy(), supply.copy(), demand.copy(), fine
    )
    return take(fine, slice(count))


def without_roundoff(plan: Plan, masses: Masses) -> Plan:
    """Drop the tiny flows that only make up for the rounding of weights to masses."""
    plan = copied(plan)
    count = plans.drop_roundoff(plan, masses.supply, masses.demand, masses.total)
    return take(plan, slice(count))


def marginals(plan: Plan, n: int, m: int) -> tuple[Ints, Ints]:
    """Give the mass that each row sends, and that each column receives."""
    sent = np.zeros(n, np.int64)
    received = np.zeros(m, np.int64)
    plans.add_marginals(plan, sent, received)
    return sent, received


def marginal_error(sent: Ints, received: Ints, masses: Masses) -> float:
    """Give ‖sent - supply‖ + ‖received - demand‖, as a share of the total mass."""
    errors = (sent - masses.supply, received - masses.demand)
    return sum(float(np.sqrt(np.square(error / masses.total).sum())) for error in errors)


def split_plan(plan: Plan) -> Iterator[Plan]:
    """Yield the plan's arcs in parts."""
    for first in range(0, len(plan.row), _PART_ARCS):
        yield take(plan, slice(first, first + _PART_ARCS))


def product_parts(masses: Masses) -> Iterator[Plan]:
    """Yield the product plan, `supply[i] * demand[j] / total`, a few rows at a time.

    The running sums of each row are rounded, rather than its flows, so that it adds up exactly.
    """
    m = len(masses.demand)
    running_shares = np.cumsum(masses.demand) / masses.total
    count = max(1, _PART_ARCS // m)
    for first in range(0, len(masses.supply), count):
        supply = masses.supply[first : first + count, None]
        running_sums = np.minimum((supply * running_shares).astype(np.int64), supply)
        running_sums[:, -1] = supply[:, 0]
        flow = np.diff(running_sums, prepend=0).ravel()
        keys = np.arange(first * m, first * m + len(flow), dtype=np.int64)
        yield Plan(*ends_of(keys, m), flow)
