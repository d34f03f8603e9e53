"""A whole batch of small problems in one call: checks, costs, solve, certificate and value.

Each problem takes these steps:

1. `small_input.py` reads its weights, and builds its cost matrix.
2. `small_plans.py` finds a plan and the duals v, or under KL penalties `small_kl.py` does.
3. `certificate.py` proves that plan optimal.
4. `small_duals.py` turns the duals into those of the user's points.

The kernel raises no error. It leaves to the driver every problem that it cannot prove solved:
one with bad input, forbidden pairs or extreme scales, or whose plan fails the certificate.

It chooses each problem's start itself, because the choice depends on the weights, and a return to
Python would take longer than the solve. The sizes that count as small come from `route.py`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.arrays import Floats, Ids, Ints
from .certificate import certify, pays_huge_costs
from .dense_simplex import least_in_row
from .ground import Ground
from .jit import allocating_kernel, step
from .plans import Plan
from .small_duals import absorb_dummy_duals, write_duals
from .small_input import LARGEST, build_matrix, read_live_points, set_penalties
from .small_kl import is_moderate, plan_under_kl
from .small_plans import DenseStart, is_worth_resuming, plan_by_matching, plan_by_simplex

#: How a problem was started. LEFT means that it is left to the driver. `monotone.py` sorts,
#: `solver/by_bounds.py` matches on bounds, and RESUMED is a warm start. The last two are the cold
#: starts of `solver/indexed/`.
LEFT, MATCHED, SORTED, GREEDY, BOUNDED, RESUMED, MATCHED_BY_LEVELS, COARSE_TO_FINE = range(8)
#: Between points, a smaller value may come from costs that have underflowed.
LEAST_VALUE = 1e-90


class Shipment(NamedTuple):
    """The rows' weights are scaled to `a_total`, the columns' to `b_total`, and `mass` moves.

    A dummy column takes what the rows keep, and a dummy row supplies what the columns do not get.

    If there are `penalties`, which are laid out as the duals are, the three numbers are zero. The
    weights then count as they are, and each unit of mass that stays pays its point's penalty.
    With `is_kl`, the penalties are each point's ρ instead.
    """

    a_total: float
    b_total: float
    mass: float
    penalties: Floats = np.empty(0)
    is_kl: bool = False

    @property
    def is_balanced(self) -> bool:
        return self.a_total == self.b_total == self.mass > 0


class Problems(NamedTuple):
    """The inputs of a batch lie end to end. A kernel solves the problems from `first` to `stop`.

    Each row of `spans` is a `spans.Span`. Empty weights are uniform.
    """

    x: Floats
    y: Floats
    a: Floats
    b: Floats
    spans: Ints
    first: int
    stop: int


class Numbers(NamedTuple):
    """The kernel writes these for each problem that it solves. `duals` may be empty."""

    starts: NDArray[np.uint8]  # How each problem was started. All are LEFT beforehand.
    values: Floats
    gaps: Floats
    duals: Floats


class Limits(NamedTuple):
    """Each is a number of pairs, but for `side`."""

    live: int  # The most between points with weight.
    assignment: int  # The same for an assignment, which is no fewer.
    padded: int  # The most between any points and live ones, from which the others get duals.
    cold: int  # A problem of up to so many neither takes a warm start nor leaves one.
    cold_assignment: int
    side: int  # The most points with weight on one side, if there are more pairs than `cold`.


class DenseStarts(NamedTuple):
    """These are a batch's warm starts, which the kernel replaces. Empty arrays turn them off.

    Those of problem k begin at `spans.u[k] + 2 k`, which leaves room for two dummies.
    """

    #: The numbers of nodes and of columns in each. They are 0 if there is none, and -1 if the
    #: driver has one, and so is to get the problem.
    sizes: Ints
    parent: Ids
    v: Floats


@step
def _copy_start(source: DenseStart, target: DenseStart, nodes: int, m: int) -> None:
    for node in range(nodes):
        target.parent[node] = source.parent[node]
    for j in range(m):
        target.v[j] = source.v[j]


@step
def _is_assignment(a: Floats, b: Floats) -> bool:
    """Tell whether both sides have equally many points, all of one mass."""
    equal = len(a) == len(b)
    for k in range(min(len(a), len(b))):
        equal &= (a[k] == a[0]) & (b[k] == a[0])
    return equal


@step
def append_arcs(
    plan: Plan,
    row_ids: Ids,
    col_ids: Ids,
    transposed: bool,
    problem: int,
    ends: Ids,
    masses: Floats,
    count: int,
) -> int:
    """Write the arcs between the user's points after the first `count`, and give the new count.

    A dummy has no entry in `row_ids` or `col_ids`, and its arcs are left out, as are empty ones.
    """
    for arc in range(len(plan.row)):
        if plan.row[arc] < len(row_ids) and plan.col[arc] < len(col_ids) and plan.mass[arc]:
            ends[int(transposed), count] = row_ids[plan.row[arc]]
            ends[1 - transposed, count] = col_ids[plan.col[arc]]
            ends[2, count] = problem
            masses[count] = plan.mass[arc]
            count += 1
    return count


@allocating_kernel
def solve_small(
    problems: Problems,
    ground: Ground | None,
    shipment: Shipment,
    rhos: Floats | None,
    limits: Limits,
    starts: DenseStarts,
    out: Numbers,
    ends: Ids,
    masses: Floats,
) -> int:
    """Solve those of the problems that lie within `limits`, and count their arcs.

    Without a ground cost, `x` and `y` are the same column of given costs. Unless they are empty,
    `ends` gets the row, the column and the problem of each arc, and `masses` its mass. `rhos` are
    the penalties if those are KL's. With None, that part is not compiled.
    """
    x, y, a, b, spans, first, stop = problems
    a_total, b_total, mass, penalties, is_kl = shipment
    penalised = len(penalties) > 0 and not is_kl
    balanced = a_total == b_total == mass > 0
    # Under penalties the mass 1 only makes room for a dummy. `set_penalties` gives the true mass.
    dummy_row_mass = b_total - mass + penalised
    dummy_col_mass = a_total - mass + penalised
    count = 0
    for k in range(first, stop):
        x_first, y_first, a_first, b_first, n, m, u_first, v_first = spans[k]
        if max(n, m) > limits.padded:
            continue
        first_kept = u_first + 2 * k

        # Read the points that have weight. The side with fewer of them becomes the columns.
        rows = read_live_points(x, x_first, m, n, a, a_first, a_total, dummy_row_mass)
        cols = read_live_points(y, y_first, 1, m, b, b_first, b_total, dummy_col_mass)
        transposed = len(cols.ids) > len(rows.ids)
        if transposed:
            rows, cols = cols, rows
            u_first, v_first = v_first, u_first
        n = len(rows.masses)  # From here on, n and m count the live points and the dummy.
        m = len(cols.masses)
        is_assignment = balanced and _is_assignment(rows.masses, cols.masses)
        if not len(cols.ids) or n * m > (limits.assignment if is_assignment else limits.live):
            continue
        if n * m > limits.cold and max(n, m) > limits.side:
            continue
        if len(out.duals) and rows.size * m + cols.size * n > limits.padded:
            continue
        most_cold_pairs = limits.cold_assignment if is_assignment else limits.cold
        keeps_start = len(starts.sizes) > 0 and n * m > most_cold_pairs
        if keeps_start and starts.sizes[k, 0] < 0:
            continue

        # Build the matrix. A NaN or an infinity among its entries shows in their sum.
        matrix, cost_sum = build_matrix(rows, cols, ground)
        total_mass = 1.0 if is_kl else a_total + b_total - mass
        if penalised:
            cost_sum += set_penalties(rows, cols, penalties[u_first:], matrix[:, m - 1])
            cost_sum += set_penalties(cols, rows, penalties[v_first:], matrix[n - 1])
            total_mass = rows.masses[n - 1] + cols.masses[m - 1]
        if not (cost_sum < LARGEST and 1 / LARGEST < total_mass < LARGEST):
            continue

        # Find a plan and v, which is padded as the matrix is.
        v = np.empty(matrix.shape[1])
        for j in range(len(v)):
            v[j] = 0.0
        start = DenseStart(np.empty(n + m, np.uint32), v)
        kept = DenseStart(starts.parent[first_kept:], starts.v[first_kept:])
        is_warm = keeps_start and starts.sizes[k, 0] == n + m and starts.sizes[k, 1] == m
        if is_warm:
            _copy_start(kept, start, n + m, m)
            is_warm = is_worth_resuming(matrix, start)
        arc_ends = np.empty((2, n + m), np.uint32)
        plan = Plan(arc_ends[0], arc_ends[1], np.empty(n + m))
        penalty = 0.0
        if rhos is not None:
            sides = rhos[u_first], rhos[v_first]
            if not is_moderate(sides[0], sides[1], cost_sum / matrix.size):
                continue
            arcs, penalty = plan_under_kl(
                matrix, rows.masses, cols.masses, sides, start, is_warm, plan
            )
        elif is_assignment:
            arcs = plan_by_matching(matrix, rows.masses[0], start, is_warm, plan)
        else:
            arcs = plan_by_simplex(
                matrix, rows.masses, cols.masses, total_mass, start, is_warm, plan
            )
        plan = Plan(plan.row[:arcs], plan.col[:arcs], plan.mass[:arcs])

        # Prove it optimal, by the largest u that is feasible beside v.
        u = np.empty(n)
        for i in range(n):
            u[i] = least_in_row(matrix, i, v)
        arc_costs = np.empty(arcs)
        for arc in range(arcs):
            arc_costs[arc] = matrix[plan.row[arc], plan.col[arc]]
        proved, value, gap = certify(plan, arc_costs, rows.masses, cols.masses, u, v)
        proved &= abs(value) > LEAST_VALUE or (value == 0 and ground is None and not is_kl)
        if ground is None or penalised:
            proved &= not pays_huge_costs(matrix, arc_costs)

        # Write the results.
        if keeps_start:
            _copy_start(start, kept, n + m, m)
        if proved and len(out.duals):
            if penalised:
                absorb_dummy_duals(u, v[:m])
            row_duals = out.duals[u_first : u_first + rows.size]
            col_duals = out.duals[v_first : v_first + cols.size]
            proved = write_duals(rows, u, cols, v, ground, row_duals)
            proved &= write_duals(cols, v, rows, u, ground, col_duals)
            if penalised:  # No dual may exceed its point's penalty.
                first_node = min(u_first, v_first)
                for node in range(first_node, first_node + rows.size + cols.size):
                    out.duals[node] = min(out.duals[node], penalties[node])
        if not proved:
            continue
        if len(starts.sizes):
            starts.sizes[k, 0] = (n + m) * keeps_start
            starts.sizes[k, 1] = m
        out.starts[k] = RESUMED if is_warm else MATCHED if is_assignment else GREEDY
        out.values[k] = value + penalty
        out.gaps[k] = gap
        if len(masses):
            count = append_arcs(plan, rows.ids, cols.ids, transposed, k, ends, masses, count)
    return count
