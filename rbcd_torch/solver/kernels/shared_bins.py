"""W1 between two histograms on the same bins of a line, where no plan is asked for.

The mass that must cross from bin k to the next is F[k], the sum of a - b up to k. So W1 is the sum
of |F| times the distance between the bins. The duals are one function f, with u = f and v = -f,
which falls at unit rate along the flow. This takes a quarter of the time of `monotone.py`'s merge.

As there, F is summed from both ends towards the heaviest bin, and f outwards from it.

Round a circle, F is fixed only up to a constant, and the best one is its median by length. The
circle is cut where F has that value.
"""

import numpy as np

from ..._common.arrays import Floats, Ids
from .bucket_sort import Keyed
from .jit import routine, signed, step
from .lanes import sign
from .tolerances import EQUAL_TOTALS, MISSED_WEIGHT


@step
def _solve_half(
    bins: Keyed,
    a: Floats,
    b: Floats,
    factors: tuple[float, float, float],
    end: int,
    top: int,
    f: Floats,
) -> float:
    """Give the cost of the flow between the bins `end` and `top`, and write their f.

    The cost is NaN if a bin has no mass and none passes, since its duals are then not f and -f.
    """
    a_factor, b_factor, total = factors
    way = 1 if top > end else -1
    flow = cost = 0.0
    for k in range(end, top, way):
        supply = a[bins.ids[k]] * a_factor
        demand = b[bins.ids[k]] * b_factor
        flow += supply - demand
        if abs(flow) <= min(EQUAL_TOTALS * total, MISSED_WEIGHT * max(supply, demand)):
            flow = 0.0 if supply or demand else np.nan
        distance = abs(bins.keys[k + way] - bins.keys[k])
        cost += abs(flow) * distance
        f[k] = sign(flow) * distance
    for k in range(top - way, end - way, -way):
        f[k] += f[k + way]
    return cost


@routine
def solve_shared_bins(
    bins: Keyed, a: Floats, b: Floats, factors: tuple[float, float, float], f: Floats
) -> float:
    """Give W1, or NaN if the merge must solve it. `f` gets the dual of each of the sorted `bins`.

    `factors` has those that scale a and b to one total, and that total.
    """
    heaviest = 0
    largest = 0.0
    for k in range(len(bins.keys)):
        weight = a[bins.ids[k]]
        heaviest = k if weight > largest else heaviest
        largest = max(weight, largest)
    f[heaviest] = 0.0
    below = _solve_half(bins, a, b, factors, 0, heaviest, f)
    above = _solve_half(bins, a, b, factors, len(bins.keys) - 1, heaviest, f)
    return (below + above) / factors[2]


@routine
def write_flows(
    bins: Keyed, a: Floats, b: Floats, factors: tuple[float, float, float], flows: Keyed
) -> None:
    """Write F after each of the sorted `bins`, with the bin's place."""
    flow = 0.0
    for k in range(len(bins.keys)):
        flow += a[bins.ids[k]] * factors[0] - b[bins.ids[k]] * factors[1]
        flows.keys[k] = flow
        flows.ids[k] = k


@routine
def median_cut(keys: Floats, by_flow: Ids, period: float) -> int:
    """Give the place of the first bin after the cut, given the places in the order of their F."""
    length = 0.0
    following = 0
    for k in by_flow:
        following = signed(k) + 1 if k + 1 < len(keys) else 0
        length += keys[following] - keys[k] + (0.0 if following else period)
        if 2 * length >= period:
            break
    return following
