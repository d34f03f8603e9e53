"""A whole batch of balanced problems on a line or a circle, in one call.

A convex cost between two sorted sides is a Monge matrix: `C[i, j] + C[k, l] <= C[i, l] + C[k, j]`
for i < k and j < l. So the *monotone* plan, which serves the columns in order, is optimal, and
duals that are tight along its staircase are feasible on all pairs. No pair has to be priced.

The plan is built from both ends of the line, and the two halves meet in a heavy arc. That arc takes
the rounding of the totals, so light points ship their own weights. The duals are then summed
outwards from it, so that a far outlier cannot blur them. Each loses a bound on its rounding.

A circle is cut where `circle.py` says, and unrolled. Its plan is optimal if the duals can be chosen
to come back to their first value after a full turn.

Like `small.py`, this raises no error. It leaves bad input and extreme scales to the driver.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids
from .bucket_sort import BUCKETS_PER_KEY, Keyed, bucket_sort
from .circle import closing_share, find_cut, shortest, unroll
from .jit import allocating_kernel, allocating_routine, routine, signed, step
from .lanes import broadcast, exponent, two_to, where_below
from .line import accumulate, changes_of_v, move_cost
from .plans import Plan
from .shared_bins import median_cut, solve_shared_bins, write_flows
from .small import LEAST_VALUE, SORTED, Numbers, Problems
from .small_input import LARGEST
from .tolerances import (
    BOUND_MARGIN,
    EPSILON,
    EQUAL_TOTALS,
    MARGINAL_ERROR,
    MISSED_WEIGHT,
    PROVED_GAP,
)


class LineMethod(NamedTuple):
    #: The cost is `|x - y| ** p`.
    p: float
    #: Whether p is 1, no plan is asked for, and both sides of each problem weigh the same points.
    shares_bins: bool
    #: A problem whose gap is over this share of its value is left unsolved.
    most_gap: float


class SortedSide(NamedTuple):
    """One side of a problem. Each array may be longer than what it holds."""

    #: The coordinates and the numbers of the points below `LARGEST` in size, in ascending order.
    moderate: Keyed
    #: The same for the live points alone. The other fields follow this order.
    live: Keyed
    mass: Floats
    dual: Floats
    #: A bound on the rounding of each dual.
    error: Floats
    #: The lowest and the highest point of the other side that each point ships to.
    first_partner: Ids
    last_partner: Ids


@allocating_routine
def _empty_side(size: int) -> SortedSide:
    reals = np.empty((5, size))
    ids = np.empty((4, size), np.uint32)
    moderate = Keyed(reals[0], ids[0])
    live = Keyed(reals[1], ids[1])
    return SortedSide(moderate, live, reals[2], reals[3], reals[4], ids[2], ids[3])


@routine
def _sort_moderate(side: SortedSide, points: Floats, buckets: Ids) -> int:
    """Fill `side.moderate` from the points of moderate size, and count those."""
    count = 0
    for k in range(len(points)):
        side.moderate.keys[count] = points[k]
        side.moderate.ids[count] = k
        count += abs(points[k]) < LARGEST
    items = Keyed(side.moderate.keys[:count], side.moderate.ids[:count])
    # These two fields are not filled yet, and so serve as work space.
    bucket_sort(items, side.live, buckets, side.first_partner)
    return count


@routine
def _total_weight(weights: Floats, size: int) -> tuple[float, int]:
    """Give the sum of a side's weights, or NaN if one is negative, and how many are positive."""
    if not len(weights):
        return float(size), size
    total = residue = least = 0.0
    positive = 0
    for weight in weights:
        total, residue = accumulate(total, residue, weight)
        least = min(least, weight)
        positive += weight > 0
    return total + residue if least >= 0 else np.nan, positive


@routine
def _select_live(
    side: SortedSide, moderate: int, weights: Floats, factor: float
) -> tuple[int, int, int]:
    """Give the moderate points their weights times `factor` as masses, and keep those with some.

    Returns their number, the heaviest, and how many of the moderate points have weight.
    """
    count = heaviest = positive = 0
    largest = 0.0
    for place in range(moderate):
        weight = weights[side.moderate.ids[place]] if len(weights) else 1.0
        side.live.keys[count] = side.moderate.keys[place]
        side.live.ids[count] = side.moderate.ids[place]
        side.mass[count] = weight * factor
        if weight > largest:
            largest = weight
            heaviest = count
        positive += weight > 0
        count += weight * factor > 0
    return count, heaviest, positive


