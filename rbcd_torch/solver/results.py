"""What the solver returns for a batch of problems."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.arrays import Floats, Ids, Ints, concatenated
from .descent.loop import Outcome
from .kernels.plans import Plan
from .problem.base import in_user_units
from .route import Route
from .starts.warm import Warm


class Optima(NamedTuple):
    """The optima of a batch are all that its derivatives need.

    Costs, gaps and duals are in each problem's own units, so that they stay in range. The user's
    are `length ** p` times as large. A failed problem has NaN for its cost, masses and duals.
    """

    costs: Floats
    gaps: Floats
    lengths: Floats | float  # A float stands for 1 in every problem.
    #: The arcs of all plans, if they were requested, and the problem that each arc belongs to.
    plan: Plan
    problem: Ids
    #: If they were requested, the duals of all problems. `Spans` tells where each one's lie.
    duals: Floats
    #: The places there of the points without weight that are not finite, and so have no dual.
    undefined: Ints
    #: The problems whose input was not finite, where the request let that propagate.
    failed: Ints

    def values(self, p: float) -> Floats:
        """Give each problem's optimal cost in the user's units."""
        return in_user_units(self.costs, self.lengths, p)

    def distances(self, p: float) -> Floats:
        """Give the p-th roots of the values, which may be in range where the values are not."""
        roots = self.costs if p == 1 else np.sqrt(self.costs) if p == 2 else self.costs ** (1 / p)
        return roots if isinstance(self.lengths, float) else roots * self.lengths


class Report(NamedTuple):
    """A report tells how the general path went with one problem."""

    outcome: Outcome
    route: Route


class BatchResults(NamedTuple):
    optima: Optima
    #: The new warm starts, by problem, if they were requested.
    starts: Mapping[int, Warm]
    #: The reports of the general path, by problem.
    reports: Mapping[int, Report]
    #: How the small-problem kernel started each of the other problems.
    small: NDArray[np.uint8]


def joined(parts: Sequence[Optima]) -> Optima:
    """Give the optima of the batch that holds the problems of all `parts`, in their order."""
    problems = [0, *itertools.accumulate(len(part.costs) for part in parts)]
    nodes = [0, *itertools.accumulate(len(part.duals) for part in parts)]
    shifted = [
        part._replace(
            lengths=np.broadcast_to(part.lengths, part.costs.shape),
            problem=part.problem + np.uint32(problem),
            undefined=part.undefined + node,
            failed=part.failed + problem,
        )
        for part, problem, node in zip(parts, problems, nodes, strict=False)
    ]
    return concatenated(shifted)
