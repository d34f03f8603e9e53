"""What the forward pass leaves for the backward pass."""

from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Floats, Ids, Ints, sums_by
from ..solver.kernels.plans import Plan
from ..solver.problem.base import in_user_units
from ..solver.results import Optima
from ..solver.spans import Spans
from .settings import Settings


class Solved(NamedTuple):
    """This is all that the backward pass knows of a batch, beside its tensors."""

    optima: Optima
    spans: Spans
    settings: Settings
    #: If x holds only this rank's rows of the one problem, these are their numbers.
    own_rows: range | None = None
    #: If the costs are sparse, these are the places of their stored entries.
    stored: Ints | None = None

    def own_arcs(self) -> tuple[Plan, Ids, Ints | None]:
        """Give the arcs from the rows that x holds, their problems, and their places unless all."""
        plan, problem, rows = self.optima.plan, self.optima.problem, self.own_rows
        if rows is None:
            return plan, problem, None
        arcs = np.flatnonzero((rows.start <= plan.row) & (plan.row < rows.stop))
        own = Plan(plan.row[arcs] - np.uint32(rows.start), plan.col[arcs], plan.mass[arcs])
        return own, problem[arcs], arcs

    def distances(self) -> Floats:
        return self.optima.distances(self.settings.p)

    def values(self) -> Floats:
        """Give each problem's loss."""
        if not self.settings.root:
            return self.optima.values(self.settings.p)
        degree = self.settings.degree
        return self.distances() if degree == 1 else self.distances() ** degree

    def entries(self) -> Ints:
        """Give the place of each arc among all given costs."""
        problem, (row, col, _) = self.optima.problem, self.optima.plan
        places: Any = self.spans.x.take(problem) + self.spans.m.take(problem) * row + col
        if self.stored is None:
            return places
        # A failed problem's arcs need not be stored. Their NaN goes to entries of its own that are.
        ends = self.spans.x, self.spans.x + self.spans.n * self.spans.m
        first, stop = np.searchsorted(self.stored, ends)[:, problem]
        found = np.minimum(np.searchsorted(self.stored, places), stop - 1)
        return np.where(first < stop, found, len(self.stored))

    def cost_units(self) -> Floats:
        """Give each problem a length in whose p-th power its cost is differentiated.

        A root is taken in units of itself, in which no power of a distance leaves float64's range.
        """
        distances = self.distances() if self.settings.root else np.ones(self.spans.size)
        return np.where(distances == 0, 1.0, distances)

    def weighing(self, side: int, given: Floats | None) -> "Weighing":
        """Describe the weights of the rows (side 0) or of the columns (1)."""
        problem, place, node = self.spans.points(side)
        weights = np.ones(len(place)) if given is None else given.take(place)
        totals, lengths = sums_by(problem, weights, self.spans.size), self.optima.lengths
        scales = (lengths / self.cost_units())[problem]
        # They are kept finite, so that the weight zero of a far-off point cancels its dual.
        duals = in_user_units(self.optima.duals[node], scales, self.settings.p).clip(-1e300, 1e300)
        with np.errstate(invalid="ignore"):  # A failed problem's weights may be infinite.
            shares = weights / totals[problem]
        centred = duals - sums_by(problem, duals * shares, self.spans.size)[problem]
        undefined = self.optima.undefined
        fixed = np.flatnonzero(np.isin(node, undefined)) if len(undefined) else undefined
        centred[fixed] = 0
        return Weighing(problem, place, node, totals, shares, centred, fixed)


class Weighing(NamedTuple):
    """Most fields have an entry for each row, or for each column, of each problem."""

    problem: Ints
    #: The place of the point's weight among those given, and that of its dual.
    place: Ints
    node: Ints
    #: The total weight of each problem.
    totals: Floats
    #: The weights, scaled to the total 1.
    shares: Floats
    #: The duals less their mean, in `cost_units`. To centre them is the derivative of that scaling.
    centred: Floats
    #: The entries whose points are not finite, so that their weights have no derivatives.
    fixed: Ints
