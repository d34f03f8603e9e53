"""The solver's one entrance: a batch of problems and their old starts go in, and results come out.

The small problems are solved in one kernel. Each of the others takes the general path, `run.py`.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ids, Ints, concatenated, take
from .._common.budget import Budget
from .._common.checks import NotFiniteError, check_weights
from . import route
from .kernels.plans import Plan
from .kernels.small import LEFT, Numbers, Shipment, solve_small
from .marginals.base import Marginals
from .marginals.penalised import Penalised
from .options import Request
from .problem.base import Problem, weights_of
from .results import BatchResults, Optima, Report
from .run import Run
from .sources import Source
from .spans import Span, Spans
from .starts.warm import Warm

#: It is told how many more problems have been solved.
Tick = Callable[[int], object] | None

_NO_FLOATS, _NO_INTS = np.empty(0), np.empty(0, np.int64)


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

    def weights(self, k: int) -> tuple[Span, Floats | None, Floats | None]:
        at = Span(*self.spans.table[k].tolist())
        a = None if self.a is None else self.a[at.a : at.a + at.n]
        return at, a, None if self.b is None else self.b[at.b : at.b + at.m]

    def problem(self, k: int, room: int = 0) -> Problem:
        """Check problem k, and pose it for the general path."""
        return self.source.problem(*self.weights(k), room)

    def costs_alone(self, k: int) -> Problem | None:
        """Pose problem k for its costs, although a side may have no weight, if there are any."""
        at, *sides = self.weights(k)
        a, b = (None if side is None or not side.any() else side for side in sides)
        try:
            return self.source.problem(at, a, b, 0) if at.n and at.m else None
        except NotFiniteError:  # It may be padding.
            return None


class _Arcs(NamedTuple):
    """This holds the arcs of some problems' plans, and the problem that each belongs to."""

    plan: Plan
    problem: Ids


class _Answer(NamedTuple):
    """The general path returns this for one problem. There is no run if the problem failed."""

    run: Run | None
    length: float
    undefined: Ints
    arcs: _Arcs


def solve_batch(
    batch: Batch,
    request: Request,
    threads: int,
    starts: Mapping[int, Warm] | None = None,
    tick: Tick = None,
) -> BatchResults:
    """Solve every problem, from its entry in `starts` if it has one. No argument is changed."""
    threads = 1 if batch.source.is_serial else request.options.threads or threads
    budget, spans = Budget(threads), batch.spans
    small, costs, gaps = np.zeros(spans.size, np.uint8), np.empty(spans.size), np.empty(spans.size)
    duals, parts = np.empty(spans.nodes) if request.duals else _NO_FLOATS, []
    if request.options.is_plain and (shipment := batch.marginals.shipment()) and _has_small(batch):
        numbers = Numbers(small, costs, gaps, duals)
        parts = _solve_small(batch, shipment, request.plans, numbers, budget, tick)
        if np.count_nonzero(small) == spans.size:
            plan, problem = concatenated(parts)
            optima = Optima(costs, gaps, 1.0, plan, problem, duals, _NO_INTS, _NO_INTS)
            return BatchResults(optima, {}, {}, small)

    def solve(k: int, share: Budget) -> _Answer:
        answer = _solve_one(batch, k, request, share, starts.get(k) if starts else None)
        if tick:
            tick(1)
        return answer

    left = np.flatnonzero(small == LEFT).tolist()
    if len(left) > 1 and route.shares_problems(spans.n[left].max(), spans.m[left].max()):
        others = budget.map(solve, left)
    else:
        others = [solve(k, budget) for k in left]
    lengths, undefined, failed, new_starts, reports = np.ones(spans.size), _NO_INTS, [], {}, {}
    for k, (run, length, without_dual, arcs) in zip(left, others, strict=True):
        own_duals, lengths[k] = duals[spans.u[k] : spans.v[k] + spans.m[k]], length
        parts.append(arcs)
        if run is None:
            costs[k] = gaps[k] = own_duals[:] = math.nan
            failed.append(k)
            continue
        costs[k], gaps[k] = run.result.value, run.result.gap
        reports[k] = Report(run.result.outcome, run.route)
        if request.duals:
            np.concatenate([run.result.u, run.result.v], out=own_duals)
            undefined = np.append(undefined, spans.u[k] + without_dual)
        if run.start is not None:
            new_starts[k] = run.start
    optima = Optima(
        costs,
        gaps,
        lengths if (lengths != 1).any() else 1.0,
        *concatenated(parts),
        duals,
        undefined,
        np.array(failed, np.int64),
    )
    return BatchResults(optima, new_starts, reports, small)


