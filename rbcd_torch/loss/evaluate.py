"""What every loss does: solve, put the result into the graph, and hand it back like the input."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats
from ..solver.batch import Batch, solve_batch
from ..solver.options import Request
from ..solver.results import Optima
from ..solver.spans import Spans
from ..solver.starts.warm import Warm
from .autograd import attached
from .gather import as_team
from .inputs import Inputs
from .settings import Settings
from .shapes import spans_of
from .solved import Solved
from .transforms import arrays_of, needs_gradient, untransformed

#: The warm starts of a batch, by problem.
Starts = Mapping[int, Warm]


class Evaluation(NamedTuple):
    #: The loss, or the loss and the plan.
    output: Tensor | tuple[Tensor, Tensor]
    starts: Starts


def evaluate(
    inputs: Inputs, settings: Settings, return_plan: bool, starts: Starts | None = None
) -> Evaluation:
    """Compute a loss from the warm `starts`, and make new ones. With None, none are made."""
    spans, batched = spans_of(inputs)
    settings = settings.in_dimension(inputs.x.shape[-1])
    name = "problem {} of the batch".format if batched else None
    batch = batch_of(arrays_of(*inputs.tensors), spans, settings, name)
    request = request_of(inputs, settings, return_plan, starts is not None)
    threads, rows = torch.get_num_threads(), inputs.rows
    if rows is None:
        results = solve_batch(batch, request, threads, starts)
    else:
        # Rank 0 solves for all, whatever it needs itself. Products outweigh any warm start here.
        request = Request(settings.options, duals=batch.a is not None or batch.b is not None)
        results = as_team(
            inputs, settings, lambda team: solve_batch(batch._replace(team=team), request, threads)
        )
    solved = Solved(
        results.optima, spans, settings, None if rows is None or rows.joined else rows.own
    )
    value = attached(solved, inputs, settings.reduction if batched else "sum")
    for outcome, _ in results.reports.values():
        if not outcome.converged:
            warnings.warn(
                f"the transport solver stopped early ({outcome.message.partition(';')[0]}), so the "
                "loss is only an upper bound. Lift the limit for the exact value.",
                RuntimeWarning,
                stacklevel=2,
            )
            break
    output = (value, _sparse_plan(results.optima, spans, batched, inputs)) if return_plan else value
    return Evaluation(output, results.starts)


def batch_of(
    arrays: list[Any], spans: Spans, settings: Settings, name: Callable[[int], str] | None
) -> Batch:
    """Lay the arrays of a loss's inputs end to end."""
    x, y, a, b = arrays
    x, y = (x.reshape(-1, 1),) * 2 if y is None else (_rows(x), _rows(y))
    return Batch(x, y, _flat(a), _flat(b), spans, settings.ground, settings.marginals, name)


def request_of(
    inputs: Inputs, settings: Settings, return_plan: bool = False, keeps_starts: bool = False
) -> Request:
    """Ask for the plans and the duals only if a gradient or the caller needs them."""
    plans = return_plan or needs_gradient(*inputs.tensors)
    duals = needs_gradient(inputs.a, inputs.b)
    return Request(settings.options, plans, duals, keeps_starts, propagate=settings.propagate)


def _rows(points: Any) -> Any:
    return (
        points if points.ndim == 2 else points.reshape(math.prod(points.shape[:2]), points.shape[2])
    )


def _flat(weights: Any) -> Floats | None:
    return None if weights is None else np.ascontiguousarray(weights).reshape(-1)


def _sparse_plan(optima: Optima, spans: Spans, batched: bool, inputs: Inputs) -> Any:
    """Give the plans as one tensor, or as a list of them if the problems differ in size."""
    problem, (row, col, mass) = optima.problem, optima.plan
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
