"""Warm starts: what a solve leaves behind, and how much of it the next one can use.

| The new problem has                    | It reuses                             |
| the same samples, moved a little       | the layout, the tree and the pool     |
| the same, moved further or in a table  | the layout and the duals              |
| the same samples, with nearby weights  | the layout, the tree's arcs, the pool |
| the same samples, reshuffled           | the duals, through a c-transform      |

Fresh samples start cold. Old duals carry the old sample's noise, which costs more to remove than
a whole coarse-to-fine solve.

All of these are guesses that the descent then checks, so none can change the value.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, copied, ids
from ..._common.budget import Budget
from .. import route
from ..costs.base import Costs, PricedCosts, merge_arcs
from ..costs.index import IndexedCosts
from ..descent.basis import Basis
from ..descent.plans import Masses, greedy_plan
from ..descent.spanning import assigned_columns, column_duals, tree_arcs, tree_of
from ..kernels.order import sketch
from ..kernels.simplex import count_improving
from ..kernels.tree import Arcs, Tree, read_duals, reprice
from ..problem.base import Problem, masses_of
from ..problem.layout import Layout, is_merge_valid, with_labels
from ..problem.with_dummies import DummyProblem
from .cold import start_of
from .matched import match_on_table, matched_start, rematch


class Warm(NamedTuple):
    """A warm start is never written to, so that threads and copies can share it."""

    shape: tuple[int, ...]
    a: Floats | None
    b: Floats | None
    layout: Layout
    tree: Tree
    pool: tuple[Ids, Ids] | None
    first_sketch: Floats  # The sketch from when the layout was made.
    last_sketch: Floats
    points: tuple[Floats, Floats, Floats] | None  # The solver's x and y, and u.
    pivoted: bool  # Whether the solve that left this went on from a tree, too.


def _shape(problem: Problem) -> tuple[int, ...]:
    d = 0 if problem.points is None else problem.points[0].shape[1]
    return problem.n, problem.m, d, isinstance(problem, DummyProblem), problem.moves_all_mass


def sketch_of(problem: Problem, layout: Layout) -> Floats:
    """Sample 16 points of each cloud, centred and scaled: no drift or dilation alters a W2 plan."""
    if problem.points is None:
        return np.empty(0)
    x, y = layout.orient(*problem.points)
    out = np.empty((2, 16, min(x.shape[1], 64)))
    sketch(x, layout.rows.atoms, out[0])
    sketch(y, layout.cols.atoms, out[1])
    return out


def remember(
    problem: Problem, layout: Layout, basis: Basis, earlier: Warm | None, seen: Floats | None
) -> Warm | None:
    """Make the warm start that a solve leaves. `seen` is its sketch in the earlier layout."""
    if problem.is_small_assignment or layout.monotone:
        return None  # These are solved faster than they are resumed.
    if earlier is not None and seen is not None and earlier.layout.rows.atoms is layout.rows.atoms:
        first, last = earlier.first_sketch, seen
    else:
        first = last = sketch_of(problem, layout)
    a, b = (None if weights is None else weights.copy() for weights in (problem.a, problem.b))
    pool = None if basis.pool is None else (basis.pool.row, basis.pool.col)
    costs, points = basis.costs, None
    if isinstance(costs, IndexedCosts) and problem.moves_all_mass:
        points = (costs.x, costs.y, basis.u)
    pivoted = basis.start == "warm"
    return Warm(_shape(problem), a, b, layout, basis.tree, pool, first, last, points, pivoted)


def _same(new: Floats | None, old: Floats | None) -> bool:
    return new is old if new is None or old is None else np.array_equal(new, old)


def recognise(problem: Problem, warm: Warm | None) -> Floats | None:
    """Give the problem's sketch in the old layout, if it has the old shape."""
    if warm is None or warm.shape != _shape(problem):
        return None
    return sketch_of(problem, warm.layout)


def has_old_samples(problem: Problem, warm: Warm, now: Floats) -> bool:
    """Tell whether the points are the old ones, and have moved little enough for the old layout."""
    if (points := problem.points) is None:
        return True
    spacing = problem.n ** (-1 / points[0].shape[1])
    if np.square(now - warm.last_sketch).sum() > (route.STRIDE * spacing) ** 2:
        return False
    if np.square(now - warm.first_sketch).sum() > route.DEFORMED:
        return False
    whole = warm.layout.orient(*map(with_labels, points, problem.labels))
    return all(map(is_merge_valid, warm.layout.sides, whole))


def has_old_support(problem: Problem, layout: Layout) -> bool:
    """Tell whether the same points have weight."""
    live = layout.orient(problem.live_rows, problem.live_cols)
    return all(map(np.array_equal, (np.sort(side.atoms) for side in layout.sides), live))