@routine
def _merge_towards(
    a: Floats,
    b: Floats,
    i: int,
    j: int,
    last_row: int,
    way: int,
    noise: float,
    plan: Plan,
    arc: int,
) -> tuple[int, float, int]:
    """Ship in order from row i and column j on, until `last_row` is next. `way` is 1 or -1.

    The arcs go to `plan` from `arc` on, in the same direction. A leftover of up to `noise` may be
    rounding, and gets no arc. Returns the next column, what that still needs, and the next arc.
    """
    supply = a[i]
    demand = b[j]
    while i != last_row:
        plan.row[arc] = i
        plan.col[arc] = j
        plan.mass[arc] = min(supply, demand)
        arc += way
        excess = supply - demand
        tie = min(noise, MISSED_WEIGHT * min(a[i], b[j]))
        # No branch could be predicted here. A column whose turn has not come may not exist.
        next_col = min(max(j + way, 0), len(b) - 1)
        supply = where_below(tie, excess, excess, a[i + way])
        demand = where_below(tie, -excess, -excess, b[next_col])
        i += way * signed(excess - tie <= 0)
        j += way * signed(excess + tie >= 0)
    return j, demand, arc


@routine
def _monotone_plan(a: Floats, b: Floats, row: int, total: float, plan: Plan) -> tuple[int, int]:
    """Write the plan between the masses a and b. `row` is the heaviest of a.

    The arcs ascend. Returns their number, and the arc in which the halves meet.
    The number is 0 if the rounding is too much for that arc's row.
    """
    noise = EQUAL_TOTALS * total
    end = len(plan.row)
    low, low_demand, count = _merge_towards(a, b, 0, 0, row, 1, noise, plan, 0)
    high, high_demand, free = _merge_towards(
        a, b, len(a) - 1, len(b) - 1, row, -1, noise, plan, end - 1
    )
    meeting = count
    shipped = 0.0
    for j in range(low, high + 1):
        flow = low_demand if j == low else b[j]
        if j == high:  # The lower half may have served a part of this column too.
            flow = high_demand - (b[j] - flow)
        plan.row[count] = row
        plan.col[count] = j
        plan.mass[count] = flow
        shipped += flow
        meeting = count if flow > plan.mass[meeting] else meeting
        count += 1
    for arc in range(free + 1, end):
        plan.row[count] = plan.row[arc]
        plan.col[count] = plan.col[arc]
        plan.mass[count] = plan.mass[arc]
        count += 1
    meets_weight = abs(shipped - a[row]) <= MARGINAL_ERROR * a[row]
    return count if meets_weight else 0, meeting


@routine
def _sum_duals(
    rows: SortedSide, cols: SortedSide, p: float, plan: Plan, share: float, first: int, stop: int
) -> None:
    """Give duals to the ends of the arcs from `first` towards `stop`. The first has v = 0.

    Where v has a range of changes, it takes this `share` of it. With NaN it takes the least change,
    which keeps the duals small.
    """
    way = 1 if stop > first else -1
    share = share if way > 0 else 1 - share
    i = plan.row[first]
    j = plan.col[first]
    v = residue = error = cost = 0.0
    for arc in range(first, stop, way):
        old_i = i
        old_x = rows.live.keys[i]
        old_y = cols.live.keys[j]
        i = plan.row[arc]
        j = plan.col[arc]
        x = rows.live.keys[i]
        y = cols.live.keys[j]
        low, high = changes_of_v(old_x, old_y, x, y, p)
        change = low + share * (high - low) if share >= 0 else min(max(0.0, low), high)
        old_cost = cost
        cost = move_cost(x - y, p)
        # A change is exact to its own size, unless its row lies between the two columns.
        is_between = min((x - old_y) * (x - y), (old_x - old_y) * (old_x - y)) < 0
        error += BOUND_MARGIN * p * (abs(change) + (cost + old_cost) * is_between)
        v, residue = accumulate(v, residue, change)
        cols.dual[j] = v + residue
        cols.error[j] = error
        # A row keeps the dual of its first arc, since a later one may lead to a far outlier.
        if i != old_i or arc == first:
            rows.dual[i] = cost - (v + residue)
            rows.error[i] = error + BOUND_MARGIN * p * cost


