"""A whole batch of small problems in one call: checks, costs, solve, certificate and value.

It refuses nothing. Whatever it cannot vouch for, it leaves to the general path: bad input,
forbidden pairs, extreme scales, and any plan that fails the certificate.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.arrays import Floats, Ids, Ints
from .certificate import certify, has_huge_costs, smallest_gain
from .dense_paths import assign
from .dense_simplex import derive_duals, least_in_row, nearest_first, pivot_densely
from .distances import sizes_to_run
from .ground import Ground, cost_of
from .jit import allocating_kernel, allocating_routine, routine, signed, step
from .lanes import LANES, absolute, filled, load, lowest, minimum, store, total
from .plans import Plan, staircase
from .sparse_paths import Matching
from .tree import Tree, link_tree

_TOTAL = 1 << 61

#: How a problem was started, or that it is left to the general path.
LEFT, MATCHED, SORTED, GREEDY = range(4)


class Shipment(NamedTuple):
    """Each side's weights are scaled to its total, and `mass` moves between them.

    A dummy column takes what the rows keep, and a dummy row supplies what the columns do not get.
    If there are `prices`, which are laid out as the duals are, the three numbers are zero. The
    weights then count as they are, and what stays costs its price.
    """

    a_total: float
    b_total: float
    mass: float
    prices: Floats = np.empty(0)


class Numbers(NamedTuple):
    """The kernel writes these for each problem that it solves. `duals` may be empty."""

    begun: NDArray[np.uint8]  # How each problem was started. All are LEFT beforehand.
    values: Floats
    gaps: Floats
    duals: Floats


class _Side(NamedTuple):
    """Point k is `values[first + k]`. A matrix's entry is at the sum of `first + stride * k`."""

    values: Floats
    first: int
    stride: int
    size: int
    live: Ids  # The points that have weight.
    share: Floats  # Their weights, and then the dummy's, if there is one.


@allocating_routine
def _read(
    values: Floats,
    first: int,
    stride: int,
    count: int,
    weights: Floats,
    start: int,
    total: float,
    dummy: float,
) -> _Side:
    """Scale a side's weights to `total`, and add the dummy's. If they are bad, no point is live."""
    live, share, found, mass = np.empty(count + 1, np.uint32), np.empty(count + 1), 0, 0.0
    for k in range(count):
        weight = weights[start + k] if len(weights) else 1.0
        mass += weight if weight >= 0 else np.nan
        if weight > 0:
            live[found], share[found], found = k, weight, found + 1
    found = found if 1e-280 < mass < np.inf else 0
    for k in range(found):
        share[k] = share[k] / mass * total if total else share[k] / (1 if len(weights) else mass)
    share[found] = dummy
    return _Side(values, first, stride, count, live[:found], share[: found + (dummy > 0)])


@routine
def _sort(side: _Side) -> None:
    """Sort the live points along their line, by insertion."""
    values, first, live, share = side.values, side.first, side.live, side.share
    for at in range(len(live)):
        k, weight = live[at], share[at]
        while at and values[first + live[at - 1], 0] > values[first + k, 0]:
            live[at], share[at], at = live[at - 1], share[at - 1], at - 1
        live[at], share[at] = k, weight


