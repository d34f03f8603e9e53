"""Warm starts: what a solve leaves behind, and how much of it the next one can use.

| The new problem has                    | It reuses                             |
| the same samples, moved a little       | the layout, the tree and the pool     |
| the same, moved further or in a table  | the layout and the duals              |
| the same samples, with nearby weights  | the layout, the tree's arcs, the pool |

Fresh samples start cold. Old duals carry the old sample's noise, which costs more to remove than
a whole coarse-to-fine solve. Reshuffled ones do too, since they need a new order and a new pool.

A *sketch* of 16 points of each cloud tells whether the samples are the old ones. All of these are
guesses that the descent then checks, so none can change the value.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, ids
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs, PricedCosts, merge_arcs, no_limit
from ..costs.index import IndexedCosts
from ..descent.basis import Basis
from ..descent.plans import greedy_plan
from ..descent.spanning import column_duals, tree_of
from ..indexed.warm import IndexedStart
from ..kernels.basis_tree import (
    Arcs,
    Tree,
    arcs_from_leaves,
    columns_of_rows,
    copy_with_costs,
    empty_tree,
    read_duals,
    tree_arcs,
)
from ..kernels.masses import total_mass
from ..kernels.order import sketch_of
from ..kernels.simplex import count_improving
from ..kernels.small_plans import DenseStart
from ..problem.base import Problem, masses_of
from ..problem.layout import Layout, Side, is_merge_valid, with_labels
from ..problem.with_dummies import DummyProblem
from .cold import choose_start
from .matched import match_on_table, matched_start, rematch


class Warm(NamedTuple):
    """A warm start is never written to, so that threads and copies can share it."""

    shape: tuple[int, ...]
    a: Floats | None
    b: Floats | None
    layout: Layout
    tree: Tree
    #: The rows and the columns of the pool's arcs.
    pool: tuple[Ids, Ids] | None
    #: The sketch from when the layout was made, and that of the solve that left this.
    first_sketch: Floats
    last_sketch: Floats
    #: Whether the solve that left this started warm too, and whether it did so from an old tree.
    was_resumed: bool
    was_pivoted: bool


#: The driver leaves the first kind of warm start, and the kernels that solve whole the others.
Start = Warm | IndexedStart | DenseStart


def for_driver(start: object) -> Warm | None:
    """Give a warm start in the driver's form, if it has one."""
    if not isinstance(start, IndexedStart):
        return start if isinstance(start, Warm) else None
    rows = Side(start.rows, start.supply, None)
    cols = Side(start.cols, start.demand, None)
    total = total_mass(len(start.rows), len(start.cols))
    unknown_weights = np.empty(0)
    return Warm(
        shape=(*start.shape, False, True),  # See `_shape`: no dummy points, and all mass moves.
        a=unknown_weights,
        b=unknown_weights,
        layout=Layout(rows, cols, total, start.swapped, clustered=True),
        tree=start.tree,
        pool=(start.pool_row, start.pool_col),
        first_sketch=start.first_sketch,
        last_sketch=start.last_sketch,
        was_resumed=False,
        was_pivoted=True,
    )


def _shape(problem: Problem) -> tuple[int, ...]:
    d = 0 if problem.points is None else problem.points[0].shape[1]
    return problem.n, problem.m, d, isinstance(problem, DummyProblem), problem.moves_all_mass


def _sketch(problem: Problem, layout: Layout) -> Floats:
    if problem.points is None:
        return np.empty(0)
    x, y = layout.orient(*problem.points)
    return sketch_of(x, layout.rows.atoms, y, layout.cols.atoms)


def sketch_in_old_layout(problem: Problem, warm: Warm | None) -> Floats | None:
    """Give the problem's sketch in the warm start's layout, or None unless it has that shape."""
    if warm is None or warm.shape != _shape(problem):
        return None
    return _sketch(problem, warm.layout)


def make_warm_start(
    problem: Problem, layout: Layout, basis: Basis, old: Warm | None, sketch: Floats | None
) -> Warm | None:
    """Make the warm start that a solve leaves. `sketch` is the problem's in the `old` layout."""
    if problem.is_small_assignment or layout.monotone:
        return None  # These are solved faster than they are resumed.
    if old is not None and sketch is not None and old.layout.rows.atoms is layout.rows.atoms:
        first_sketch = old.first_sketch
    else:
        first_sketch = sketch = _sketch(problem, layout)
    return Warm(
        shape=_shape(problem),
        a=None if problem.a is None else problem.a.copy(),
        b=None if problem.b is None else problem.b.copy(),
        layout=layout,
        tree=basis.tree,
        pool=None if basis.pool is None else (basis.pool.row, basis.pool.col),
        first_sketch=first_sketch,
        last_sketch=sketch,
        was_resumed=basis.started_warm,
        was_pivoted=basis.start == "warm",
    )


