"""Feasible plans in the solver's integer units: making, completing and measuring them."""

from collections.abc import Iterator

import numpy as np

from ..._common.arrays import Ids, Ints, ends_of, take
from .. import route
from ..kernels import plans
from ..kernels.masses import survey
from ..kernels.plans import Plan

#: A long plan is handled in parts of this many arcs, between which a deadline or Ctrl-C is seen.
_PART_ARCS = 16384
_NO_FLOW = np.empty(0, np.int64)


class Masses:
    """The rows' supply and the columns' demand are positive integers. Each adds up to `total`."""

    def __init__(self, supply: Ints, demand: Ints, total: int) -> None:
        self.supply = supply
        self.demand = demand
        self.total = total
        light = route.light_mass(total, len(supply))
        least, largest, self.light_columns = survey(supply, demand, light)
        #: Whether the sides are equally large, and all nodes have the same mass.
        self.is_assignment = least == largest


def greedy_plan(row: Ids, col: Ids, masses: Masses, first_flow: Ints = _NO_FLOW) -> Plan:
    """Fill the listed arcs in order, and ship the mass that remains by a staircase.

    With `first_flow`, an earlier pass gives each arc up to that much. Without it, each arc exhausts
    its row or its column, so the result is a forest.
    """
    return plans.fill_and_complete(row, col, first_flow, masses.supply, masses.demand)


def without_roundoff(plan: Plan, masses: Masses) -> Plan:
    """Drop the tiny flows that only make up for the rounding of weights to masses."""
    return plans.drop_roundoff(plan, masses.supply, masses.demand, masses.total)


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
