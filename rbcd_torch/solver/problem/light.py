"""Points so light that the solver's whole units of mass cannot hold their weights.

The solver rounds them to at least one unit. Its plan is then fitted to the true weights. What finds
no room on the plan's own arcs is left over, and goes to a heavy point. That is feasible, but need
not be optimal: `refinement.py` mends it.
"""

import numpy as np

from ..._common.arrays import Floats, Ids, concatenated, ends_of, keys_of, take, where
from ..kernels.light import TOLERATED, fit_masses
from ..kernels.plans import Plan
from .base import Problem


def fit_to_weights(problem: Problem, plan: Plan, u: Floats, v: Floats) -> tuple[Plan, Plan]:
    """Give the plan's arcs under the true weights, and new arcs for what is left over."""
    n, weight = problem.n, np.concatenate(problem.shares)
    ends, mass, left = (
        np.stack([plan.row, n + plan.col], 1).ravel().astype(np.int64),
        plan.mass.copy(),
        weight.copy(),
    )
    fit_masses(ends, np.argsort(-weight), weight, mass, left)
    short = left > TOLERATED * weight
    rows, cols, room = where(short[:n]), where(short[n:]), left[short].sum() / TOLERATED
    to_cols, to_rows = (
        _heavy_points(problem, rows, weight[n:], room),
        _heavy_points(problem, cols, weight[:n], room),
    )
    to_cols, to_rows = (
        problem.nearest(0, rows, to_cols, v)[0],
        problem.nearest(1, cols, to_rows, u)[0],
    )
    row, col = np.append(rows, to_rows), np.append(to_cols, cols)
    return take(plan._replace(mass=mass), mass > 0), Plan(row, col, left[short])


def _heavy_points(problem: Problem, light: Ids, weight: Floats, room: float) -> Ids:
    """Find points that can take the leftovers. A sample will do, unless some are forbidden."""
    heavy = where((weight > 0) & (weight >= min(room, weight.max() / 2)))
    return heavy if problem.forbids else heavy[:: 1 + len(heavy) * len(light) // (1 << 22)]


def add_plans(first: Plan, second: Plan, m: int) -> Plan:
    if len(second.row) == 0:
        return first
    row, col, mass = concatenated([first, second])
    keys, at = np.unique(keys_of(row, col, m), return_inverse=True)
    mass = np.bincount(at, mass)
    return take(Plan(*ends_of(keys, m), mass), mass > 0)
