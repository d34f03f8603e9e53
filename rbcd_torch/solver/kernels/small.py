"""A whole batch of small problems in one call: checks, costs, solve, certificate and value.

It refuses nothing. Whatever it cannot vouch for, it leaves to the general path: bad input,
forbidden pairs, extreme scales, and any plan that fails the certificate.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .assignment import assign
from .certificate import Weighed, certify
from .dense import derive_duals, least_in_row, nearest_first, pivot_densely
from .index import squared_distances
from .jit import inner, kernel, routine, signed, step
from .lanes import LANES, absolute, filled, load, store, total
from .paths import Matching
from .plans import Plan, staircase
from .powers import power
from .tree import Tree, plant

_TOTAL = 1 << 61


class _Side(NamedTuple):
    """Point k is `values[first + k]`. A matrix's entry is at the sum of `first + stride * k`."""

    values: Floats
    first: int
    stride: int
    size: int
    live: Ids  # The points that have weight.
    share: Floats  # Theirs, and then the reservoir's, if there is one.


@inner
def _read(
    values: Floats, first: int, stride: int, count: int, weights: Floats, start: int, spare: float
) -> _Side:
    """No point is live if the weights are bad."""
    live, share, found, mass = np.empty(count + 1, np.uint32), np.empty(count + 1), 0, 0.0
    for k in range(count):
        weight = weights[start + k] if len(weights) else 1.0
        mass += weight if weight >= 0 else np.nan
        if weight > 0:
            live[found], share[found], found = k, weight, found + 1
    found = found if 1e-280 < mass < np.inf else 0
    for k in range(found):
        share[k] /= mass
    share[found] = spare
    return _Side(values, first, stride, count, live[:found], share[: found + (spare > 0)])


@routine
def _sort(side: _Side) -> None:
    """Along the line, by insertion."""
    values, first, live, share = side.values, side.first, side.live, side.share
    for at in range(len(live)):
        k, weight = live[at], share[at]
        while at and values[first + live[at - 1], 0] > values[first + k, 0]:
            live[at], share[at], at = live[at - 1], share[at - 1], at - 1
        live[at], share[at] = k, weight


@inner
def _costs(rows: _Side, cols: _Side, period: Floats, p: float) -> tuple[Floats, float]:
    """The matrix between the live points, and a bound on its entries that is NaN unless finite.

    p is 0 for given costs. A reservoir costs nothing, and may not send to the other.
    """
    n, m, d = len(rows.live), len(cols.live), rows.values.shape[1]
    runs, sizes = (len(cols.share) + LANES - 1) // LANES, filled(0.0)
    matrix, packed = np.empty((len(rows.share), runs * LANES)), np.empty((runs, d, LANES))
    for j in range(runs * LANES if p else 0):
        point = cols.first + cols.live[min(j, m - 1)]
        for axis in range(d):
            packed[j >> 4, axis, j & 15] = cols.values[point, axis]
    for i in range(n):
        if not p:
            line = rows.first + cols.first + rows.stride * rows.live[i]
            for j in range(runs * LANES):
                matrix[i, j] = rows.values[line + cols.stride * cols.live[min(j, m - 1)], 0]
        for run in range(runs):
            at = (i * runs + run) * LANES
            if p:
                squares = squared_distances(
                    packed, period, rows.values, rows.first + rows.live[i], run
                )
                store(matrix, at, power(squares, p) + squares * 0.0)
            sizes = sizes + absolute(load(matrix, at))
    size = total(sizes)
    for i in range(len(matrix)):
        for j in range(m if i < n else 0, runs * LANES):
            matrix[i, j] = 0.0 if j < len(cols.share) else np.inf
    if len(matrix) > n and len(cols.share) > m:
        matrix[n, m] = 2 * size + 1e-99
    return matrix, size


@routine
def _in_units(share: Floats, scale: float, units: Ints) -> None:
    heaviest, left = 0, _TOTAL
    for k in range(len(share)):
        units[k] = max(signed(share[k] * scale + 0.5), 1)
        heaviest, left = k if share[k] > share[heaviest] else heaviest, left - units[k]
    units[heaviest] += left


@inner
def _planted(matrix: Floats, units: Ints, v: Floats, sorted_: bool) -> Tree:
    """The tree of the first plan. `v` is zeros, before and after."""
    n, nodes = len(matrix), len(units)
    ends, reals = np.empty((7, nodes + 1), np.uint32), np.empty((4, nodes + 1))
    flows, count = np.empty((3, nodes + 1), np.int64), nodes - 1
    plan, tops = Plan(ends[0][:count], ends[1][:count], flows[0][:count]), ends[2][: nodes - n]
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
    rise, potential, unused = reals[1], reals[2], reals[3]
    tree = Tree(
        n, ends[3], ends[4], ends[5][:nodes], flows[2], rise, potential, unused, unused, ends[6]
    )
    plant(tree, plan.row[:count], plan.col[:count], plan.flow[:count], reals[0], v, tops)
    return tree


@step
def _weigh(tree: Tree, units: Ints, a: Floats, b: Floats, out: Weighed) -> int:
    """The tree's arcs, less the dust. Each is scaled to the true weight of its lighter end."""
    count = 0
    for node in range(len(units)):
        i, j = min(node, signed(tree.parent[node])), max(node, signed(tree.parent[node]))
        if j < len(units) and tree.flow[node] > min(_TOTAL >> 48, min(units[i], units[j]) >> 40):
            unit = a[i] / units[i] if a[i] < b[j - tree.n] else b[j - tree.n] / units[j]
            out.row[count], out.col[count], out.mass[count] = i, j - tree.n, tree.flow[node] * unit
            count += 1
    return count