@routine
def _write_duals(
    side: SortedSide,
    moderate: int,
    live: int,
    other: SortedSide,
    p: float,
    period: float | None,
    own: Ids,
    partner: Ids,
    out: Floats,
) -> bool:
    """Write the dual of each point of a side, given the arcs' ends on it and on the `other`.

    A point without mass gets the largest dual that the other side allows. Its best partner is one
    of those of its two live neighbours. Returns False if such a dual is too large.
    """
    for rank in range(live):
        out[side.live.ids[rank]] = side.dual[rank] - side.error[rank]
    if live == moderate:
        return True
    for arc in range(len(own)):
        side.last_partner[own[arc]] = partner[arc]
        side.first_partner[own[len(own) - 1 - arc]] = partner[len(own) - 1 - arc]
    rank = 0  # The number of live points so far.
    is_moderate = True
    for place in range(moderate):
        if rank < live and side.live.ids[rank] == side.moderate.ids[place]:
            rank += 1
            continue
        below = side.last_partner[rank - 1] if rank else side.first_partner[0]
        above = side.first_partner[rank if rank < live else 0]
        dual = np.inf
        for k in (below, above):
            cost = move_cost(shortest(side.moderate.keys[place] - other.live.keys[k], period), p)
            dual = min(dual, cost * (1 - BOUND_MARGIN * p) - other.dual[k] - other.error[k])
        out[side.moderate.ids[place]] = dual
        is_moderate &= dual < LARGEST
    return is_moderate


@step
def _margin(side: SortedSide, live: int) -> float:
    """Give what the dual value loses by the errors that are taken off one side's duals."""
    lost = 0.0
    for rank in range(live):
        lost += side.mass[rank] * side.error[rank]
    return lost


@step
def _power_of_two_below(number: float) -> float:
    return two_to(exponent(broadcast(number)))[0]


