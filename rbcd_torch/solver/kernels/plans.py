"""The record of a plan, and kernels that build and measure plans."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.arrays import Floats, Ids, Ints
from .jit import allocating_kernel, allocating_routine, kernel, routine, shared, signed, step
from .tolerances import ROUNDOFF_BITS_OF_END, ROUNDOFF_BITS_OF_TOTAL


class Plan(NamedTuple):
    """A transport plan is a list of arcs, with the mass on each.

    During a descent the mass is in whole units. In a result it is float64.
    """

    row: Ids
    col: Ids
    mass: NDArray[Any]


@shared
def empty_plan(size: int) -> Plan:
    """Allocate a plan in whole units."""
    return Plan(np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size, np.int64))


@shared
def first_arcs(plan: Plan, count: int) -> Plan:
    return Plan(plan.row[:count], plan.col[:count], plan.mass[:count])


@allocating_routine
def copy_of(values: NDArray[Any]) -> NDArray[Any]:
    """Do what `values.copy()` does, which takes far longer to compile."""
    copy = np.empty(len(values), values.dtype)
    for k in range(len(values)):
        copy[k] = values[k]
    return copy


@allocating_routine
def filled(count: int, value: Any) -> NDArray[Any]:
    """Do what `np.full` does, which takes far longer to compile."""
    values = np.empty(count, type(value))
    for k in range(count):
        values[k] = value
    return values


@allocating_routine
def all_ids(count: int) -> Ids:
    ids = np.empty(count, np.uint32)
    for k in range(count):
        ids[k] = k
    return ids


@step
def add_exactly(high: float, low: float, other: float, other_low: float) -> tuple[float, float]:
    """Add two numbers that are each a float and its residue (Knuth's two-sum)."""
    rough = high + other
    from_other = rough - high
    lost = (high - (rough - from_other)) + (other - from_other) + (low + other_low)
    result = rough + lost
    return result, lost - (result - rough)


@allocating_kernel
def staircase(supply: Ints, demand: Ints) -> Plan:
    """Make the n + m - 1 arcs of the north-west corner rule. Empty ones run down a column.

    That plan is optimal for sorted points on a line.
    """
    out = empty_plan(len(supply) + len(demand) - 1)
    i = j = 0
    supply_left = supply[0]
    demand_left = demand[0]
    for arc in range(len(out.row)):
        flow = min(supply_left, demand_left)
        out.row[arc] = i
        out.col[arc] = j
        out.mass[arc] = flow
        supply_left -= flow
        demand_left -= flow
        if supply_left == 0 and i + 1 < len(supply):
            i += 1
            supply_left = supply[i]
        elif j + 1 < len(demand):
            j += 1
            demand_left = demand[j]
    return out


@routine
def fill(row: Ids, col: Ids, first_flow: Ints, supply: Ints, demand: Ints, out: Plan) -> int:
    """Arc by arc, ship all that is left of `supply` and `demand`. Count the arcs that get flow.

    Unless `first_flow` is empty, an earlier pass gives each arc up to that much.
    """
    for arc in range(len(first_flow)):
        out.mass[arc] = min(first_flow[arc], supply[row[arc]], demand[col[arc]])
        supply[row[arc]] -= out.mass[arc]
        demand[col[arc]] -= out.mass[arc]
    count = 0
    for arc in range(len(row)):
        flow = min(supply[row[arc]], demand[col[arc]])
        supply[row[arc]] -= flow
        demand[col[arc]] -= flow
        out.row[count] = row[arc]
        out.col[count] = col[arc]
        out.mass[count] = flow + (out.mass[arc] if len(first_flow) else 0)
        count += out.mass[count] > 0
    return count


@allocating_kernel
def fill_and_complete(row: Ids, col: Ids, first_flow: Ints, supply: Ints, demand: Ints) -> Plan:
    """Fill the listed arcs as `fill` does, and ship the mass that remains by a staircase."""
    supply = copy_of(supply)
    demand = copy_of(demand)
    out = empty_plan(len(row) + len(supply) + len(demand))
    count = fill(row, col, first_flow, supply, demand, out)
    j = 0
    for i in range(len(supply)):
        while supply[i] > 0 and j < len(demand):
            flow = min(supply[i], demand[j])
            out.row[count] = i
            out.col[count] = j
            out.mass[count] = flow
            count += flow > 0
            supply[i] -= flow
            demand[j] -= flow
            j += demand[j] == 0
    return first_arcs(out, count)


@allocating_kernel
def refine_plan(coarse: Plan, first_row: Ints, first_col: Ints, supply: Ints, demand: Ints) -> Plan:
    """Share the flow between two groups among their members, in order. A forest stays a forest.

    Groups are runs of members, which have this `supply` and `demand`. `first_row` and `first_col`
    have the first member of each.
    """
    out = empty_plan(len(coarse.row) + len(supply) + len(demand))
    next_row = copy_of(first_row)
    next_col = copy_of(first_col)
    supply = copy_of(supply)
    demand = copy_of(demand)
    count = 0
    for arc in range(len(coarse.row)):
        left = coarse.mass[arc]
        while left > 0:
            i = next_row[coarse.row[arc]]
            j = next_col[coarse.col[arc]]
            flow = min(left, supply[i], demand[j])
            out.row[count] = i
            out.col[count] = j
            out.mass[count] = flow
            count += 1
            left -= flow
            supply[i] -= flow
            demand[j] -= flow
            next_row[coarse.row[arc]] += supply[i] == 0
            next_col[coarse.col[arc]] += demand[j] == 0
    return first_arcs(out, count)


@kernel
def weighted_sum(weights: Floats, values: Floats) -> float:
    """Take a dot product, accurately enough not to depend on the order of its terms."""
    result = residue = 0.0
    for k in range(len(weights)):
        result, residue = add_exactly(result, residue, weights[k] * values[k], 0.0)
    return result


@kernel
def value_and_gap(
    plan: Plan, cost: Floats, shares: Floats, u: Floats, v: Floats
) -> tuple[float, float]:
    """Measure any plan of mass 1 under any feasible duals. In `shares`, the rows come first."""
    value = weighted_sum(plan.mass, cost)
    dual_value = weighted_sum(shares[: len(u)], u) + weighted_sum(shares[len(u) :], v)
    reduced_cost = 0.0
    for arc in range(len(cost)):
        reduced_cost += plan.mass[arc] * (cost[arc] - v[plan.col[arc]] - u[plan.row[arc]])
    return value, max(value - dual_value, reduced_cost, 0.0)


@shared
def drop_roundoff(plan: Plan, supply: Ints, demand: Ints, total: int) -> Plan:
    """Leave out the flows that only make up for the rounding of the weights.

    Such a flow is tiny beside the total and beside both of its ends. On a pair that
    costs 1e30 it would otherwise decide the value.
    """
    out = empty_plan(len(plan.row))
    return first_arcs(out, _copy_true_flows(plan, supply, demand, total, out))


@kernel
def _copy_true_flows(plan: Plan, supply: Ints, demand: Ints, total: int, out: Plan) -> int:
    count = 0
    for arc in range(len(plan.row)):
        out.row[count] = plan.row[arc]
        out.col[count] = plan.col[arc]
        out.mass[count] = plan.mass[arc]
        lighter = min(supply[plan.row[arc]], demand[plan.col[arc]])
        noise = min(total >> ROUNDOFF_BITS_OF_TOTAL, lighter >> ROUNDOFF_BITS_OF_END)
        count += plan.mass[arc] > noise
    return count


@kernel
def add_marginals(plan: Plan, sent: Ints, received: Ints) -> None:
    """Add the plan's row sums to `sent`, and its column sums to `received`."""
    for arc in range(len(plan.row)):
        sent[signed(plan.row[arc])] += plan.mass[arc]
        received[signed(plan.col[arc])] += plan.mass[arc]