def resume(
    problem: Problem, warm: Warm, now: Floats, budget: Budget
) -> tuple[Layout, Basis] | None:
    """Go on from the old tree, if these are the old samples and it is still a good one."""
    if not has_old_samples(problem, warm, now):
        return None
    layout = warm.layout
    same_weights = _same(problem.a, warm.a) and _same(problem.b, warm.b)
    if not same_weights:
        if (reweighed := _reweighed(problem, layout)) is None:
            return None
        layout = reweighed
    costs, masses = problem.costs(layout, budget.room), layout.masses
    start = start_of(costs, masses)
    if start == "auction":
        assert isinstance(costs, Costs)
        matched = match_on_table(costs, column_duals(warm.tree), route.REBID, budget)
        return layout, matched_start(costs, masses, *matched, budget).begun_by("warm duals")
    tree = repriced(warm.tree, costs)
    pool = None if warm.pool is None else costs.arcs(*warm.pool)
    improving = 0 if pool is None else count_improving(tree, pool)
    if pool is not None and route.restarts(costs.n, len(pool.row), improving, start, costs.kind):
        return None
    by_levels = start == "matching by levels" and same_weights
    if by_levels and route.rematches(costs.n, improving, warm.pivoted):
        assert isinstance(costs, Costs)
        return layout, _rematched(costs, masses, assigned_columns(tree), column_duals(tree), budget)
    if not same_weights:
        old, _, nodes = tree_arcs(tree, 0)
        leaves_first = np.argsort(tree.size[nodes], kind="stable")
        plan = greedy_plan(old.row[leaves_first], old.col[leaves_first], layout.masses)
        tree = tree_of(costs, plan, column_duals(tree))
    basis = Basis(costs, masses, tree, pool, budget).relax()
    if isinstance(costs, IndexedCosts) and route.renews_pool(costs.n, improving):
        basis.pool = merge_arcs(_best_arcs(costs, basis.tree, budget), pool, costs.m, costs.width)
        basis.relax()
    return layout, basis.begun_by("warm")


def _best_arcs(costs: Costs, tree: Tree, budget: Budget) -> Arcs:
    """Find a few arcs for every row. Pricing would renew only the rows that already fail."""
    duals, partner = np.empty(costs.n + costs.m), np.zeros(costs.m, np.uint32)
    read_duals(tree, duals, partner)
    scan, limit = costs.scan(duals[costs.n :], partner), np.full(costs.n, np.inf)
    return costs.arcs(*costs.ask(scan, ids(costs.n), limit, route.RENEWED, budget)[:2])


def _rematched(costs: Costs, masses: Masses, col: Ids, v: Floats, budget: Budget) -> Basis:
    matched = rematch(costs, col, v, budget)
    return matched_start(costs, masses, *matched, budget).begun_by("warm duals")


def _reweighed(problem: Problem, layout: Layout) -> Layout | None:
    """Put the new weights in the layout, if the same points are empty and little mass has moved."""
    if not has_old_support(problem, layout):
        return None
    sides = []
    for side, new in zip(layout.sides, layout.orient(problem.a, problem.b), strict=True):
        mass = masses_of(new, side.atoms, layout.total)
        if np.abs(mass - side.mass).sum() > route.REWEIGHED * layout.total:
            return None
        sides.append(side._replace(mass=mass))
    return layout._replace(rows=sides[0], cols=sides[1])


def repriced(old: Tree, costs: PricedCosts) -> Tree:
    tree = copied(old)
    plan, _, nodes = tree_arcs(tree, 0)
    reprice(tree, nodes, costs.pairs(plan.row, plan.col))
    return tree


def carry_duals(costs: PricedCosts, layout: Layout, warm: Warm, budget: Budget) -> Basis | None:
    """Start a matching from the old duals, if these are the old samples in another order."""
    if not (isinstance(costs, IndexedCosts) and warm.points is not None):
        return None
    x, y, u = warm.points
    if not (_same_set(costs.y, y) and _same_set(costs.x, x) and layout.masses.is_assignment):
        return None
    if not warm.layout.masses.is_assignment:
        return None
    col = assigned_columns(warm.tree)
    return _rematched(costs, layout.masses, col, costs.c_transform_from(x, u, col, budget), budget)


def _same_set(new: Floats, old: Floats) -> bool:
    """Tell whether each axis has the same quantiles, to well within a fresh sample's error."""
    return new.shape == old.shape and all(
        np.abs(np.sort(ours) - np.sort(theirs)).mean() <= 0.2 * ours.std() / len(ours) ** 0.5
        for ours, theirs in zip(new.T, old.T, strict=True)
    )
