"""A user's own function as the metric.

The solver calls it on blocks of pairs, without a graph. It is then called on the plans' arcs alone,
as a batch of single pairs: those distances give the value and its derivatives. The points stay on
the function's device throughout, and only distances, their gradients and indices travel.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats, Ints, golden_ids, sums_by
from .._common.no_graph import call_without_graph
from ..solver import route
from ..solver.batch_result import BatchResult
from ..solver.ground.named import FunctionMetric
from ..solver.problem.from_function import Distances
from .derivatives.indexing import select_on_device
from .reading.inputs import Inputs
from .reading.placement import metric_dtype
from .settings import Settings
from .transforms import arrays_of, untransformed

#: A pair's cost in a block may differ from its cost alone by this share of a plan's mean cost.
_AGREEMENT = 1e-3
#: `torch.cdist` changes to a formula that loses digits once a cloud has more points than this.
_CDIST_SWITCH = 25


def call_metric(function: Callable[..., Any], x: Tensor, y: Tensor) -> Tensor:
    """Give the distances between two batches of clouds, in float64 on the CPU."""
    distances = function(x, y)
    if not isinstance(distances, Tensor):
        found = type(distances).__name__
    elif distances.shape != (len(x), x.shape[1], y.shape[1]) or distances.is_complex():
        found = f"{distances.dtype} of shape {tuple(distances.shape)}"
    else:
        return distances.cpu().double()
    raise ValueError(
        "the metric must map (B, n, d) and (B, m, d) to a real tensor (B, n, m), as "
        f"torch.cdist does, but for {tuple(x.shape)} and {tuple(y.shape)} it gives {found}"
    )


def distances_of(metric: FunctionMetric, inputs: Inputs) -> Distances:
    """The points must be on the function's device already."""

    def plain_rows(points: Tensor) -> Tensor:
        return points.detach().flatten(0, -2).to(metric_dtype(inputs))

    x = untransformed(plain_rows, inputs.x)
    y = untransformed(plain_rows, inputs.y)

    def between(rows: Ints, cols: Ints) -> Floats:
        sources = _copy_points(x, rows)
        targets = _copy_points(y, cols)
        return arrays_of(call_without_graph(call_metric, metric.function, sources, targets))[0]

    return Distances(between, metric.p, route.function_pairs(x.shape[1]))


def _copy_points(points: Tensor, places: Ints) -> Tensor:
    """Give `points[places]`. Consecutive places, as a block has, send no indices to a device."""
    if not points.is_cpu and places.size and (np.diff(places.ravel()) == 1).all():
        first = int(places.flat[0])
        return points[first : first + places.size].unflatten(0, places.shape).clone()
    return points[torch.from_numpy(places)]


def measure_arcs(result: BatchResult, distances: Distances, inputs: Inputs) -> BatchResult:
    """Take the costs from single pairs, in the user's units.

    On whole blocks `torch.cdist` and its like use a product, which loses the digits of near points.
    """
    spans = result.spans
    rows, cols = result.arc_points()
    arc_distances = np.maximum(distances.pairs(rows, cols), 0)
    largest_cloud = max(spans.n.max(), spans.m.max())
    warn_if_blocks_differ(
        distances, (rows, cols), result.arc_problem, arc_distances, largest_cloud, inputs
    )
    is_apart = sums_by(result.arc_problem, arc_distances, spans.size) > 0
    terms = result.plan.mass * distances.costs(arc_distances)
    costs = sums_by(result.arc_problem, terms, spans.size)
    if distances.p > 1 and (is_apart & (costs < 1e-290)).any():
        raise ValueError(
            f"the metric's distances underflow float64 at the power p={distances.p:g}: rescale them"
        )
    lengths = np.resize(result.lengths, spans.size)
    duals = result.duals * np.repeat(lengths, spans.n + spans.m)[: len(result.duals)]
    return result._replace(costs=costs, gaps=result.gaps * lengths, lengths=1.0, duals=duals)


