"""Pivots over a pool of arcs alternate with passes of pricing, as in `descent/basis.py`."""

from typing import NamedTuple

from ..._common.arrays import Floats, Ints
from ..kernels.basis_tree import Arcs, Tree, columns_of_rows, read_duals
from ..kernels.eager import empty_thread, pivot_eagerly
from ..kernels.jit import allocating_routine
from ..kernels.masses import survey
from ..kernels.plans import all_ids
from ..kernels.pools import ALL_ARCS, merge, transposed_arcs, violated_arcs
from ..kernels.simplex import pivot
from ..route import EAGER_BLOCK, MOST_PASSES, WIDTH, light_mass, pivot_block, prices_columns
from .costs import Indexed, ask, best_arcs, scan, with_points

#: The most steps of pivoting on one pool. They take a fraction of a second.
_STEPS = 1 << 24


class Masses(NamedTuple):
    supply: Ints
    demand: Ints
    total: int
    lightest: int
    is_assignment: bool
    light_columns: int


@allocating_routine
def masses_of(supply: Ints, demand: Ints, total: int) -> Masses:
    lightest, heaviest, light_columns = survey(supply, demand, light_mass(total, len(supply)))
    return Masses(supply, demand, total, lightest, lightest == heaviest, light_columns)


@allocating_routine
def pivot_on_pool(tree: Tree, pool: Arcs, masses: Masses, weighted: bool | None) -> bool:
    """Pivot for as long as Ctrl-C may wait. Tell whether the pool's best plan was reached."""
    thread = empty_thread(tree)
    nodes = len(tree.order)
    if weighted is not None and not masses.is_assignment:
        return pivot(tree, thread.depth[:nodes], pool, 0, pivot_block(nodes), 0, 2 * _STEPS)[0] < 0
    return pivot_eagerly(tree, thread, pool, 0, EAGER_BLOCK, _STEPS) < 0


@allocating_routine
def _with_arcs_of_columns(arcs: Arcs, costs: Indexed, tree: Tree, u: Floats, v: Floats) -> Arcs:
    transposed = with_points(costs, costs.y, costs.x)
    scan(transposed, u, columns_of_rows(tree))
    found, _ = ask(transposed, all_ids(len(v)), v, 1)
    return merge(arcs, transposed_arcs(found, len(u)), len(v), len(v))


@allocating_routine
def descend(
    costs: Indexed, masses: Masses, tree: Tree, pool: Arcs, weighted: bool | None
) -> tuple[bool, Arcs, Floats, Floats]:
    """Pivot until no pair violates the duals. Tell if they prove that, and give the pool, u and v.

    They do not if it has taken too long, or if their potentials are inflated.
    """
    n = tree.n
    m = len(costs.y)
    passes = 0
    while True:
        has_finished = pivot_on_pool(tree, pool, masses, weighted)
        duals, partner, is_inflated = read_duals(tree)
        u = duals[:n]
        v = duals[n:]
        scan(costs, v, partner)
        found, feasible_u = ask(costs, all_ids(n), u, 1)
        violated = violated_arcs(found, u, v)
        is_feasible = len(violated.row) == 0
        passes += 1
        if is_feasible or not has_finished or passes == MOST_PASSES:
            return is_feasible and not is_inflated, pool, feasible_u, v
        new = merge(best_arcs(costs, violated.row, WIDTH), violated, m, ALL_ARCS)
        if weighted is not None and prices_columns(m, masses.light_columns):
            new = _with_arcs_of_columns(new, costs, tree, u, v)
        pool = merge(new, pool, m, 2 * WIDTH)
