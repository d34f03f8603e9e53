"""A user's own function as the metric.

The solver calls it on blocks of pairs, without a graph. It is then called on the plans' arcs alone,
as a batch of single pairs: those distances give the value and its derivatives.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats, Ints, sums_by
from ..solver import route
from ..solver.ground.named import FunctionMetric
from ..solver.problem.from_function import Distances
from ..solver.results import Optima
from ..solver.spans import Spans
from .inputs import Inputs
from .solved import Solved
from .tensors import selected
from .transforms import arrays_of


def called(function: Callable[..., Any], x: Tensor, y: Tensor) -> Tensor:
    """Give the distances between two batches of clouds, in float64 on the CPU."""
    found, wanted = function(x, y), (len(x), x.shape[1], y.shape[1])
    if not isinstance(found, Tensor) or found.shape != wanted or found.is_complex():
        given = (
            f"{found.dtype} of shape {tuple(found.shape)}" if isinstance(found, Tensor) else None
        )
        raise ValueError(
            "the metric must map (B, n, d) and (B, m, d) to a real tensor (B, n, m), as "
            f"torch.cdist does, but for {tuple(x.shape)} and {tuple(y.shape)} it gives "
            f"{given or type(found).__name__}"
        )
    return found.cpu().double()


def distances_of(metric: FunctionMetric, inputs: Inputs) -> Distances:
    """The function gets the points on their own device, and in the dtype of the result."""
    x, y = (
        torch.from_numpy(points).flatten(0, -2).to(inputs.device, inputs.dtype)
        for points in arrays_of(inputs.x, inputs.y)
    )

    def between(rows: Ints, cols: Ints) -> Floats:
        with torch.no_grad():
            found = called(metric.function, x[torch.from_numpy(rows)], y[torch.from_numpy(cols)])
        return arrays_of(found)[0]

    return Distances(between, metric.p, route.function_pairs(x.shape[1]))


def _ends(optima: Optima, spans: Spans) -> tuple[Ints, Ints]:
    return spans.x[optima.problem] + optima.plan.row, spans.y[optima.problem] + optima.plan.col


def remeasured(optima: Optima, spans: Spans, distances: Distances) -> Optima:
    """Take the costs from single pairs, in the user's units.

    On whole blocks `torch.cdist` and its like use a product, which loses the digits of near points.
    """
    rows, cols = _ends(optima, spans)
    along, lengths = (
        np.maximum(distances.pairs(rows, cols), 0),
        np.resize(optima.lengths, spans.size),
    )
    _warn_unless_pairwise(distances, rows[:4], cols[:4], along[:4])
    apart = sums_by(optima.problem, along, spans.size) > 0
    costs = sums_by(optima.problem, optima.plan.mass * distances.costs(along), spans.size)
    if distances.p > 1 and (apart & (costs < 1e-290)).any():
        raise ValueError(
            f"the metric's distances underflow float64 at the power p={distances.p:g}: rescale them"
        )
    duals = optima.duals * np.repeat(lengths, spans.n + spans.m)[: len(optima.duals)]
    return optima._replace(costs=costs, gaps=optima.gaps * lengths, lengths=1.0, duals=duals)


def _warn_unless_pairwise(distances: Distances, rows: Ints, cols: Ints, along: Floats) -> None:
    if len(set(rows)) > 1 and np.isfinite(along).all():
        block = distances.block(rows, cols)
        if np.abs(block.diagonal() - along).max() > block[np.isfinite(block)].max(initial=0) / 16:
            warnings.warn(
                "the metric gives a pair of points different distances in different calls, so the "
                "loss is not exact. Turn off dropout, batch norm and the like.",
                RuntimeWarning,
                stacklevel=2,
            )


def arc_costs(solved: Solved, inputs: Inputs, metric: FunctionMetric) -> Tensor:
    """Give each arc's cost with its graph, in its problem's `cost_units`.

    An arc of length zero stays out of the graph, since a root's slope there would be NaN.
    """
    rows, cols = _ends(solved.optima, solved.spans)
    apart = np.flatnonzero(~(distances_of(metric, inputs).pairs(rows, cols) <= 0))
    x, y = (
        selected(points.flatten(0, -2), ends[apart])[:, None]
        for points, ends in zip(inputs.tensors, (rows, cols), strict=False)
        if points is not None
    )
    if len(apart) == 0:
        return x.new_zeros(len(rows)) + x.sum() + y.sum() + _zero_in_parameters(metric)
    x, y = x.to(inputs.device, inputs.dtype), y.to(inputs.device, inputs.dtype)
    units = torch.from_numpy(solved.cost_units()[solved.optima.problem[apart]])

    def costs_between(x: Tensor, y: Tensor) -> Tensor:
        return (called(metric.function, x, y).flatten() / units) ** metric.p

    costs = costs_between(x, y)
    if inputs.ranks > 1:
        # Every rank holds the parameters' whole gradient, so the factor for shards is taken back.
        own = costs_between(x.detach(), y.detach())
        costs = costs - (own - own.detach()) * (1 - 1 / inputs.ranks)
    return costs.new_zeros(len(rows)).index_add(0, torch.from_numpy(apart), costs)


def _zero_in_parameters(metric: FunctionMetric) -> Tensor | int:
    """DDP expects a gradient for each parameter, even where the loss is zero."""
    owned = metric.function.parameters() if isinstance(metric.function, torch.nn.Module) else ()
    return sum(parameter.flatten()[:0].sum().cpu() for parameter in owned)
