"""The result of a batch of problems."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.arrays import Floats, Ids, Ints, concatenated
from .kernels.plans import Plan
from .kernels.small import RESUMED
from .problem.base import in_user_units
from .result import Result
from .spans import Spans
from .starts.warm import Start


class BatchResult(NamedTuple):
    """The plans and the duals of all problems, end to end. A loss's derivatives need no more.

    Costs, gaps and duals are in each problem's own units, so that they stay in range. The user's
    are `length ** p` times as large. A failed problem has NaN for its cost, masses and duals.
    """

    spans: Spans
    costs: Floats
    gaps: Floats
    #: Each problem's length, or the float 1 if all of them are 1.
    lengths: Floats | float
    #: The arcs of all plans, if they were requested, and the problem that each arc belongs to.
    plan: Plan
    arc_problem: Ids
    #: If they were requested, the duals of all problems. `spans` tells where each one's lie.
    duals: Floats
    #: The places in `duals` of the points without weight that are not finite, and so have no dual.
    undefined: Ints
    #: The problems whose input was not finite, where the request let that propagate.
    failed: Ints
    #: For each problem, the start by which a kernel solved it whole, if one did.
    kernel_starts: NDArray[np.uint8]
    #: The result of each problem that the driver solved.
    from_driver: Mapping[int, Result]
    #: What the next batch can start from, by problem.
    warm_starts: Mapping[int, Start]

    def values(self, p: float) -> Floats:
        """Give each problem's optimal cost in the user's units."""
        return in_user_units(self.costs, self.lengths, p)

    def distances(self, p: float) -> Floats:
        """Give the p-th roots of the values, which may be in range where the values are not."""
        if p == 1:
            roots = self.costs
        elif p == 2:
            roots = np.sqrt(self.costs)
        else:
            roots = self.costs ** (1 / p)
        return roots if isinstance(self.lengths, float) else roots * self.lengths

    def count_warm(self) -> int:
        """Count the problems that went on from an earlier solve."""
        by_driver = sum(one.started_warm for one in self.from_driver.values())
        return by_driver + self.kernel_starts.tobytes().count(RESUMED)

    def arc_nodes(self) -> tuple[Ints, Ints]:
        """Give the places in `duals` of each arc's row, and of its column."""
        rows = self.spans.u[self.arc_problem] + self.plan.row
        cols = self.spans.v[self.arc_problem] + self.plan.col
        return rows, cols

    def arc_points(self) -> tuple[Ints, Ints]:
        """Give the places of each arc's row in x, and of its column in y."""
        rows = self.spans.x[self.arc_problem] + self.plan.row
        cols = self.spans.y[self.arc_problem] + self.plan.col
        return rows, cols


def join_results(parts: Sequence[BatchResult], spans: Spans) -> BatchResult:
    """Give the result of the batch that holds the problems of all `parts`, in their order.

    `spans` are those of that batch. The driver's own results and the warm starts are left out.
    """
    first_problems = [0, *itertools.accumulate(len(part.costs) for part in parts)]
    first_nodes = [0, *itertools.accumulate(len(part.duals) for part in parts)]
    placed = list(zip(parts, first_problems, first_nodes, strict=False))
    return BatchResult(
        spans,
        np.concatenate([part.costs for part in parts]),
        np.concatenate([part.gaps for part in parts]),
        np.concatenate([np.broadcast_to(part.lengths, part.costs.shape) for part in parts]),
        concatenated([part.plan for part in parts]),
        np.concatenate([part.arc_problem + np.uint32(first) for part, first, _ in placed]),
        np.concatenate([part.duals for part in parts]),
        np.concatenate([part.undefined + first for part, _, first in placed]),
        np.concatenate([part.failed + first for part, first, _ in placed]),
        np.concatenate([part.kernel_starts for part in parts]),
        {},
        {},
    )
