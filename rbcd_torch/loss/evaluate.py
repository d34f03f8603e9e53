"""What every loss does: solve, put the result into the graph, and return it like the input."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats, ids
from .._common.checks import NoMassError
from ..solver.batch import Batch, Tick, solve_batch
from ..solver.batch_result import BatchResult
from ..solver.ground.named import FunctionMetric
from ..solver.kernels.plans import Plan
from ..solver.problem.from_function import Distances
from ..solver.request import Request
from ..solver.sources import (
    FunctionSource,
    MatrixSource,
    PointSource,
    Source,
    SparseSource,
)
from ..solver.spans import Spans
from .derivatives.autograd import attach_derivatives
from .empty_items import ADVICE, among_zeros, problems_with_mass, zero_loss
from .faint_weights import add_probes
from .metric_agreement import SolvedArcs, solve_on_agreed_costs
from .own_metric import distances_of, measure_arcs
from .plans import sparse_plan
from .reading.clouds import embed_points
from .reading.inputs import Inputs
from .reading.penalties import penalties_by_node, read_penalties
from .reading.shapes import spans_of
from .reading.tensors import solver_array
from .settings import Settings
from .transforms import arrays_of, needs_gradient

#: The warm starts of a batch, by problem.
Starts = Mapping[int, Any]

_NAME = "problem {} of the batch"
_NO_PLAN = Plan(ids(0), ids(0), np.empty(0))
#: Every dtype holds values up to this one.
_LARGEST_HALF = 65504
_LARGEST_FLOAT32 = 3e38


def apply_settings(inputs: Inputs, settings: Settings) -> Inputs:
    """Put the points where the metric measures them, and read the penalties beside them."""
    return read_penalties(embed_points(inputs, settings.metric), settings.penalty)


def evaluate(
    inputs: Inputs, settings: Settings, return_plan: bool, starts: Starts | None = None
) -> tuple[Tensor | tuple[Tensor, Tensor], BatchResult | None]:
    """Give what the user's call returns, and the solver's result unless all problems are skipped.

    The solve begins from the warm `starts`, and makes new ones. With None, none are made.
    """
    try:
        spans, is_batch = spans_of(inputs, settings.skips_empty)
        if settings.skips_empty:
            return _evaluate_with_mass(inputs, settings, spans, is_batch, return_plan, starts)
        name = _NAME.format if is_batch else None
        loss, result = _solve_for_loss(inputs, settings, spans, name, return_plan, starts)
    except NoMassError as error:
        raise NoMassError(f"{error}. {ADVICE}") from None
    if return_plan:
        return (loss, sparse_plan(result.plan, result.arc_problem, spans, is_batch, inputs)), result
    return loss, result


def _evaluate_with_mass(
    inputs: Inputs,
    settings: Settings,
    spans: Spans,
    is_batch: bool,
    return_plan: bool,
    starts: Starts | None,
) -> tuple[Tensor | tuple[Tensor, Tensor], BatchResult | None]:
    """Do what `evaluate` does, on a batch of only the problems that have mass."""
    solved = problems_with_mass(spans, *map(_flat_weights, arrays_of(inputs.a, inputs.b)))
    numbers = solved.tolist()
    result = None
    plan = _NO_PLAN
    arc_problem = _NO_PLAN.row
    if numbers:
        name = (lambda k: _NAME.format(numbers[k])) if is_batch else None
        if starts is not None:
            starts = {k: starts[number] for k, number in enumerate(numbers) if number in starts}
        part = spans.select(solved)
        loss, result = _solve_for_loss(inputs, settings, part, name, return_plan, starts)
        new_starts = {numbers[k]: start for k, start in result.warm_starts.items()}
        result = result._replace(warm_starts=new_starts)
        plan = result.plan
        arc_problem = solved[result.arc_problem].astype(np.uint32)
    else:
        loss = convert_like_inputs(zero_loss(inputs), 0.0, inputs)
    if is_batch and settings.reduction == "none":
        loss = among_zeros(loss, solved, spans.size) if numbers else loss.repeat(spans.size)
    if return_plan:
        return (loss, sparse_plan(plan, arc_problem, spans, is_batch, inputs)), result
    return loss, result


def _solve_for_loss(
    inputs: Inputs,
    settings: Settings,
    spans: Spans,
    name: Callable[[int], str] | None,
    return_plan: bool,
    starts: Starts | None,
) -> tuple[Tensor, BatchResult]:
    """Only the problems of a batch have a `name`."""
    penalties = None
    d = inputs.x.shape[-1]
    if inputs.penalties is not None:
        penalties = penalties_by_node(inputs, spans)
        settings = settings.with_node_penalties(penalties)
        if len(inputs.x) == 0 and inputs.y is not None:  # `[]` has no dimension of its own.
            d = inputs.y.shape[-1]
    settings = settings.in_dimension(d)
    source, a, b = source_and_weights(inputs, settings)
    batch = Batch(source, a, b, spans, settings.marginals, name)
    request = request_of(inputs, settings, return_plan, keeps_starts=starts is not None)
    result = solve_and_measure(batch, request, inputs, starts)
    if result.from_driver:
        warn_if_stopped_early(result)
    reduction = settings.reduction if name else "sum"
    return _reduced_loss(result, inputs, settings, penalties, reduction), result


def source_and_weights(
    inputs: Inputs, settings: Settings
) -> tuple[Source, Floats | None, Floats | None]:
    """Give the source of a loss's costs, and its weights, with all problems end to end."""
    if settings.ground is not None:
        x, y, a, b = arrays_of(inputs.x, inputs.y, inputs.a, inputs.b)
        points = PointSource(_point_rows(x), _point_rows(y), settings.ground)
        return points, _flat_weights(a), _flat_weights(b)
    source: Source
    if isinstance(settings.metric, FunctionMetric):
        source = FunctionSource(distances_of(settings.metric, inputs))
    elif inputs.pattern is not None:
        source = SparseSource(inputs.pattern.keys, solver_array(inputs.x))
    else:
        source = MatrixSource(solver_array(inputs.x).reshape(-1))
    a, b = arrays_of(inputs.a, inputs.b)
    return source, _flat_weights(a), _flat_weights(b)