def has_old_samples(problem: Problem, warm: Warm, sketch: Floats) -> bool:
    """Tell whether the points are the old ones, and have moved little enough for the old layout."""
    points = problem.points
    if points is None:
        return True
    d = points[0].shape[1]
    if not route.has_moved_little(sketch, warm.last_sketch, warm.first_sketch, problem.n, d):
        return False
    labelled_points = warm.layout.orient(*map(with_labels, points, problem.labels))
    return all(map(is_merge_valid, warm.layout.sides, labelled_points))


def has_old_support(problem: Problem, layout: Layout) -> bool:
    """Tell whether the same points have weight."""
    live = layout.orient(problem.live_rows, problem.live_cols)
    sides = zip(layout.sides, live, layout.orient(problem.a, problem.b), strict=True)
    return all(
        len(side.atoms) == len(points) and (weights is None or weights.take(side.atoms).all())
        for side, points, weights in sides
    )


def resume(
    problem: Problem, warm: Warm, sketch: Floats, budget: Budget
) -> tuple[Layout, Basis] | None:
    """Go on from the old tree, if these are the old samples and it is still a good one."""
    if not has_old_samples(problem, warm, sketch):
        return None
    has_old_weights = _are_equal(problem.a, warm.a) and _are_equal(problem.b, warm.b)
    layout = warm.layout if has_old_weights else _layout_with_new_weights(problem, warm.layout)
    if layout is None:
        return None
    costs = problem.costs(layout, budget.room)
    masses = layout.masses
    cold = choose_start(costs, masses)
    if cold == "auction":
        assert isinstance(costs, Costs)
        matched = match_on_table(costs, column_duals(warm.tree), route.REBID, budget)
        return layout, matched_start(costs, masses, *matched, budget).name_start("warm duals")
    tree = tree_with_new_costs(warm.tree, costs)
    pool = None if warm.pool is None else costs.arcs(*warm.pool)
    improving = 0 if pool is None else count_improving(tree, pool)
    is_weighted_on_index = costs.kind == "index" and cold == "coarse to fine"
    if pool is not None and route.restarts(costs.n, len(pool.row), improving, is_weighted_on_index):
        return None
    is_matching = cold == "matching by levels" and has_old_weights
    if is_matching and route.rematches(costs.n, improving, warm.was_pivoted):
        assert isinstance(costs, Costs)
        matched = rematch(costs, columns_of_rows(tree), column_duals(tree), budget)
        return layout, matched_start(costs, masses, *matched, budget).name_start("warm duals")
    if not has_old_weights:
        plan = greedy_plan(*arcs_from_leaves(tree.parent[:-1], costs.n), masses)
        tree = tree_of(costs, plan, column_duals(tree))
    basis = Basis(costs, masses, tree, pool, budget).pivot_on_pool()
    if isinstance(costs, IndexedCosts) and route.renews_pool(costs.n, improving):
        basis.pool = merge_arcs(_best_arcs(costs, basis.tree, budget), pool, costs.m, costs.width)
        basis.pivot_on_pool()
    return layout, basis.name_start("warm")


def _are_equal(new: Floats | None, old: Floats | None) -> bool:
    return new is old if new is None or old is None else np.array_equal(new, old)


def _best_arcs(costs: Costs, tree: Tree, budget: Budget) -> Arcs:
    """Find a few arcs for every row. Pricing would renew only the rows that already fail."""
    duals, partner, _ = read_duals(tree)
    scan = costs.scan(duals[costs.n :], partner)
    return costs.ask(scan, ids(costs.n), no_limit(costs.n), route.RENEWED, budget)[0]


def _layout_with_new_weights(problem: Problem, layout: Layout) -> Layout | None:
    """Put the new weights in the layout, if the same points are empty and little mass has moved."""
    if not has_old_support(problem, layout):
        return None
    sides = []
    for side, weights in zip(layout.sides, layout.orient(problem.a, problem.b), strict=True):
        mass = masses_of(weights, side.atoms, layout.total)
        if np.abs(mass - side.mass).sum() > route.REWEIGHED * layout.total:
            return None
        sides.append(side._replace(mass=mass))
    return layout._replace(rows=sides[0], cols=sides[1])


def tree_with_new_costs(old: Tree, costs: PricedCosts) -> Tree:
    """Copy a tree, with the potentials that these costs give its arcs."""
    plan, _, children = tree_arcs(old, 0)
    tree = empty_tree(costs.n, costs.m)
    copy_with_costs(old, children, costs.pairs(plan.row, plan.col), tree)
    return tree
