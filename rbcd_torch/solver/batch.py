"""The entrance for transport problems: a batch and its warm starts go in, and a result comes out.

`in_kernel.py` solves those that one kernel can, and `driver.py` each of the others.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ids, concatenated, take
from .._common.budget import Budget
from .._common.checks import NoMassError, NotFiniteError, check_weights
from . import route, route_text
from .batch_result import BatchResult
from .driver import solve_problem, within_memory
from .in_kernel import solve_in_kernel
from .indexed.warm import IndexedStart
from .kernels.plans import Plan
from .kernels.small import LEFT, RESUMED, Numbers
from .marginals.base import Marginals
from .marginals.penalised import Penalised
from .problem.base import Problem, weights_of
from .request import Request
from .result import Result, lower_empty_columns
from .sources import Source
from .spans import Span, Spans
from .starts.warm import Start, Warm, for_driver

#: It is told how many more problems have been solved.
Tick = Callable[[int], object] | None

_NO_FLOATS = np.empty(0)
_NO_INTS = np.empty(0, np.int64)


class Batch(NamedTuple):
    """The inputs of a batch's problems lie end to end, as `spans` says."""

    source: Source
    #: The float64 weights, or None for uniform ones.
    a: Floats | None
    b: Floats | None
    spans: Spans
    marginals: Marginals
    #: It names a problem in an error message, unless there is just the one.
    name: Callable[[int], str] | None = None

    def weights(self, span: Span) -> tuple[Floats | None, Floats | None]:
        a = None if self.a is None else self.a[span.a : span.a + span.n]
        b = None if self.b is None else self.b[span.b : span.b + span.m]
        return a, b

    def problem_for_costs(self, span: Span) -> Problem | None:
        """Pose a problem only to read its costs, although a side may have no weight.

        It gives None if there are no costs to read.
        """
        if span.n == 0 or span.m == 0:
            return None
        a, b = (None if side is None or not side.any() else side for side in self.weights(span))
        try:
            return self.source.problem(span, a, b, 0)
        except NotFiniteError:  # The points of a side without weight may be padding.
            return None

    def with_empty_pairs_feasible(self, k: int, u: Floats, v: Floats) -> Floats:
        """Lower problem k's v, so that its duals hold between two points without weight too."""
        span = self.spans.span(k)
        a, b = self.weights(span)
        if a is None or b is None or a.all() or b.all():
            return v
        problem = self.problem_for_costs(span)
        if problem is None:
            return v
        return np.nan_to_num(lower_empty_columns(problem, a, b, u, v))