def _point_rows(points: Any) -> Any:
    if points.ndim == 2:
        return points
    return points.reshape(math.prod(points.shape[:2]), points.shape[2])


def _flat_weights(weights: Any) -> Floats | None:
    return None if weights is None else np.ascontiguousarray(weights).reshape(-1)


def is_training(inputs: Inputs, settings: Settings) -> bool:
    """Tell whether a gradient may be asked for. Any metric function may have parameters."""
    if isinstance(settings.metric, FunctionMetric) and torch.is_grad_enabled():
        return True
    return needs_gradient(inputs.x, inputs.y, inputs.a, inputs.b, *(inputs.penalties or ()))


def request_of(
    inputs: Inputs, settings: Settings, return_plan: bool = False, keeps_starts: bool = False
) -> Request:
    """Ask for the plans and the duals only if a gradient or the caller needs them."""
    if inputs.penalties or isinstance(settings.metric, FunctionMetric):
        plans = return_plan or is_training(inputs, settings)
    else:  # While the costs are constant, all derivatives in the weights come from the duals.
        plans = return_plan or needs_gradient(inputs.x, inputs.y)
    duals = plans if inputs.penalties else needs_gradient(inputs.a, inputs.b)
    return Request(settings.options, plans, duals, keeps_starts, propagate=settings.propagate)


def solve_and_measure(
    batch: Batch, request: Request, inputs: Inputs, starts: Starts | None = None, tick: Tick = None
) -> BatchResult:
    """Solve on torch's number of threads. A metric function then measures the plans' arcs."""
    if not isinstance(batch.source, FunctionSource):
        return solve_batch(batch, request, torch.get_num_threads(), starts, tick)

    def solve(distances: Distances) -> tuple[BatchResult, SolvedArcs]:
        posed = batch._replace(source=FunctionSource(distances))
        result = solve_batch(posed, request._replace(plans=True), 1, starts, tick)
        return result, SolvedArcs(*result.arc_points(), result.arc_problem)

    distances = batch.source.distances
    largest_cloud = max(batch.spans.n.max(), batch.spans.m.max())
    result, arc_distances = solve_on_agreed_costs(solve, distances, largest_cloud, inputs)
    measured = measure_arcs(result, distances, arc_distances)
    # Under a penalty, the arcs are only a part of the cost.
    return measured if batch.marginals.scales_weights else result


def warn_if_stopped_early(result: BatchResult) -> None:
    for one in result.from_driver.values():
        if not one.outcome.converged:
            cause = one.outcome.message.partition(";")[0]
            if one.outcome.bound.stalled:  # No limit of the user's has allowed an inexact value.
                raise ValueError(f"the transport solver {cause}. Rescale the input or the penalty.")
            warnings.warn(
                f"the transport solver stopped early ({cause}), so the loss is only an upper "
                "bound. Lift the limit for the exact value.",
                RuntimeWarning,
                stacklevel=3,
            )
            return


def _reduced_loss(
    result: BatchResult,
    inputs: Inputs,
    settings: Settings,
    penalties: Tensor | None,
    reduction: str,
) -> Tensor:
    losses = settings.losses(result)
    share = 1 / len(losses) if reduction == "mean" else 1.0
    if reduction == "none":
        loss = losses
        largest = np.fmax.reduce(abs(losses))
    else:
        loss = losses[0] if len(losses) == 1 else (losses * share).sum()
        largest = abs(loss)
    # Each torch operation adds a tenth to a small problem's time, so NumPy does the rounding.
    is_float32 = inputs.dtype == torch.float32 and not largest > _LARGEST_FLOAT32
    rounded = np.array(loss, np.float32 if is_float32 else np.float64)
    tensor = attach_derivatives(rounded, share, result, inputs, settings, penalties)
    return convert_like_inputs(tensor, largest, inputs)


def convert_like_inputs(value: Tensor, largest: float, inputs: Inputs) -> Tensor:
    """Convert a result to the inputs' dtype and device. `largest` is its largest absolute value."""
    if largest > _LARGEST_HALF and largest > torch.finfo(inputs.dtype).max:
        message = f"the loss, {largest:.3g}, overflows {inputs.dtype}. Use a wider dtype."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    value = add_probes(value, inputs.probes)
    value = value if value.dtype == inputs.dtype else value.to(inputs.dtype)
    return value if inputs.device.type == "cpu" else value.to(inputs.device)
