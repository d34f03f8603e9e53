"""Making sure that a user's function gives each pair of points one distance.

The solver sees distances in blocks, and the loss takes them from single pairs. If the two disagree,
the plan is optimal for other costs than those that give the loss. `torch.cdist` does that, since on
large blocks it takes a product, which loses the digits of near points. Small blocks cure it.
Nothing cures a function that draws random numbers, or mixes the points of a call.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from .._common.arrays import Floats, Ids, Ints, golden_ids
from .._common.devices import autocast_dtype
from ..solver.problem.from_function import Distances
from .reading.inputs import Inputs

_Result = TypeVar("_Result")

#: A pair's cost in a block may differ from its cost alone by this share of a plan's mean cost.
_AGREEMENT = 1e-3
#: `torch.cdist` takes the product once a cloud has more points than this.
_SMALL_BLOCK = 25


class SolvedArcs(NamedTuple):
    """Each arc of some plans has the places of its points in x and in y, and its problem."""

    rows: Ints
    cols: Ints
    problem: Ints | Ids


def solve_on_agreed_costs(
    solve: Callable[[Distances], tuple[_Result, SolvedArcs]],
    distances: Distances,
    largest_cloud: int,
    inputs: Inputs,
) -> tuple[_Result, Floats]:
    """Give the result of `solve`, and the distances of its arcs as single pairs."""
    # Half precision rounds by more than `_AGREEMENT`, and its user has chosen that.
    dtype = autocast_dtype(inputs.x.device) or inputs.metric_dtype
    tolerance = max(_AGREEMENT, torch.finfo(dtype).eps)
    shape = (32, 8) if largest_cloud > _SMALL_BLOCK else (4, 4)
    # A network rounds a point's features differently in batches of other shapes. Between clouds
    # that nearly coincide that exceeds any share of the plan's cost, so the last try allows for it.
    tries = [(distances, 0.0), (_in_small_blocks(distances), tolerance)]
    for seen, rounding in tries if largest_cloud > _SMALL_BLOCK else [(distances, tolerance)]:
        result, arcs = solve(seen)
        arc_distances = np.maximum(distances.pairs(arcs.rows, arcs.cols), 0)
        if distances.is_consistent:
            return result, arc_distances
        if not (_disagreement(seen, arcs, arc_distances, shape, rounding) > tolerance).any():
            return result, arc_distances
    raise ValueError(
        "the metric gives a pair of points different distances in different calls, so no plan is "
        "optimal for it. If it draws random numbers or mixes points, turn off dropout, batch norm "
        "and the like. If it rounds, centre the points, or let it take float64."
    )


def _in_small_blocks(distances: Distances) -> Distances:
    """Give the same distances, from calls in which no cloud has over `_SMALL_BLOCK` points."""

    def cut(places: Ints) -> Ints:
        """Cut each row of places into parts. The last part is filled up with the last place."""
        padded = np.pad(places, ((0, 0), (0, -places.shape[1] % _SMALL_BLOCK)), "edge")
        return padded.reshape(len(places), -1, _SMALL_BLOCK)

    def between(rows: Ints, cols: Ints) -> Floats:
        if max(rows.shape[1], cols.shape[1]) <= _SMALL_BLOCK:
            return distances.between(rows, cols)
        row_parts, col_parts = np.broadcast_arrays(cut(rows)[:, :, None], cut(cols)[:, None])
        flat_shape = -1, _SMALL_BLOCK
        blocks = distances.between(row_parts.reshape(flat_shape), col_parts.reshape(flat_shape))
        blocks = blocks.reshape(*row_parts.shape, _SMALL_BLOCK).swapaxes(2, 3)
        matrices = blocks.reshape(len(rows), blocks.shape[1] * _SMALL_BLOCK, -1)
        return matrices[:, : rows.shape[1], : cols.shape[1]]

    return distances._replace(between=between)


def _disagreement(
    distances: Distances,
    arcs: SolvedArcs,
    arc_distances: Floats,
    shape: tuple[int, int],
    rounding: float,
) -> Floats:
    """Measure some arcs of each plan again, in a block of this shape, and give their mean error.

    It is relative to the plan's mean cost, and divided by p. It leaves out the share `rounding` of
    the block's usual distance.
    """
    is_usable = np.isfinite(arc_distances)
    order = np.flatnonzero(is_usable)[np.argsort(arcs.problem[is_usable], kind="stable")]
    _, first, counts = np.unique(arcs.problem[order], return_index=True, return_counts=True)
    if len(first) == 0:
        return np.empty(0)
    height, width = shape
    sample = order[first[:, None] + golden_ids(height, 1 << 16) * counts[:, None] // (1 << 16)]
    per_call = max(distances.most // (height * width), 1)
    parts = [
        distances.between(arcs.rows[some], arcs.cols[some[:, :width]])
        for some in np.split(sample, range(per_call, len(sample), per_call))
    ]
    blocks = np.maximum(np.concatenate(parts), 0)
    alone = arc_distances[sample[:, :width]]
    # Each plan's distances are divided by its longest, so that their powers stay in range.
    longest = np.maximum.reduceat(arc_distances[order], first)
    with np.errstate(all="ignore"):
        usual = np.median(np.nan_to_num(blocks, posinf=0), axis=(1, 2))
        misses = np.abs(blocks.diagonal(axis1=1, axis2=2) - alone)
        misses = np.maximum(misses - rounding * usual[:, None], 0)
        costs_alone = (alone / longest[:, None]) ** distances.p
        errors = ((alone + misses) / longest[:, None]) ** distances.p - costs_alone
        all_costs = (arc_distances[order] / np.repeat(longest, counts)) ** distances.p
        mean_costs = np.add.reduceat(all_costs, first) / counts
        return errors.mean(1) / mean_costs / distances.p