def warn_if_blocks_differ(
    distances: Distances,
    arcs: tuple[Ints, Ints],
    arc_problem: Any,
    arc_distances: Floats,
    largest_cloud: int,
    inputs: Inputs,
) -> None:
    """Measure some arcs of each plan again within a block, as the solver saw them.

    If the two disagree, the plan is optimal for other costs than those that give the loss.
    """
    is_usable = np.isfinite(arc_distances)
    order = np.flatnonzero(is_usable)[np.argsort(arc_problem[is_usable], kind="stable")]
    _, first, counts = np.unique(arc_problem[order], return_index=True, return_counts=True)
    if len(first) == 0:
        return
    height, width = (32, 8) if largest_cloud > _CDIST_SWITCH else (4, 4)
    sample = order[first[:, None] + golden_ids(height, 1 << 16) * counts[:, None] // (1 << 16)]
    per_call = max(distances.most // (height * width), 1)
    blocks = [
        distances.between(arcs[0][some], arcs[1][some[:, :width]])
        for some in np.split(sample, range(per_call, len(sample), per_call))
    ]
    in_blocks = np.maximum(np.concatenate(blocks).diagonal(axis1=1, axis2=2), 0)
    # Each plan's distances are divided by its longest, so that their powers stay in range.
    longest = np.maximum.reduceat(arc_distances[order], first)
    with np.errstate(all="ignore"):
        all_costs = (arc_distances[order] / np.repeat(longest, counts)) ** distances.p
        block_costs = (in_blocks / longest[:, None]) ** distances.p
        single_costs = (arc_distances[sample[:, :width]] / longest[:, None]) ** distances.p
        errors = np.abs(block_costs - single_costs).mean(1)
    mean_costs = np.add.reduceat(all_costs, first) / counts
    if (errors > _tolerance(inputs) * distances.p * mean_costs).any():
        warnings.warn(
            "the metric gives a pair of points different distances in different calls, so the "
            "result is not exact. If it draws random numbers or mixes points, turn off dropout, "
            "batch norm and the like. If it rounds, as torch.cdist does far from the origin, "
            'centre the points, use float64, pass compute_mode="donot_use_mm_for_euclid_dist", '
            'or use metric="euclidean".',
            RuntimeWarning,
            stacklevel=2,
        )


def _tolerance(inputs: Inputs) -> float:
    """Half precision rounds by more than `_AGREEMENT`, and its user has chosen that."""
    dtype = metric_dtype(inputs)
    if torch.is_autocast_enabled(inputs.x.device.type):
        dtype = torch.get_autocast_dtype(inputs.x.device.type)
    return max(_AGREEMENT, torch.finfo(dtype).eps)


def differentiable_arc_costs(result: BatchResult, inputs: Inputs, settings: Settings) -> Tensor:
    """Give each arc's cost with its graph, in its problem's `cost_units`.

    An arc of length zero stays out of the graph, since a root's slope there would be NaN.
    """
    metric = settings.metric
    assert isinstance(metric, FunctionMetric) and inputs.y is not None
    rows, cols = result.arc_points()
    apart = np.flatnonzero(~(distances_of(metric, inputs).pairs(rows, cols) <= 0))
    x = select_on_device(inputs.x.flatten(0, -2), rows[apart])[:, None]
    y = select_on_device(inputs.y.flatten(0, -2), cols[apart])[:, None]
    if len(apart) == 0:
        zero = (x.sum() + y.sum()).cpu() + _zero_in_parameters(metric)
        return torch.from_numpy(np.zeros(len(rows))) + zero
    x = x.to(metric_dtype(inputs))
    y = y.to(metric_dtype(inputs))
    units = torch.from_numpy(settings.cost_units(result)[result.arc_problem[apart]])
    costs = (call_metric(metric.function, x, y).flatten() / units) ** metric.p
    return costs.new_zeros(len(rows)).index_add(0, torch.from_numpy(apart), costs)


def _zero_in_parameters(metric: FunctionMetric) -> Tensor | int:
    """DDP expects a gradient for each parameter, even where the loss is zero."""
    if not isinstance(metric.function, torch.nn.Module):
        return 0
    return sum(parameter.flatten()[:0].sum().cpu() for parameter in metric.function.parameters())