def _has_small(batch: Batch) -> bool:
    """Tell whether the kernel may take some problem. Padding makes one smaller than its shape."""
    if (axes := batch.source.kernel_axes()) is None:
        return False
    (n, m), (most, most_if_equal, longest) = batch.spans.fewest, _limits(axes)
    if max(n, m) > longest:
        return False
    if n * m <= (most_if_equal if n == m and batch.a is None and batch.b is None else most):
        return True
    filled = (np.count_nonzero(w) / w.size for w in (batch.a, batch.b) if w is not None)
    return bool(n * m * math.prod(filled) <= most)


_limits = lru_cache(64)(route.small_limits)


def _solve_small(
    batch: Batch,
    shipment: Shipment,
    keeps_plans: bool,
    numbers: Numbers,
    budget: Budget,
    tick: Tick,
) -> list[_Arcs]:
    """Run the kernel over all problems. It writes `numbers`, and this gives the arcs."""
    spans, feed, d = batch.spans, batch.source.feed(batch.spans), batch.source.kernel_axes() or 0
    a, b = _NO_FLOATS if batch.a is None else batch.a, _NO_FLOATS if batch.b is None else batch.b

    def solve(call: tuple[int, int, int], _: Budget) -> _Arcs:
        first, stop, nodes = call
        ends, mass = np.empty((3, keeps_plans * nodes), np.uint32), np.empty(keeps_plans * nodes)
        x, y, table, ground = feed(first, stop)
        settings = ground, shipment, _limits(d)
        count = solve_small(x, y, a, b, table, first, stop, *settings, numbers, ends, mass)
        if tick:
            tick(int(np.count_nonzero(numbers.begun[first:stop])))
        return _Arcs(Plan(ends[0, :count], ends[1, :count], mass[:count]), ends[2, :count])

    if spans.size == 1:
        return [solve((0, 1, spans.nodes), budget)]
    return budget.map(solve, spans.calls(d, budget.threads))


def _solve_one(
    batch: Batch, k: int, request: Request, budget: Budget, warm: Warm | None
) -> _Answer:
    """Take the general path. Only what was requested is kept, so that a long batch stays small."""
    request = request._replace(options=request.options.for_problem(k, batch.spans.size))
    try:
        run, length, undefined = _run(batch, k, request, budget, warm)
    except ValueError as error:
        if isinstance(error, NotFiniteError) and request.propagate:
            return _Answer(None, 1.0, _NO_INTS, _arcs(_plan_of_nan(batch.spans, k), k, request))
        if batch.name is None:
            raise
        raise ValueError(f"{error} ({batch.name(k)})") from None
    arcs = _arcs(run.result.plan, k, request)
    u, v = (run.result.u, run.result.v) if request.duals else (_NO_FLOATS, _NO_FLOATS)
    result = run.result._replace(plan=arcs.plan, u=u, v=v)
    return _Answer(run._replace(result=result), length, undefined, arcs)


def _run(
    batch: Batch, k: int, request: Request, budget: Budget, warm: Warm | None
) -> tuple[Run, float, Ints]:
    """Give the run, the length that its costs are measured in, and the points without a dual."""
    at, a, b = batch.weights(k)
    marginals = batch.marginals.of(at)
    if isinstance(marginals, Penalised):
        a, b = check_weights("a", a, at.n, empty=True), check_weights("b", b, at.m, empty=True)
        rows, cols = weights_of(a, at.n), weights_of(b, at.m)
        marginals = marginals.weighed(rows, cols)
        if not (rows.any() and cols.any()):
            return marginals.at_rest(rows, cols, batch.costs_alone(k)), 1.0, _NO_INTS
    problem = batch.problem(k, budget.limited(None, request.options.table_memory).room)
    run = marginals.solve(problem, request, budget, warm)
    return run, problem.length if marginals.scales_weights else 1.0, problem.undefined


def _arcs(plan: Plan, k: int, request: Request) -> _Arcs:
    plan = plan if request.plans else take(plan, _NO_INTS)
    return _Arcs(plan, np.full(len(plan.row), k, np.uint32))


def _plan_of_nan(spans: Spans, k: int) -> Plan:
    """Put NaN mass on every point, so that every gradient is NaN, which a scaler looks for."""
    n, m = int(spans.n[k]), int(spans.m[k])
    arc = np.arange(max(n, m) if n and m else 0, dtype=np.uint32)
    return Plan(arc % max(n, 1), arc % max(m, 1), np.full(len(arc), math.nan))
