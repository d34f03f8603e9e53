"""Where the arcs of the plans lie in the inputs, if those hold only some of the pairs."""

from typing import Any

import numpy as np

from ..._common.arrays import Ids, Ints
from ...solver.batch_result import BatchResult
from ...solver.kernels.plans import Plan
from ..reading.inputs import Pattern, RankRows


def arcs_of_rank(result: BatchResult, rows: RankRows) -> tuple[Plan, Ids, Ints]:
    """Give the arcs from this rank's rows, which it numbers from 0.

    It also gives their problems, and their places among all arcs.
    """
    plan = result.plan
    places = np.flatnonzero((rows.own.start <= plan.row) & (plan.row < rows.own.stop))
    own_rows = plan.row[places] - np.uint32(rows.own.start)
    return Plan(own_rows, plan.col[places], plan.mass[places]), result.arc_problem[places], places


def cost_entries(result: BatchResult, pattern: Pattern | None) -> Ints:
    """Give the place of each arc among all given costs, or among the stored ones."""
    spans = result.spans
    problem = result.arc_problem
    row, col, _ = result.plan
    keys: Any = spans.x.take(problem) + spans.m.take(problem) * row + col
    if pattern is None:
        return keys
    # A failed problem's arcs need not be stored. Their NaN goes to entries of its own that are,
    # or to the spare value after the last.
    first = np.searchsorted(pattern.keys, spans.x)[problem]
    stop = np.searchsorted(pattern.keys, spans.x + spans.n * spans.m)[problem]
    nearest = np.minimum(np.searchsorted(pattern.keys, keys), stop - 1)
    return np.where(first < stop, nearest, len(pattern.keys))
