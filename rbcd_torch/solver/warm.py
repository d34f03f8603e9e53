"""Warm starts: what a solve leaves behind, and how much of it the next one can use.

| The new problem has                    | It reuses                             |
| the same samples, moved a little       | the layout, the tree and the pool     |
| the same samples, with nearby weights  | the layout, the tree's arcs, the pool |
| other samples of similar distributions | the duals, through a c-transform      |

All of these are guesses that the descent then checks, so none can change the value.
"""

from typing import NamedTuple

import numpy as np

from .basis import Basis, plant, tree_arcs
from .budget import Budget
from .clouds import CloudCosts, IndexedCosts
from .costs import Costs, ids
from .kernels.jit import Floats, Ids
from .kernels.simplex import count_improving
from .kernels.tree import Tree, compute_potentials
from .matching import DENSE_SIZE, rematch
from .plans import greedy
from .problem import CloudProblem, Layout, Problem
from .sides import masses_of, still_merged
from .starts import is_assignment, matched_start

#: A tree is worth keeping while fewer than this share of the pool's arcs improve on it.
STALE = 0.3


class Warm(NamedTuple):
    """Never written to, so that threads and copies can share it."""

    shape: tuple[int, ...]
    a: Floats | None
    b: Floats | None
    layout: Layout
    tree: Tree
    pool: tuple[Ids, Ids] | None
    sample: Floats | None  # A few points, as they were when the layout was made.
    rows: tuple[Floats, Floats, Floats] | None  # The solver's x and y, and u.


def _shape(problem: Problem) -> tuple[int, ...]:
    d = problem.x.shape[1] if isinstance(problem, CloudProblem) else 0
    return problem.n, problem.m, d


def _sample(problem: Problem, layout: Layout) -> Floats | None:
    """16 points of each cloud, centred and scaled: a drift or a dilation changes no W2 plan."""
    if not isinstance(problem, CloudProblem):
        return None
    clouds = zip(layout.facing(problem.x, problem.y), layout[:2], strict=True)
    points = np.array([cloud[side.atoms[_SPREAD % len(side.atoms)], :64] for cloud, side in clouds])
    points -= points.sum(1, keepdims=True) / 16
    return points / (np.sqrt(np.square(points).sum((1, 2), keepdims=True)) + 1e-300)


_SPREAD = np.arange(16) * 2654435761


def remember(problem: Problem, layout: Layout, basis: Basis, earlier: Warm | None) -> Warm:
    kept = earlier is not None and earlier.layout.rows.atoms is layout.rows.atoms
    sample = earlier.sample if earlier is not None and kept else _sample(problem, layout)
    a, b = (None if weights is None else weights.copy() for weights in (problem.a, problem.b))
    pool = None if basis.pool is None else (basis.pool.row, basis.pool.col)
    costs, rows = basis.costs, None
    if isinstance(costs, IndexedCosts):
        rows = (costs.x, costs.y, basis.u)
    return Warm(_shape(problem), a, b, layout, basis.tree, pool, sample, rows)


def _same(new: Floats | None, old: Floats | None) -> bool:
    return new is old if new is None or old is None else np.array_equal(new, old)


def resume(problem: Problem, warm: Warm, budget: Budget) -> tuple[Layout, Basis] | None:
    """Go on from the old tree, if these are the old samples and it is still a good one."""
    layout = warm.layout
    if warm.shape != _shape(problem) or layout.monotone:
        return None
    if isinstance(problem, CloudProblem):
        if np.square(_sample(problem, layout) - warm.sample).sum() > 0.5:
            return None
        if not all(map(still_merged, layout[:2], layout.facing(problem.x, problem.y))):
            return None
    same_weights = _same(problem.a, warm.a) and _same(problem.b, warm.b)
    if not same_weights and (layout := _reweighed(problem, layout)) is None:
        return None
    costs = problem.costs(layout)
    tree = _repriced(warm.tree, costs)
    pool = None if warm.pool is None else costs.arcs(*warm.pool)
    if pool is not None and count_improving(tree, pool) > STALE * len(pool.row):
        return None
    if not same_weights:
        plan, nodes = tree_arcs(tree, 0)
        leaves_first = np.argsort(tree.depth[nodes], kind="stable")[::-1]
        plan = greedy(plan.row[leaves_first], plan.col[leaves_first], layout.masses)
        tree = plant(costs, plan, -tree.potential[costs.n : -1])
    return layout, Basis(costs, layout.masses, tree, pool, budget).relax()


def _reweighed(problem: Problem, layout: Layout) -> Layout | None:
    """The layout with the new weights, if the same points are empty and little mass has moved."""
    sides = []
    weights = layout.facing(problem.a, problem.b)
    live = layout.facing(problem.live_rows, problem.live_cols)
    for side, new, atoms in zip(layout[:2], weights, live, strict=True):
        if not np.array_equal(np.sort(side.atoms), atoms):
            return None
        mass = masses_of(new, side.atoms, layout.total)
        if np.abs(mass - side.mass).sum() > MOVED * layout.total:
            return None
        sides.append(side._replace(mass=mass))
    return layout._replace(rows=sides[0], cols=sides[1])
MOVED=0.05

def _repriced(old: Tree, costs: Costs) -> Tree:
    tree = Tree(old.n, *(field.copy() for field in old[1:]))
    plan, nodes = tree_arcs(tree, 0)
    tree.cost.put(nodes, costs.pairs(plan.row, plan.col))
    compute_potentials(tree)
    return tree


def carry_duals(costs: Costs, layout: Layout, warm: Warm, budget: Budget) -> Basis | None:
    """Start a matching from the old duals, if they suit the new samples."""
    masses = layout.masses
    if not (isinstance(costs, IndexedCosts) and warm.rows is not None and costs.n > DENSE_SIZE):
        return None
    x, y, u = warm.rows
    if x.shape[1] != costs.x.shape[1] or 2 * len(x) < costs.n or not is_assignment(masses):
        return None
    plan, _ = tree_arcs(warm.tree, 1)
    target = np.zeros(len(x), np.uint32)
    target[plan.row] = plan.col * np.int64(costs.m) // len(y)
    v = costs.transform_from(x, u, target, budget)
    col = ids(costs.n)
    if len(x) == costs.n and len(plan.row) == costs.n:
        col = target
    return matched_start(costs, masses, *rematch(costs, col, v, budget), budget)