@allocating_routine
def _costs(rows: _Side, cols: _Side, ground: Ground | None) -> tuple[Floats, float]:
    """Give the matrix between the live points, and the sum of its entries' absolute values.

    Without a ground cost the entries are given. A dummy costs nothing, but not with the other one.
    """
    n, m, d = len(rows.live), len(cols.live), rows.values.shape[1]
    runs, sizes = (len(cols.share) + LANES - 1) // LANES, filled(0.0)
    matrix = np.empty((len(rows.share), runs * LANES))
    if ground is None:
        for i in range(n):
            line = rows.first + cols.first + rows.stride * rows.live[i]
            for j in range(runs * LANES):
                matrix[i, j] = rows.values[line + cols.stride * cols.live[min(j, m - 1)], 0]
            for run in range(runs):
                sizes = sizes + absolute(load(matrix, (i * runs + run) * LANES))
    else:
        packed = np.empty((runs, d, LANES))
        for j in range(runs * LANES):
            point = cols.first + cols.live[min(j, m - 1)]
            for axis in range(d):
                packed[j >> 4, axis, j & 15] = cols.values[point, axis]
        for i in range(n):
            for run in range(runs):
                moves = sizes_to_run(ground, packed, rows.values, rows.first + rows.live[i], run)
                # The second term carries a NaN or an infinity past any clamping in the cost.
                costs = cost_of(ground, moves) + moves * 0.0
                store(matrix, (i * runs + run) * LANES, costs)
                sizes = sizes + costs
    size = total(sizes)
    for i in range(len(matrix)):
        for j in range(m if i < n else 0, runs * LANES):
            matrix[i, j] = 0.0 if j < len(cols.share) else np.inf
    if len(matrix) > n and len(cols.share) > m:
        matrix[n, m] = 2 * size + 1e-99
    return matrix, size


@step
def _fill_dummy(side: _Side, other: _Side, prices: Floats, line: Floats) -> float:
    """Write a side's prices to `line`, and make the other's dummy as heavy as this whole side."""
    weight = size = 0.0
    for k in range(len(side.live)):
        line[k], weight = prices[side.live[k]], weight + side.share[k]
        size += line[k]
    other.share[len(other.live)], line[len(side.live)] = weight, 0.0
    return size


@routine
def _in_units(share: Floats, scale: float, units: Ints) -> None:
    heaviest, left = 0, _TOTAL
    for k in range(len(share)):
        units[k] = max(signed(share[k] * scale + 0.5), 1)
        heaviest, left = k if share[k] > share[heaviest] else heaviest, left - units[k]
    units[heaviest] += left


@allocating_routine
def _first_tree(matrix: Floats, units: Ints, v: Floats, sorted_: bool) -> Tree:
    """Build the tree of a sorted or a greedy plan. `v` is zeros, before and after."""
    n, nodes = len(matrix), len(units)
    ends, reals = np.empty((7, nodes + 1), np.uint32), np.empty((4, nodes + 1))
    flows, count = np.empty((3, nodes + 1), np.int64), nodes - 1
    plan, roots = Plan(ends[0][:count], ends[1][:count], flows[0][:count]), ends[2][: nodes - n]
    for k in range(nodes):
        flows[1, k], ends[2, k] = units[k], k
    if sorted_:
        staircase(units[:n], units[n:], plan)
    else:
        count = nearest_first(matrix, flows[1][:n], flows[1][n:nodes], v, plan)
    for j in range(len(v)):
        v[j] = 0.0
    for arc in range(count):
        reals[0, arc] = matrix[plan.row[arc], plan.col[arc]]
    signed_cost, potential, unused = reals[1], reals[2], reals[3]
    tree = Tree(
        n,
        ends[3],
        ends[4],
        ends[5][:nodes],
        flows[2],
        signed_cost,
        potential,
        unused,
        unused,
        ends[6],
    )
    plan = Plan(plan.row[:count], plan.col[:count], plan.mass[:count])
    link_tree(tree, plan, reals[0], v, roots, np.empty(3 * nodes, np.int64))
    return tree


@step
def _weigh(tree: Tree, units: Ints, a: Floats, b: Floats, out: Plan) -> int:
    """List the tree's arcs, less roundoff. Each is scaled to the true weight of its lighter end."""
    count = 0
    for node in range(len(units)):
        i, j = min(node, signed(tree.parent[node])), max(node, signed(tree.parent[node]))
        if j < len(units) and tree.flow[node] > min(_TOTAL >> 48, min(units[i], units[j]) >> 40):
            unit = a[i] / units[i] if a[i] < b[j - tree.n] else b[j - tree.n] / units[j]
            out.row[count], out.col[count], out.mass[count] = i, j - tree.n, tree.flow[node] * unit
            count += 1
    return count