def solve_batch(
    batch: Batch,
    request: Request,
    threads: int,
    starts: Mapping[int, Start] | None = None,
    tick: Tick = None,
) -> BatchResult:
    """Solve every problem, from its entry in `starts` if it has one. No argument is changed."""
    budget = Budget(1 if batch.source.is_serial else request.options.threads or threads)
    spans = batch.spans
    kernel_starts = np.zeros(spans.size, np.uint8)
    costs = np.empty(spans.size)
    gaps = np.empty(spans.size)
    duals = np.empty(spans.nodes) if request.duals else _NO_FLOATS
    arcs: list[tuple[Plan, Ids]] = []
    starts = starts or {}
    new_starts: dict[int, Start] = {}

    shipment = batch.marginals.shipment() if request.options.is_plain else None
    if shipment is not None:
        out = Numbers(kernel_starts, costs, gaps, duals)
        weights = batch.a, batch.b
        arcs, new_starts = solve_in_kernel(
            batch.source, weights, spans, shipment, request, starts, out, budget, tick
        )
        if np.count_nonzero(kernel_starts) == spans.size:
            plan, arc_problem = _join_arcs(arcs)
            return BatchResult(
                spans, costs, gaps, 1.0, plan, arc_problem, duals, _NO_INTS, _NO_INTS,
                kernel_starts, {}, new_starts,
            )  # fmt: skip

    def solve(k: int, own_budget: Budget) -> Result | None:
        unproved = new_starts.get(k)
        result = _solve_one(batch, k, request, own_budget, for_driver(unproved or starts.get(k)))
        if result and result.started_warm and isinstance(unproved, IndexedStart):
            way = route_text.describe_kernel_solve(unproved.origin, "index", request.options.method)
            way += ", then proved by the driver"
            result = result._replace(started_warm=unproved.origin == RESUMED, route=way)
        if tick:
            tick(1)
        return result

    budget = budget.with_room(request.options.table_memory)
    unsolved = np.flatnonzero(kernel_starts == LEFT).tolist()
    largest = spans.n[unsolved].max(), spans.m[unsolved].max()
    if len(unsolved) > 1 and route.shares_problems(*largest):
        results = budget.map(solve, unsolved)
    else:
        results = [solve(k, budget) for k in unsolved]

    lengths = np.ones(spans.size)
    undefined = _NO_INTS
    failed = []
    from_driver = {}
    for k, result in zip(unsolved, results, strict=True):
        problem_duals = duals[spans.u[k] : spans.v[k] + spans.m[k]]
        if result is None:
            costs[k] = gaps[k] = problem_duals[:] = math.nan
            plan = _plan_of_nan(spans.span(k), request.plans)
            failed.append(k)
        else:
            costs[k] = result.value
            gaps[k] = result.gap
            lengths[k] = result.length
            plan = result.plan
            from_driver[k] = result
            if result.warm:
                new_starts.setdefault(k, result.warm)
            if request.duals:
                np.concatenate([result.u, result.v], out=problem_duals)
                undefined = np.append(undefined, spans.u[k] + result.undefined)
        arcs.append((plan, np.full(len(plan.row), k, np.uint32)))
    plan, arc_problem = _join_arcs(arcs)
    return BatchResult(
        spans,
        costs,
        gaps,
        lengths if (lengths != 1).any() else 1.0,
        plan,
        arc_problem,
        duals,
        undefined,
        np.array(failed, np.int64),
        kernel_starts,
        from_driver,
        new_starts if request.keeps_starts else {},
    )


def _join_arcs(parts: list[tuple[Plan, Ids]]) -> tuple[Plan, Ids]:
    """Join plans, and with them the problem that each arc belongs to."""
    if len(parts) == 1:
        return parts[0]
    plans, problems = zip(*parts, strict=True)
    return concatenated(plans), np.concatenate(problems)


def _solve_one(
    batch: Batch, k: int, request: Request, budget: Budget, warm: Warm | None
) -> Result | None:
    """Solve problem k by the driver, or give None if its input is not finite and may propagate.

    Only what was requested is kept, so that a long batch stays small.
    """
    request = request._replace(options=request.options.for_problem(k, batch.spans.size))
    try:
        result = _pose_and_solve(batch, batch.spans.span(k), request, budget, warm)
    except ValueError as error:
        if isinstance(error, NotFiniteError) and request.propagate:
            return None
        if batch.name is None:
            raise
        kind = NoMassError if isinstance(error, NoMassError) else ValueError
        raise kind(f"{error} ({batch.name(k)})") from None
    if not request.plans:
        result = result._replace(plan=take(result.plan, _NO_INTS))
    return result if request.duals else result._replace(u=_NO_FLOATS, v=_NO_FLOATS)


def _pose_and_solve(
    batch: Batch, span: Span, request: Request, budget: Budget, warm: Warm | None
) -> Result:
    a, b = batch.weights(span)
    marginals = batch.marginals
    if isinstance(marginals, Penalised):
        row_weights = weights_of(check_weights("a", a, span.n, empty=True), span.n)
        col_weights = weights_of(check_weights("b", b, span.m, empty=True), span.m)
        marginals = marginals.for_problem(span, row_weights, col_weights)
        if not (row_weights.any() and col_weights.any()):
            return marginals.solve_at_rest(row_weights, col_weights, batch.problem_for_costs(span))

    def solve(budget: Budget) -> Result:
        problem = batch.source.problem(span, a, b, budget.room)
        return solve_problem(problem, marginals, request, budget, warm)

    return within_memory(solve, budget)


def _plan_of_nan(span: Span, is_requested: bool) -> Plan:
    """Put NaN mass on every point, so that every gradient is NaN, which a scaler looks for."""
    count = max(span.n, span.m) if is_requested and span.n and span.m else 0
    arcs = np.arange(count, dtype=np.uint32)
    return Plan(arcs % max(span.n, 1), arcs % max(span.m, 1), np.full(count, math.nan))
