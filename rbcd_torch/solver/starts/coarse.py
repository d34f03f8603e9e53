"""The start for weighted points in cells: the optimal plan of a coarser problem, spread out."""

from collections.abc import Callable

import numpy as np

from ..._common.arrays import Ints, ids
from ..._common.budget import Budget
from .. import route
from ..costs.base import Groups, Priced
from ..descent.basis import Basis
from ..descent.loop import descend
from ..descent.plans import Masses, refine
from ..descent.spanning import tree_arcs, tree_of
from ..descent.working_sets import NoDraws
from ..options import DEFAULTS
from .greedy import sinkhorn_start


def _grouped(mass: Ints, size: int, has_dummy: bool) -> tuple[Groups, Ints, Ints]:
    """Group the real points, and give each group's first member and mass. A dummy stays alone."""
    real = len(mass) - has_dummy
    first = np.append(np.arange(0, real, size), np.arange(real, len(mass)))
    totals = np.add.reduceat(mass, first)
    return Groups(size, mass[:real] / np.repeat(totals, size)[:real]), first, totals


def coarse_to_fine(
    costs: Priced, masses: Masses, budget: Budget, start: Callable[..., Basis]
) -> Basis:
    """Solve between pairs of neighbours. Their plan gives the start, and their duals the pool."""
    width = 2 if 2 * costs.m > costs.n else 1
    rows, first_row, supply = _grouped(masses.supply, 2, costs.dummies[0])
    cols, first_col, demand = _grouped(masses.demand, width, costs.dummies[1])
    smaller, lift = costs.grouped(rows, cols)
    coarse = start(smaller, Masses(supply, demand, masses.total), budget)
    if budget.expired():
        plan = refine(
            tree_arcs(coarse.tree, 1)[0], first_row, first_col, masses.supply, masses.demand
        )
        return Basis(costs, masses, tree_of(costs, plan), None, budget)
    descend(coarse, NoDraws(), DEFAULTS, budget)
    plan = refine(coarse.plan, first_row, first_col, masses.supply, masses.demand)
    target, source = np.zeros(smaller.n, np.uint32), np.zeros(costs.m, np.uint32)
    group = np.where(plan.row < len(rows.share), plan.row // 2, smaller.n - 1)
    target[group], source[plan.col] = plan.col, plan.row
    v = lift(coarse.u, target, budget)
    if not route.spreads_coarse_plan(costs.kind, any(costs.dummies)):
        return sinkhorn_start(costs, masses, v, source, budget)
    pool, u = costs.best(costs.scan(v, source), ids(costs.n), budget)
    return Basis(costs, masses, tree_of(costs, plan, v), pool, budget).priced_under(u, v)