@allocating_routine
def _pivoted(
    matrix: Floats, a: Floats, b: Floats, whole: float, sorted_: bool, v: Floats, out: Plan
) -> int:
    units = np.empty(len(a) + len(b), np.int64)
    _in_units(a, _TOTAL / whole, units[: len(a)])
    _in_units(b, _TOTAL / whole, units[len(a) :])
    tree = _first_tree(matrix, units, v, sorted_)
    if sorted_:
        derive_duals(tree, v)
    else:
        pivot_densely(tree, matrix, np.empty(len(tree.parent) * LANES, np.float32), v)
    return _weigh(tree, units, a, b, out)


@allocating_routine
def _matched(matrix: Floats, weight: float, v: Floats, out: Plan) -> int:
    n = len(matrix)
    assign(matrix, Matching(out.col[:n], out.row[:n], out.mass[:n], v[:n]), True, n * n)
    for i in range(n):
        out.row[i], out.mass[i] = i, weight
    return n


@step
def _is_assignment(a: Floats, b: Floats) -> bool:
    same = len(a) == len(b)
    for k in range(min(len(a), len(b))):
        same &= (a[k] == a[0]) & (b[k] == a[0])
    return same


@step
def _pays_huge_costs(matrix: Floats, paid: Floats) -> bool:
    """Turn the arcs' costs into their stakes, and test those."""
    gain, has_free_arc = -np.inf, False
    for cost in paid:
        has_free_arc |= cost == 0
    for i in range(len(matrix) if has_free_arc else 0):
        lows = load(matrix, i * matrix.shape[1])
        for j in range(LANES, matrix.shape[1], LANES):
            lows = minimum(lows, load(matrix, i * matrix.shape[1] + j))
        gain = max(gain, smallest_gain(matrix, i)) if lowest(lows) < 0 else gain
    for arc in range(len(paid) if gain > -np.inf else 0):
        paid[arc] = paid[arc] if paid[arc] else gain
    return has_huge_costs(paid)


@step
def _without_dummies(u: Floats, v: Floats) -> None:
    """Fold the dummies' duals into the other sides', which are then at most their prices."""
    n, m = len(u) - 1, len(v) - 1
    for i in range(n):
        u[i] += v[m] - 2.0**-50 * abs(v[m])
    for j in range(m):
        v[j] += u[n] - 2.0**-50 * abs(u[n])
    u[n] = v[m] = -np.inf


@allocating_routine
def _all_duals(
    side: _Side, own: Floats, other: _Side, theirs: Floats, ground: Ground | None, out: Floats
) -> bool:
    """A point without weight gets the largest dual that the other side allows, if it is finite."""
    size = 0.0
    if len(side.live) < side.size:
        every = np.empty(side.size, np.uint32)
        for k in range(side.size):
            every[k] = k
        whole = _Side(side.values, side.first, side.stride, side.size, every, out)
        matrix, size = _costs(whole, other, ground)
        padded = np.empty(matrix.shape[1])
        for j in range(len(padded)):
            padded[j] = theirs[j] if j < len(other.share) else 0.0
        for k in range(side.size):
            out[k] = least_in_row(matrix, k, padded)
    for k in range(len(side.live)):
        out[side.live[k]] = own[k]
    return size < 1e100


