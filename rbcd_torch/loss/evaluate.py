"""What every loss does: solve, put the result into the graph, and hand it back like the input."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats, Ids
from ..solver.batch import Batch, Tick, solve_batch
from ..solver.costs.sharded import Team
from ..solver.ground.named import FunctionMetric
from ..solver.kernels.plans import Plan
from ..solver.options import Request
from ..solver.results import BatchResults
from ..solver.sources import Clouds, Function, Matrices, Shards, Source, SparseMatrices
from ..solver.spans import Spans
from .autograd import attached
from .gather import as_team
from .inputs import Inputs, placed
from .own_metric import distances_of, remeasured
from .penalties import for_each_point, with_penalties
from .settings import Settings
from .shapes import spans_of
from .solved import Solved
from .transforms import arrays_of, needs_gradient, untransformed
from .warm_starts import Starts


class Evaluation(NamedTuple):
    #: The loss, or the loss and the plan.
    output: Tensor | tuple[Tensor, Tensor]
    starts: Starts


def prepared(inputs: Inputs, settings: Settings) -> Inputs:
    """Put the points where the metric measures them, and read the penalties beside them."""
    inputs = placed(inputs, settings.metric)
    return inputs if settings.penalty is None else with_penalties(inputs, settings.penalty)


def evaluate(
    inputs: Inputs, settings: Settings, return_plan: bool, starts: Starts | None = None
) -> Evaluation:
    """Compute a loss from the warm `starts`, and make new ones. With None, none are made."""
    spans, batched = spans_of(inputs)
    penalties, points = None, inputs.x
    if inputs.penalties is not None:
        settings = settings.under(penalties := for_each_point(inputs, spans))
        points = points if len(points) or inputs.y is None else inputs.y  # `[]` has no dimension.
    settings = settings.in_dimension(points.shape[-1])
    name = "problem {} of the batch".format if batched else None
    source, a, b = source_of(inputs, settings)
    batch = Batch(source, a, b, spans, settings.marginals, name)
    request = request_of(inputs, settings, return_plan, starts is not None)
    rows, keys = inputs.rows, None if inputs.pattern is None else inputs.pattern.keys
    if rows is None:
        results = solve_measured(batch, request, starts)
    else:
        # Rank 0 solves for all, whatever it needs itself. Products outweigh any warm start here.
        request = Request(settings.options, duals=batch.a is not None or batch.b is not None)
        assert isinstance(source, Clouds)

        def solve(team: Team) -> BatchResults:
            shards = Shards(team, source.y, source.ground)
            return solve_measured(batch._replace(source=shards), request)

        results = as_team(inputs, settings, solve)
    own_rows = None if rows is None or rows.joined else rows.own
    solved = Solved(results.optima, spans, settings, own_rows, keys)
    value = attached(solved, inputs, penalties, settings.reduction if batched else "sum")
    for outcome, _ in results.reports.values():
        if not outcome.converged:
            warnings.warn(
                f"the transport solver stopped early ({outcome.message.partition(';')[0]}), so the "
                "loss is only an upper bound. Lift the limit for the exact value.",
                RuntimeWarning,
                stacklevel=2,
            )
            break
    output = (
        (value, sparse_plan(results.optima.plan, results.optima.problem, spans, batched, inputs))
        if return_plan
        else value
    )
    return Evaluation(output, results.starts)


def source_of(inputs: Inputs, settings: Settings) -> tuple[Source, Floats | None, Floats | None]:
    """Give the source of a loss's costs, and its weights, with all problems end to end."""
    x, y, a, b = arrays_of(*inputs.tensors)
    source: Source
    if settings.ground is not None:
        source = Clouds(_rows(x), _rows(y), settings.ground)
    elif isinstance(settings.metric, FunctionMetric):
        source = Function(distances_of(settings.metric, inputs))
    elif inputs.pattern is not None:
        source = SparseMatrices(inputs.pattern.keys, x)
    else:
        source = Matrices(x.reshape(-1))
    return source, _flat(a), _flat(b)


def solve_measured(
    batch: Batch, request: Request, starts: Starts | None = None, tick: Tick = None
) -> BatchResults:
    """Solve on torch's number of threads. The user's own metric then measures the plans."""
    if not isinstance(batch.source, Function):
        return solve_batch(batch, request, torch.get_num_threads(), starts, tick)
    results = solve_batch(batch, request._replace(plans=True), 1, starts, tick)
    optima = remeasured(results.optima, batch.spans, batch.source.distances)
    # Under a penalty, the arcs are only a part of the cost.
    return results._replace(optima=optima) if batch.marginals.scales_weights else results


def is_training(inputs: Inputs, settings: Settings) -> bool:
    """Tell whether a gradient may be asked for. A function's parameters are not in sight."""
    if isinstance(settings.metric, FunctionMetric) and torch.is_grad_enabled():
        return True
    return needs_gradient(inputs.x, inputs.y, inputs.a, inputs.b, *(inputs.penalties or ()))


def request_of(
    inputs: Inputs, settings: Settings, return_plan: bool = False, keeps_starts: bool = False
) -> Request:
    """Ask for the plans and the duals only if a gradient or the caller needs them."""
    plans = return_plan or is_training(inputs, settings)
    duals = plans if inputs.penalties else needs_gradient(inputs.a, inputs.b)
    return Request(settings.options, plans, duals, keeps_starts, propagate=settings.propagate)


def _rows(points: Any) -> Any:
    return (
        points if points.ndim == 2 else points.reshape(math.prod(points.shape[:2]), points.shape[2])
    )


def _flat(weights: Any) -> Floats | None:
    return None if weights is None else np.ascontiguousarray(weights).reshape(-1)


def sparse_plan(plan: Plan, problem: Ids, spans: Spans, batched: bool, inputs: Inputs) -> Any:
    """Give the plans as one tensor, or as a list of them if the problems differ in size."""
    row, col, mass = plan
    ends = np.array([problem, row, col], np.int64)

    def sparse(arcs: Any, *shape: Any) -> Tensor:
        indices = torch.from_numpy(ends[-len(shape) :, arcs])
        entries = torch.tensor(mass[arcs], device="cpu")
        plan = torch.sparse_coo_tensor(
            indices, entries, shape, device="cpu", check_invariants=False
        )
        return plan.coalesce().to(inputs.dtype).to(inputs.device)

    if inputs.sizes == (None, None):
        return untransformed(lambda: sparse(slice(None), *[spans.size] * batched, *spans.fewest))
    order = np.argsort(problem, kind="stable")
    parts = np.split(order, np.searchsorted(problem[order], np.arange(1, spans.size)))
    return untransformed(lambda: list(map(sparse, parts, spans.n, spans.m)))
