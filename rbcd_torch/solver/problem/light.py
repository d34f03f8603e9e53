"""Points so light that the solver's whole units of mass cannot hold their weights.

The solver rounds them to at least one unit. Its plan is then fitted to the true weights. What finds
no room on the plan's own arcs strays to a heavy point. That is feasible, but need not be optimal.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, concatenated, take, where
from ..kernels.weighing import TOLERATED, weigh
from .base import Problem

#: With this many units, a weight is held to 1e-14 of itself.
RESOLVED = 1 << 46


class Entries(NamedTuple):
    """A plan between the user's points, of total mass 1."""

    row: Ints
    col: Ints
    mass: Floats


def weighed(problem: Problem, plan: Entries, u: Floats, v: Floats) -> tuple[Entries, Entries]:
    """The plan's arcs under the true weights, and the strays."""
    n, weight = problem.n, np.concatenate(problem.shares)
    ends, mass, left = (
        np.stack([plan.row, n + plan.col], 1).ravel(),
        plan.mass.copy(),
        weight.copy(),
    )
    weigh(ends, np.argsort(-weight), weight, mass, left)
    short = left > TOLERATED * weight
    rows, cols, room = where(short[:n]), where(short[n:]), left[short].sum() / TOLERATED
    to_cols, to_rows = (
        _hosts(problem, rows, weight[n:], room),
        _hosts(problem, cols, weight[:n], room),
    )
    to_cols = to_cols[(problem.block(rows, to_cols) - v[to_cols]).argmin(1)]
    to_rows = to_rows[(problem.block(to_rows, cols).T - u[to_rows]).argmin(1)]
    row, col = (np.concatenate(pair, dtype=np.int64) for pair in ((rows, to_rows), (to_cols, cols)))
    return take(plan._replace(mass=mass), mass > 0), Entries(row, col, left[short])


def _hosts(problem: Problem, guests: Ids, weight: Floats, room: float) -> Ids:
    """Points heavy enough to take strays. A sample will do, unless it might be all forbidden."""
    heavy = where((weight > 0) & (weight >= min(room, weight.max() / 2)))
    return heavy if problem.forbids else heavy[:: 1 + len(heavy) * len(guests) // (1 << 22)]


def summed(first: Entries, second: Entries, m: int) -> Entries:
    row, col, mass = concatenated([first, second])
    keys, at = np.unique(row * m + col, return_inverse=True)
    mass = np.bincount(at, mass).astype(np.float64)
    return take(Entries(keys // m, keys % m, mass), mass > 0)
