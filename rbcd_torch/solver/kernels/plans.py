"""The record of a plan, and kernels that build and measure plans."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, signed, step
from .tolerances import ROUNDOFF_BITS_OF_END, ROUNDOFF_BITS_OF_TOTAL


class Plan(NamedTuple):
    """A transport plan is a list of arcs, with the mass on each.

    During a descent the mass is in whole units. In a result it is float64.
    """

    row: Ids
    col: Ids
    mass: NDArray[Any]


@step
def add_exactly(high: float, low: float, other: float, other_low: float) -> tuple[float, float]:
    """Add two numbers that are each a float and its residue (Knuth's two-sum)."""
    rough = high + other
    from_other = rough - high
    lost = (high - (rough - from_other)) + (other - from_other) + (low + other_low)
    result = rough + lost
    return result, lost - (result - rough)


@kernel
def staircase(supply: Ints, demand: Ints, out: Plan) -> None:
    """Write the n + m - 1 arcs of the north-west corner rule. Empty ones run down a column."""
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


@kernel
def fill(plan: Plan, most: Ints, supply: Ints, demand: Ints) -> None:
    """Arc by arc, add as much flow as `most` and what is left of `supply` and `demand` allow."""
    for arc in range(len(plan.row)):
        i = plan.row[arc]
        j = plan.col[arc]
        flow = min(most[arc], supply[i], demand[j])
        plan.mass[arc] += flow
        supply[i] -= flow
        demand[j] -= flow


@kernel
def refine(
    coarse: Plan, next_row: Ints, next_col: Ints, supply: Ints, demand: Ints, out: Plan
) -> int:
    """Share the flow between two groups among their members, in order. A forest stays a forest.

    Groups are runs of members; `next_row` and `next_col` start at the first of each. All four
    vectors are used up. Returns the number of arcs.
    """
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
    return count


@kernel
def cost_and_gap(plan: Plan, total: int, cost: Floats, u: Floats, v: Floats) -> tuple[float, float]:
    """Give a plan's cost per unit of mass, and its excess over the dual value of `u` and `v`."""
    value = residue = gap = 0.0
    for arc in range(len(plan.row)):
        share = plan.mass[arc] / total
        value, residue = add_exactly(value, residue, share * cost[arc], 0.0)
        gap += share * (cost[arc] - v[plan.col[arc]] - u[plan.row[arc]])
    return value, max(gap, 0.0)


@kernel
def weighted_sum(weights: Floats, values: Floats) -> float:
    """Take a dot product, accurately enough not to depend on the order of its terms."""
    result = residue = 0.0
    for k in range(len(weights)):
        result, residue = add_exactly(result, residue, weights[k] * values[k], 0.0)
    return result


@kernel
def drop_roundoff(plan: Plan, supply: Ints, demand: Ints, total: int) -> int:
    """Remove the flows that only make up for the rounding of the weights. Returns the rest's count.

    Such a flow is tiny beside the total and beside both of its ends. On a pair that
    costs 1e30 it would otherwise decide the value.
    """
    count = 0
    for arc in range(len(plan.row)):
        i = plan.row[arc]
        j = plan.col[arc]
        flow = plan.mass[arc]
        lighter = min(supply[i], demand[j])
        if flow > min(total >> ROUNDOFF_BITS_OF_TOTAL, lighter >> ROUNDOFF_BITS_OF_END):
            plan.row[count] = i
            plan.col[count] = j
            plan.mass[count] = flow
            count += 1
    return count


@kernel
def add_marginals(plan: Plan, sent: Ints, received: Ints) -> None:
    """Add the plan's row sums to `sent`, and its column sums to `received`."""
    for arc in range(len(plan.row)):
        sent[signed(plan.row[arc])] += plan.mass[arc]
        received[signed(plan.col[arc])] += plan.mass[arc]
