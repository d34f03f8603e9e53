"""How the optimal cost depends on weights that are scaled to the total 1."""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ints, sums_by
from ...solver.batch_result import BatchResult
from ...solver.problem.base import LARGEST_DUAL, in_user_units
from ..settings import Settings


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
    centred_duals: Floats
    #: The entries whose points are not finite, so that their weights have no derivatives.
    undefined: Ints


def weigh_side(
    result: BatchResult, settings: Settings, side: int, given: Floats | None
) -> Weighing:
    """Describe the weights of the rows (side 0) or of the columns (side 1)."""
    count = result.spans.size
    problem, place, node = result.spans.points(side)
    weights = np.ones(len(place)) if given is None else given.take(place)
    totals = sums_by(problem, weights, count)
    with np.errstate(invalid="ignore"):  # A failed problem's weights may be infinite.
        shares = weights / totals[problem]
    lengths = (result.lengths / settings.cost_units(result))[problem]
    # They are kept finite, so that the weight zero of a far-off point cancels its dual.
    duals = in_user_units(result.duals[node], lengths, settings.p).clip(-LARGEST_DUAL, LARGEST_DUAL)
    centred_duals = duals - sums_by(problem, duals * shares, count)[problem]
    undefined = result.undefined
    if len(undefined):
        undefined = np.flatnonzero(np.isin(node, undefined))
    centred_duals[undefined] = 0
    return Weighing(problem, place, node, totals, shares, centred_duals, undefined)
