"""Finding the plan of a small problem: by shortest paths for an assignment, or else on a tree.

Both ways take a matrix that is padded with inf. They write the plan to `out`, and return its number
of arcs. They prove nothing. They leave their tree and duals in a `DenseStart`, and begin from what
that holds if they are told to start warm.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .basis_tree import Tree, arcs_from_leaves, empty_tree, link_tree
from .dense_paths import AFRESH, FROM_DUALS, assign
from .dense_simplex import PAGE, greedy_plan, least_in_row, pivot_densely
from .jit import allocating_kernel, allocating_routine, routine, signed, step
from .lanes import LANES
from .plans import Plan, copy_of, empty_plan, fill, first_arcs
from .sparse_paths import Matching
from .tolerances import ROUNDOFF_BITS_OF_TOTAL, SMALL_ROUNDOFF_BITS_OF_END

#: The simplex works on integers. Each side's mass is this many units.
_TOTAL_UNITS = 1 << 61
#: A warm start is judged by about this many rows.
_JUDGED_ROWS = 64
#: It is stale if the reduced costs of its arcs are over this share of those of arbitrary arcs.
_STALE = 0.1


class DenseStart(NamedTuple):
    """A solve on a whole matrix leaves this for the next. Nodes are numbered as in `Tree`."""

    parent: Ids  # Each node's parent in the tree. A matching gives only the rows theirs.
    v: Floats


@routine
def is_worth_resuming(matrix: Floats, start: DenseStart) -> bool:
    """Tell whether the old tree's arcs are still nearly tight. For fresh samples they are not."""
    n = len(matrix)
    old_arcs = arbitrary_arcs = 0.0
    for i in range(0, n - 1, 1 + n // _JUDGED_ROWS):  # The last row may be a dummy.
        u = least_in_row(matrix, i, start.v)
        own = start.parent[i] - n
        other = start.parent[(i + n // 2) % n] - n
        old_arcs += matrix[i, own] - start.v[own] - u
        arbitrary_arcs += matrix[i, other] - start.v[other] - u
    return old_arcs <= _STALE * arbitrary_arcs


@allocating_routine
def plan_by_matching(
    matrix: Floats, mass: float, start: DenseStart, is_warm: bool, out: Plan
) -> int:
    """Solve an assignment in which each point has this `mass`."""
    n = len(matrix)
    # Until the matching is found, `out.row` and `out.mass` are its work space.
    matching = Matching(out.col[:n], out.row[:n], out.mass[:n], start.v[:n])
    assign(matrix, matching, FROM_DUALS if is_warm else AFRESH, n * n)
    for i in range(n):
        out.row[i] = i
        out.mass[i] = mass
        start.parent[i] = n + out.col[i]
        start.parent[n + i] = 2 * n
    return n


@routine
def _round_to_units(masses: Floats, scale: float, units: Ints) -> None:
    """Give each point at least one unit. The heaviest point makes up the total."""
    heaviest = 0
    missing = _TOTAL_UNITS
    for k in range(len(masses)):
        units[k] = max(signed(masses[k] * scale + 0.5), 1)
        heaviest = k if masses[k] > masses[heaviest] else heaviest
        missing -= units[k]
    units[heaviest] += missing


@allocating_routine
def _first_tree(matrix: Floats, units: Ints, start: DenseStart, is_warm: bool) -> Tree:
    """Build the tree of a plan that is greedy in the reduced costs, after any old tree's arcs."""
    n = len(matrix)
    nodes = len(units)
    plan = empty_plan(nodes)
    unshipped = copy_of(units)
    supply = unshipped[:n]
    demand = unshipped[n:]
    arcs = 0
    if is_warm:
        row, col = arcs_from_leaves(start.parent, n)
        arcs = fill(row, col, units[:0], supply, demand, plan)
    arcs = greedy_plan(matrix, supply, demand, start.v, np.empty(len(start.v)), plan, arcs)
    arc_costs = np.empty(arcs)
    for arc in range(arcs):
        arc_costs[arc] = matrix[plan.row[arc], plan.col[arc]]
    tree = empty_tree(n, nodes - n)
    links = np.empty(3 * nodes, np.int64)
    link_tree(tree, first_arcs(plan, arcs), arc_costs, start.v, plan.col[:0], links)
    return tree


@step
def _read_plan(tree: Tree, supply: Ints, demand: Ints, a: Floats, b: Floats, out: Plan) -> int:
    """List the tree's arcs, without those whose flow only makes up for the rounding to units.

    Each flow is turned into mass at the rate of its lighter end, which so ships its exact mass.
    """
    count = 0
    for node in range(len(tree.order)):
        parent = signed(tree.parent[node])
        if parent == len(tree.order):  # That is the artificial root.
            continue
        i = min(node, parent)
        j = max(node, parent) - tree.n
        lighter = min(supply[i], demand[j])
        noise = min(_TOTAL_UNITS >> ROUNDOFF_BITS_OF_TOTAL, lighter >> SMALL_ROUNDOFF_BITS_OF_END)
        if tree.flow[node] > noise:
            unit = a[i] / supply[i] if a[i] < b[j] else b[j] / demand[j]
            out.row[count] = i
            out.col[count] = j
            out.mass[count] = tree.flow[node] * unit
            count += 1
    return count


@allocating_kernel
def best_tree(matrix: Floats, units: Ints, start: DenseStart, is_warm: bool) -> Tree:
    """Pivot to the best plan between these masses. The tree's order and potentials are stale."""
    tree = _first_tree(matrix, units, start, is_warm)
    pages = (len(start.v) + PAGE - 1) // PAGE
    pivot_densely(tree, matrix, np.empty((pages, len(tree.parent) * LANES), np.float32), start.v)
    for node in range(len(units)):
        start.parent[node] = tree.parent[node]
    return tree


@allocating_routine
def plan_by_simplex(
    matrix: Floats, a: Floats, b: Floats, total: float, start: DenseStart, is_warm: bool, out: Plan
) -> int:
    """Solve between the masses `a` and `b`, each of which adds up to `total`."""
    units = np.empty(len(a) + len(b), np.int64)
    _round_to_units(a, _TOTAL_UNITS / total, units[: len(a)])
    _round_to_units(b, _TOTAL_UNITS / total, units[len(a) :])
    tree = best_tree(matrix, units, start, is_warm)
    return _read_plan(tree, units[: len(a)], units[len(a) :], a, b, out)