@allocating_kernel
def solve_small(
    x: Floats,
    y: Floats,
    a: Floats,
    b: Floats,
    spans: Ints,
    first: int,
    stop: int,
    ground: Ground | None,
    shipment: Shipment,
    limits: tuple[int, int, int],
    out: Numbers,
    ends: Ids,
    masses: Floats,
) -> int:
    """Solve the problems from `first` to `stop` that lie within `limits`, and count their arcs.

    `limits` are the most pairs, the most in an assignment, and the most points on a side.
    `solver/spans.py` describes `spans`. Without a ground cost, `x` and `y` are the same column of
    given costs. Where `a` or `b` is empty, the weights are uniform. Unless they are empty, `ends`
    gets the row, the column and the problem of each arc, and `masses` its mass.
    """
    (a_total, b_total, mass, prices), (pairs, equal_pairs, longest), count = shipment, limits, 0
    priced = len(prices) > 0
    balanced, on_line = a_total == b_total == mass and not priced, False
    if ground is not None:
        on_line = balanced and x.shape[1] == 1 and len(ground.period) == 0
    for k in range(first, stop):
        x_first, y_first, a_first, b_first, n, m, u_first, v_first = spans[k]
        if max(n, m) > longest:
            continue
        rows = _read(x, x_first, m, n, a, a_first, a_total, b_total - mass + priced)
        cols = _read(y, y_first, 1, m, b, b_first, b_total, a_total - mass + priced)
        swapped = len(cols.live) > len(rows.live)
        if swapped:
            rows, cols, u_first, v_first = cols, rows, v_first, u_first
        n, m, equal = len(rows.share), len(cols.share), _is_assignment(rows.share, cols.share)
        if not len(cols.live) or n * m > (equal_pairs if equal and not priced else pairs):
            continue
        start = SORTED if on_line else MATCHED if equal and balanced else GREEDY
        if on_line:
            _sort(rows)
            _sort(cols)
        matrix, size = _costs(rows, cols, ground)
        whole = a_total + b_total - mass
        if priced:
            size += _fill_dummy(rows, cols, prices[u_first:], matrix[:, m - 1])
            size += _fill_dummy(cols, rows, prices[v_first:], matrix[n - 1])
            whole = rows.share[n - 1] + cols.share[m - 1]
        if not (size < 1e100 and 1e-100 < whole < 1e100):
            continue
        u, v, arcs = np.empty(n), np.empty(matrix.shape[1]), np.empty((2, n + m), np.uint32)
        for j in range(len(v)):
            v[j] = 0.0
        plan = Plan(arcs[0], arcs[1], np.empty(n + m))
        if start == MATCHED:
            used = _matched(matrix, rows.share[0], v, plan)
        else:
            used = _pivoted(matrix, rows.share, cols.share, whole, on_line, v, plan)
        plan = Plan(plan.row[:used], plan.col[:used], plan.mass[:used])
        paid = np.empty(used)
        for i in range(n):
            u[i] = least_in_row(matrix, i, v)
        for arc in range(used):
            paid[arc] = matrix[plan.row[arc], plan.col[arc]]
        proved, value, gap = certify(plan, paid, rows.share, cols.share, u, v)
        # Between points, a value of zero may mean that the costs have underflowed.
        proved &= abs(value) > 1e-90 or (value == 0 and ground is None)
        if ground is None or priced:
            proved &= not _pays_huge_costs(matrix, paid)
        if proved and len(out.duals):
            if priced:
                _without_dummies(u, v[:m])
            proved = _all_duals(rows, u, cols, v, ground, out.duals[u_first : u_first + rows.size])
            proved &= _all_duals(cols, v, rows, u, ground, out.duals[v_first : v_first + cols.size])
            for node in range(spans[k, 6], spans[k, 7] + spans[k, 5] if priced else 0):
                out.duals[node] = min(out.duals[node], prices[node])
        if not proved:
            continue
        out.begun[k], out.values[k], out.gaps[k] = start, value, gap
        for arc in range(used if len(masses) else 0):
            if plan.row[arc] < len(rows.live) and plan.col[arc] < len(cols.live):
                ends[int(swapped), count] = rows.live[plan.row[arc]]
                ends[1 - swapped, count] = cols.live[plan.col[arc]]
                ends[2, count], masses[count], count = k, plan.mass[arc], count + 1
    return count
