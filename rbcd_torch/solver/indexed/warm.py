"""Going on from the last solve's order, tree and pool, as `starts/warm.py` does."""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from ..kernels.basis_tree import (
    Arcs,
    Tree,
    arcs_from_leaves,
    copy_with_costs,
    empty_tree,
    read_duals,
    tree_arcs,
)
from ..kernels.jit import allocating_routine, routine
from ..kernels.plans import all_ids, fill_and_complete
from ..kernels.pools import merge
from ..kernels.simplex import count_improving
from ..route import RENEWED, REWEIGHED, WIDTH, renews_pool, restarts
from .costs import Indexed, arcs_of, best_arcs, scan, tree_of
from .descent import Masses, pivot_on_pool


class IndexedStart(NamedTuple):
    """A solve leaves this for the next. It is never written to."""

    #: The user's n, m and d.
    shape: tuple[int, int, int]
    #: Whether the solver's rows are the user's columns.
    swapped: bool
    #: The user's point of each row, and of each column.
    rows: Ids
    cols: Ids
    supply: Ints
    demand: Ints
    tree: Tree
    pool_row: Ids
    pool_col: Ids
    #: The sketch from when the points were ordered, and that of this solve.
    first_sketch: Floats
    last_sketch: Floats
    #: How the solve was started, as in `small.Numbers.starts`.
    origin: int


_IDS = np.empty(0, np.uint32)
_INTS = np.empty(0, np.int64)
_SKETCH = np.empty((0, 0, 0))
NO_START = IndexedStart(
    (0, 0, 0), False, _IDS, _IDS, _INTS, _INTS, empty_tree(0, 0), _IDS, _IDS, _SKETCH, _SKETCH, 0
)


@routine
def _moved_mass(new: Ints, old: Ints) -> int:
    moved = 0
    for k in range(len(new)):
        moved += abs(new[k] - old[k])
    return moved


@allocating_routine
def resume(
    costs: Indexed, masses: Masses, old: IndexedStart, weighted: bool | None
) -> tuple[bool, Tree, Arcs]:
    """Tell whether the old tree is still a good one. Give it and its pool, with the new costs."""
    n = len(costs.x)
    m = len(costs.y)
    plan, _, children = tree_arcs(old.tree, 0)
    tree = empty_tree(n, m)
    copy_with_costs(old.tree, children, arcs_of(costs, plan.row, plan.col).cost, tree)
    pool = arcs_of(costs, old.pool_row, old.pool_col)
    if read_duals(tree)[2] and not read_duals(old.tree)[2]:  # Far smaller costs inflate the duals.
        return False, tree, pool
    improving = count_improving(tree, pool)
    if restarts(n, len(pool.row), improving, not masses.is_assignment):
        return False, tree, pool
    moved = max(_moved_mass(masses.supply, old.supply), _moved_mass(masses.demand, old.demand))
    if weighted is not None and 0 < moved <= REWEIGHED * masses.total:
        row, col = arcs_from_leaves(tree.parent[: n + m], n)
        plan = fill_and_complete(row, col, masses.supply[:0], masses.supply, masses.demand)
        tree = tree_of(costs, plan, read_duals(tree)[0][n:])
    elif moved:
        return False, tree, pool
    if renews_pool(n, improving):
        pivot_on_pool(tree, pool, masses, weighted)
        duals, partner, _ = read_duals(tree)
        scan(costs, duals[n:], partner)
        pool = merge(best_arcs(costs, all_ids(n), RENEWED), pool, m, WIDTH)
    return True, tree, pool