@inner
def _pivoted(
    matrix: Floats, a: Floats, b: Floats, spare: float, sorted_: bool, v: Floats, out: Weighed
) -> int:
    units = np.empty(len(a) + len(b), np.int64)
    _in_units(a, _TOTAL / (1 + spare), units[: len(a)])
    _in_units(b, _TOTAL / (1 + spare), units[len(a) :])
    tree = _planted(matrix, units, v, sorted_)
    if sorted_:
        derive_duals(tree, v)
    else:
        pivot_densely(tree, matrix, np.empty(len(tree.parent) * LANES, np.float32), v)
    return _weigh(tree, units, a, b, out)


@inner
def _matched(matrix: Floats, v: Floats, out: Weighed) -> int:
    n = len(matrix)
    assign(matrix, Matching(out.col[:n], out.row[:n], out.mass[:n], v[:n]), True, n * n)
    for i in range(n):
        out.row[i], out.mass[i] = i, 1 / n
    return n


@step
def _is_assignment(a: Floats, b: Floats) -> bool:
    same = len(a) == len(b)
    for k in range(min(len(a), len(b))):
        same &= (a[k] == a[0]) & (b[k] == a[0])
    return same


@inner
def _all_duals(
    side: _Side, own: Floats, other: _Side, theirs: Floats, period: Floats, p: float, out: Floats
) -> bool:
    """A point without weight gets the largest dual that the other side allows, if it is finite."""
    size = 0.0
    if len(side.live) < side.size:
        every = np.empty(side.size, np.uint32)
        for k in range(side.size):
            every[k] = k
        whole = _Side(side.values, side.first, side.stride, side.size, every, out)
        matrix, size = _costs(whole, other, period, p)
        padded = np.empty(matrix.shape[1])
        for j in range(len(padded)):
            padded[j] = theirs[j] if j < len(other.share) else 0.0
        for k in range(side.size):
            out[k] = least_in_row(matrix, k, padded)
    for k in range(len(side.live)):
        out[side.live[k]] = own[k]
    return size < 1e100


@kernel
def solve_small(
    x: Floats,
    y: Floats,
    a: Floats,
    b: Floats,
    spans: Ints,
    first: int,
    stop: int,
    period: Floats,
    p: float,
    spare: float,
    limits: Ints,
    values: Floats,
    duals: Floats,
    ends: Ints,
    masses: Floats,
) -> int:
    """Solve the problems from `first` to `stop` that lie within `limits`, and count their arcs.

    `limits` are the most pairs, the most in an assignment, and the most points on a side.
    `solver/spans.py` describes `spans`. Without `y`, `x` is one column of costs; without `a` or
    `b`, weights are uniform. `spare` is the mass that stays. `values` keeps what it held for a
    problem that is left. `duals`, and the plans' `ends` and `masses`, are written unless empty.
    """
    given, count = len(y) == 0, 0
    p, unsortable = 0.0 if given else p, given or len(period) > 0 or spare > 0
    on_line, (pairs, equal_pairs, longest) = x.shape[1] == 1 and not unsortable, limits
    for k in range(first, stop):
        x_first, y_first, a_first, b_first, n, m, u_first, v_first = spans[k]
        if max(n, m) > longest:
            continue
        rows = _read(x, x_first, m, n, a, a_first, spare)
        cols = _read(x if given else y, y_first, 1, m, b, b_first, spare)
        swapped = len(cols.live) > len(rows.live)
        if swapped:
            rows, cols, u_first, v_first = cols, rows, v_first, u_first
        n, m, equal = len(rows.share), len(cols.share), _is_assignment(rows.share, cols.share)
        if not len(cols.live) or n * m > (equal_pairs if equal else pairs):
            continue
        if on_line:
            _sort(rows)
            _sort(cols)
        matrix, size = _costs(rows, cols, period, p)
        if not size < 1e100:
            continue
        u, v, arcs = np.empty(n), np.empty(matrix.shape[1]), np.empty((2, n + m), np.uint32)
        for j in range(len(v)):
            v[j] = 0.0
        plan = Weighed(arcs[0], arcs[1], np.empty(n + m))
        if equal and not (on_line or spare):
            used = _matched(matrix, v, plan)
        else:
            used = _pivoted(matrix, rows.share, cols.share, spare, on_line, v, plan)
        plan = Weighed(plan.row[:used], plan.col[:used], plan.mass[:used])
        proved, value = certify(matrix, plan, rows.share, cols.share, u, v)
        proved &= abs(value) > 1e-90 or (given and value == 0)  # Else costs may have underflowed.
        if proved and len(duals):
            proved = _all_duals(rows, u, cols, v, period, p, duals[u_first : u_first + rows.size])
            proved &= _all_duals(cols, v, rows, u, period, p, duals[v_first : v_first + cols.size])
        if not proved:
            continue
        values[k] = value
        for arc in range(used if len(masses) else 0):
            if plan.row[arc] < len(rows.live) and plan.col[arc] < len(cols.live):
                ends[count, 0], masses[count] = k, plan.mass[arc]
                ends[count, 1 + swapped] = rows.live[plan.row[arc]]
                ends[count, 2 - swapped], count = cols.live[plan.col[arc]], count + 1
    return count
