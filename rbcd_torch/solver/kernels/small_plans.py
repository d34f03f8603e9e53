"""Finding the plan of a small problem: by shortest paths for an assignment, or else on a tree.

Both ways take a matrix that is padded with inf, and a `v` of zeros that is padded alike. They write
the columns' duals to `v` and the plan to `out`, and return its number of arcs. They prove nothing.
"""

import numpy as np

from ..._common.arrays import Floats, Ints
from .basis_tree import Tree, link_tree
from .dense_paths import assign
from .dense_simplex import greedy_plan, pivot_densely
from .jit import allocating_routine, routine, signed, step
from .lanes import LANES
from .plans import Plan
from .sparse_paths import Matching
from .tolerances import ROUNDOFF_BITS_OF_TOTAL, SMALL_ROUNDOFF_BITS_OF_END

#: The simplex works on integers. Each side's mass is this many units.
_TOTAL_UNITS = 1 << 61


@allocating_routine
def plan_by_matching(matrix: Floats, mass: float, v: Floats, out: Plan) -> int:
    """Solve an assignment in which each point has this `mass`."""
    n = len(matrix)
    # Until the matching is found, `out.row` and `out.mass` are its work space.
    matching = Matching(out.col[:n], out.row[:n], out.mass[:n], v[:n])
    assign(matrix, matching, True, n * n)
    for i in range(n):
        out.row[i] = i
        out.mass[i] = mass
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
def _first_tree(matrix: Floats, units: Ints, v: Floats) -> Tree:
    """Build the tree of a greedy plan. `v` is zeros, before and after."""
    n = len(matrix)
    nodes = len(units)
    # To save allocations, all arrays of one dtype are rows of one block.
    ids = np.empty((7, nodes + 1), np.uint32)
    reals = np.empty((4, nodes + 1))
    integers = np.empty((3, nodes + 1), np.int64)

    arcs = nodes - 1
    plan = Plan(ids[0][:arcs], ids[1][:arcs], integers[0][:arcs])
    roots = ids[2]
    unshipped = integers[1]
    for node in range(nodes):
        unshipped[node] = units[node]
        roots[node] = node
    arcs = greedy_plan(matrix, unshipped[:n], unshipped[n:nodes], v, plan)
    for j in range(len(v)):
        v[j] = 0.0
    plan = Plan(plan.row[:arcs], plan.col[:arcs], plan.mass[:arcs])
    arc_costs = reals[0]
    for arc in range(arcs):
        arc_costs[arc] = matrix[plan.row[arc], plan.col[arc]]

    unused = reals[3]  # The dense simplex keeps its potentials in plain float64.
    tree = Tree(
        n=n,
        parent=ids[3],
        size=ids[4],
        order=ids[5][:nodes],
        flow=integers[2],
        signed_cost=reals[1],
        potential=reals[2],
        residue=unused,
        noise=unused,
        mark=ids[6],
    )
    link_tree(tree, plan, arc_costs, v, roots[: nodes - n], np.empty(3 * nodes, np.int64))
    return tree


@step
def _read_plan(tree: Tree, units: Ints, a: Floats, b: Floats, out: Plan) -> int:
    """List the tree's arcs, without those whose flow only makes up for the rounding to units.

    Each flow is turned into mass at the rate of its lighter end, which so ships its exact mass.
    """
    count = 0
    for node in range(len(units)):
        parent = signed(tree.parent[node])
        i = min(node, parent)
        col_node = max(node, parent)
        if col_node >= len(units):  # The parent is the artificial root.
            continue
        lighter = min(units[i], units[col_node])
        noise = min(_TOTAL_UNITS >> ROUNDOFF_BITS_OF_TOTAL, lighter >> SMALL_ROUNDOFF_BITS_OF_END)
        if tree.flow[node] > noise:
            j = col_node - tree.n
            unit = a[i] / units[i] if a[i] < b[j] else b[j] / units[col_node]
            out.row[count] = i
            out.col[count] = j
            out.mass[count] = tree.flow[node] * unit
            count += 1
    return count


@allocating_routine
def plan_by_simplex(
    matrix: Floats, a: Floats, b: Floats, total_mass: float, v: Floats, out: Plan
) -> int:
    """Solve between the masses `a` and `b`, each of which adds up to `total_mass`."""
    units = np.empty(len(a) + len(b), np.int64)
    _round_to_units(a, _TOTAL_UNITS / total_mass, units[: len(a)])
    _round_to_units(b, _TOTAL_UNITS / total_mass, units[len(a) :])
    tree = _first_tree(matrix, units, v)
    column_sets = np.empty(len(tree.parent) * LANES, np.float32)
    pivot_densely(tree, matrix, column_sets, v)
    return _read_plan(tree, units, a, b, out)
