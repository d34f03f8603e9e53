"""A user's own function as the metric.

The solver calls it on blocks of pairs, without a graph. It is then called on the plans' arcs alone,
as a batch of single pairs: those distances give the value and its derivatives. The points stay on
the function's device throughout, and only distances, their gradients and indices travel.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats, Ints, sums_by
from .._common.no_graph import call_without_graph
from ..solver import route
from ..solver.batch_result import BatchResult
from ..solver.ground.named import FunctionMetric
from ..solver.problem.from_function import Distances
from .derivatives.indexing import select_on_device
from .reading.inputs import Inputs
from .settings import Settings
from .transforms import arrays_of, untransformed


def call_metric(function: Callable[..., Any], x: Tensor, y: Tensor, inputs: Inputs) -> Tensor:
    """Give the distances between two batches of clouds, in float64 on the CPU.

    From a device they travel in float32, unless the loss has more digits.
    """
    distances = function(x, y)
    if not isinstance(distances, Tensor):
        found = type(distances).__name__
    elif distances.shape != (len(x), x.shape[1], y.shape[1]) or distances.is_complex():
        found = f"{distances.dtype} of shape {tuple(distances.shape)}"
    elif distances.is_cpu or inputs.dtype == torch.float64:
        return distances.cpu().double()
    else:
        return distances.float().cpu().double()
    raise ValueError(
        "the metric must map (B, n, d) and (B, m, d) to a real tensor (B, n, m), as "
        f"torch.cdist does, but for {tuple(x.shape)} and {tuple(y.shape)} it gives {found}"
    )


def distances_of(metric: FunctionMetric, inputs: Inputs) -> Distances:
    """The points must be on the function's device already."""

    def plain_rows(points: Tensor) -> Tensor:
        return points.detach().flatten(0, -2).to(inputs.metric_dtype)

    x = untransformed(plain_rows, inputs.x)
    y = untransformed(plain_rows, inputs.y)

    def between(rows: Ints, cols: Ints) -> Floats:
        sources = _copy_points(x, rows)
        targets = _copy_points(y, cols)
        found = call_without_graph(call_metric, metric.function, sources, targets, inputs)
        return arrays_of(found)[0]

    most = route.function_pairs(x.shape[1], metric.is_ours)
    return Distances(between, metric.p, most, metric.is_ours)


def _copy_points(points: Tensor, places: Ints) -> Tensor:
    """Give `points[places]`. Consecutive places, as a block has, send no indices to a device."""
    if not points.is_cpu and places.size and (np.diff(places.ravel()) == 1).all():
        first = int(places.flat[0])
        return points[first : first + places.size].unflatten(0, places.shape).clone()
    return points[torch.from_numpy(places)]


def measure_arcs(result: BatchResult, distances: Distances, arc_distances: Floats) -> BatchResult:
    """Take the costs from the distances of single pairs, in the user's units. It overwrites those.

    On whole blocks `torch.cdist` and its like use a product, which loses the digits of near points.
    """
    spans = result.spans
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
    x = x.to(inputs.metric_dtype)
    y = y.to(inputs.metric_dtype)
    units = torch.from_numpy(settings.cost_units(result)[result.arc_problem[apart]])
    costs = (call_metric(metric.function, x, y, inputs).flatten() / units) ** metric.p
    return costs.new_zeros(len(rows)).index_add(0, torch.from_numpy(apart), costs)


def _zero_in_parameters(metric: FunctionMetric) -> Tensor | int:
    """DDP expects a gradient for each parameter, even where the loss is zero."""
    if not isinstance(metric.function, torch.nn.Module):
        return 0
    return sum(parameter.flatten()[:0].sum().cpu() for parameter in metric.function.parameters())