@allocating_kernel
def solve_lines(
    problems: Problems,
    method: LineMethod,
    period: float | None,
    out: Numbers,
    ends: Ids,
    masses: Floats,
) -> int:
    """Solve the problems, and count their arcs, as `small.solve_small` does. x and y are flat.

    A circle has a `period`, and its points lie within half of that from zero.
    """
    x, y, a, b, spans, first, stop = problems
    p, shares_bins, most_gap = method
    size = 0
    for k in range(first, stop):
        _, _, _, _, n, m, _, _ = spans[k]
        size = max(size, n + 2, m + 2)  # The sort needs two more places.
    rows = sorted_rows = _empty_side(size)
    cols = sorted_cols = _empty_side(size)
    if period is not None:  # These two are then the unrolled sides.
        rows = _empty_side(size)
        cols = _empty_side(size)
    buckets = np.empty(BUCKETS_PER_KEY * size, np.uint32)
    arc_ends = np.empty((2, 2 * size), np.uint32)
    space = Plan(arc_ends[0], arc_ends[1], np.empty(2 * size))
    sorted_x = sorted_y = (-1, 0)  # The place and the size of the cloud that was sorted last.
    n_moderate = m_moderate = count = 0
    for k in range(first, stop):
        x_first, y_first, a_first, b_first, n, m, u_first, v_first = spans[k]
        row_weights = a[a_first : a_first + n]
        col_weights = b[b_first : b_first + m]
        a_total, weighted_rows = _total_weight(row_weights, n)
        b_total, weighted_cols = _total_weight(col_weights, m)
        if not (1 / LARGEST < a_total < LARGEST and 1 / LARGEST < b_total < LARGEST):
            continue

        # Sort. Problems that share a cloud follow one another.
        if sorted_x != (x_first, n):
            sorted_x = x_first, n
            n_moderate = _sort_moderate(sorted_rows, x[x_first : x_first + n], buckets)
        if sorted_y != (y_first, m):
            sorted_y = y_first, m
            m_moderate = _sort_moderate(sorted_cols, y[y_first : y_first + m], buckets)

        # Each side's weights are multiplied by the other's total, so whole numbers stay exact.
        unit = _power_of_two_below(a_total) * _power_of_two_below(b_total)
        total = a_total * b_total / unit
        if shares_bins and n_moderate == n:
            bins = Keyed(sorted_rows.moderate.keys[:n], sorted_rows.moderate.ids[:n])
            factors = b_total / unit, a_total / unit, total
            if period is not None:  # `cols` is only work space here.
                flows = Keyed(cols.moderate.keys[:n], cols.moderate.ids[:n])
                write_flows(bins, row_weights, col_weights, factors, flows)
                bucket_sort(flows, cols.live, buckets, cols.first_partner)
                first_bin = signed(bins.ids[median_cut(bins.keys, flows.ids, period)])
                unroll(bins, n, first_bin, 0.0, period, rows.moderate)
                bins = Keyed(rows.moderate.keys[:n], rows.moderate.ids[:n])
            value = solve_shared_bins(bins, row_weights, col_weights, factors, rows.dual)
            if period is not None:  # Across the cut, f may not change faster than elsewhere.
                across = period - (bins.keys[n - 1] - bins.keys[0])
                rounding = BOUND_MARGIN * period
                closes = abs(rows.dual[n - 1] - rows.dual[0]) <= across + rounding
                value = value if closes and rounding <= PROVED_GAP * value else np.nan
            if value > LEAST_VALUE:
                for rank in range(n if len(out.duals) else 0):
                    out.duals[u_first + bins.ids[rank]] = rows.dual[rank]
                    out.duals[v_first + bins.ids[rank]] = -rows.dual[rank]
                out.starts[k] = SORTED
                out.values[k] = value
                out.gaps[k] = 0.0
                continue
        a_factor = b_total / unit
        b_factor = a_total / unit
        n_live, heaviest, n_found = _select_live(sorted_rows, n_moderate, row_weights, a_factor)
        m_live, _, m_found = _select_live(sorted_cols, m_moderate, col_weights, b_factor)
        has_bad_point = n_found < weighted_rows or m_found < weighted_cols  # It is NaN or huge.
        if has_bad_point:
            continue
        if period is not None:
            cut = find_cut(
                sorted_rows.live.keys[:n_live], sorted_rows.mass[:n_live],
                sorted_cols.live.keys[:m_live], sorted_cols.mass[:m_live], p, period,
            )  # fmt: skip
            first_row = signed(sorted_rows.live.ids[cut.row])
            first_col = signed(sorted_cols.live.ids[cut.col])
            shift = cut.turns * period
            unroll(sorted_rows.moderate, n_moderate, first_row, shift, period, rows.moderate)
            unroll(sorted_cols.moderate, m_moderate, first_col, 0.0, period, cols.moderate)
            _, heaviest, _ = _select_live(rows, n_moderate, row_weights, a_factor)
            _select_live(cols, m_moderate, col_weights, b_factor)
        arcs, meeting = _monotone_plan(
            rows.mass[:n_live], cols.mass[:m_live], heaviest, total, space
        )
        plan = Plan(space.row[:arcs], space.col[:arcs], space.mass[:arcs])

        # The arcs are written now, but count only if the problem is solved.
        value = residue = longest = 0.0
        for arc in range(arcs):
            i = plan.row[arc]
            j = plan.col[arc]
            mass = plan.mass[arc] / total
            move = rows.live.keys[i] - cols.live.keys[j]
            if period is not None:  # Unrolling has rounded the keys.
                move = x[x_first + rows.live.ids[i]] - y[y_first + cols.live.ids[j]]
                move = shortest(move, period)
            value, residue = accumulate(value, residue, mass * move_cost(move, p))
            longest = max(longest, abs(move))
            if len(masses):
                ends[0, count + arc] = rows.live.ids[i]
                ends[1, count + arc] = cols.live.ids[j]
                ends[2, count + arc] = k
                masses[count + arc] = mass
        value += residue
        if not (arcs and move_cost(longest, p) < LARGEST and (value > LEAST_VALUE or longest == 0)):
            continue

        share = np.nan
        margin = 0.0
        if period is not None:
            share, margin = closing_share(rows.live.keys, cols.live.keys, p, plan, period)
            # Unrolling has moved each point by about a rounding of the period.
            margin += 8 * p * EPSILON * period * move_cost(longest, p - 1)
            if not (share >= 0 and (margin <= PROVED_GAP * value or longest == 0)):
                continue

        gap = 0.0
        if len(out.duals):
            if n_moderate < n or m_moderate < m:  # The driver tells which points have no dual.
                continue
            _sum_duals(rows, cols, p, plan, share, meeting, arcs)
            _sum_duals(rows, cols, p, plan, share, meeting, -1)
            for rank in range(n_live):
                rows.error[rank] += margin
            gap = (_margin(rows, n_live) + _margin(cols, m_live)) / total
            u = out.duals[u_first : u_first + n]
            v = out.duals[v_first : v_first + m]
            is_written = _write_duals(rows, n, n_live, cols, p, period, plan.row, plan.col, u)
            is_written &= _write_duals(cols, m, m_live, rows, p, period, plan.col, plan.row, v)
            if not is_written or gap > most_gap * value:
                continue

        out.starts[k] = SORTED
        out.values[k] = value
        out.gaps[k] = gap
        count += arcs if len(masses) else 0
    return count
