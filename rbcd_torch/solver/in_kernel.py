"""The problems that need no driver: small or indexed ones, those on a line, and images."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._common.arrays import Floats, Ids
from .._common.budget import Budget
from . import route
from .by_bounds import solve_by_bounds, suits_bounds
from .by_index import solve_by_index
from .kernels.monotone import LineMethod, solve_lines
from .kernels.plans import Plan
from .kernels.small import LEFT, DenseStarts, Limits, Numbers, Problems, Shipment, solve_small
from .kernels.small_plans import DenseStart
from .kernels.tolerances import PROVED_GAP
from .request import Request
from .sources import PointSource, Source
from .spans import Spans
from .starts.warm import Start, Warm

_UNIFORM = np.empty(0)
_NO_STARTS = DenseStarts(np.empty((0, 2), np.int64), np.empty(0, np.uint32), np.empty(0))


def solve_in_kernel(
    source: Source,
    weights: tuple[Floats | None, Floats | None],
    spans: Spans,
    shipment: Shipment,
    request: Request,
    starts: Mapping[int, Start],
    out: Numbers,
    budget: Budget,
    tick: Callable[[int], object] | None,
) -> tuple[list[tuple[Plan, Ids]], dict[int, Start]]:
    """Run the kernels that may solve some of the problems. They write their numbers to `out`.

    This gives the arcs of each call of a kernel, with the problem that each arc belongs to, and the
    new warm starts. A problem that has one but is not solved lacks only the driver's proof.
    """
    axes = source.kernel_axes()
    if axes is None:
        return [], {}
    a = _UNIFORM if weights[0] is None else weights[0]
    b = _UNIFORM if weights[1] is None else weights[1]
    is_uniform = shipment.is_balanced and weights[0] is None and weights[1] is None
    if is_uniform and isinstance(source, PointSource) and suits_bounds(source, spans, request):
        return solve_by_bounds(source, spans, shipment.mass, request, out, budget, tick), {}
    is_line = shipment.is_balanced and isinstance(source, PointSource) and source.is_line
    ground = source.ground if isinstance(source, PointSource) else None
    shares_bins = _is_w1_on_shared_bins(source, spans, a, b)  # The driver cancels their mass.
    # `indexed/` scales the weights to the total 1.
    may_index = shipment.is_balanced and shipment.mass == 1 and not shares_bins
    indexed = route.indexed_beyond(axes, ground if may_index else None)
    limits = route.small_limits(axes, ground, shipment.is_kl, indexed)
    has_small = is_line or _may_hold_small_problems(spans, weights, limits)
    if not has_small and spans.most_pairs <= indexed.weighted:
        return [], {}
    feed = source.feed(spans)
    rhos = shipment.penalties if shipment.is_kl else None
    keeps_starts = request.keeps_starts and has_small and spans.most_pairs > route.COLD_PAIRS
    joined = _join_starts(spans, starts) if keeps_starts else _NO_STARTS

    def call_kernel(call: tuple[int, int, int], _: Budget) -> tuple[Plan, Ids]:
        first, stop, nodes = call
        most_arcs = nodes if request.plans else 0
        ends = np.empty((3, most_arcs), np.uint32)  # Each arc's row, column and problem.
        mass = np.empty(most_arcs)
        x, y, table, ground = feed(first, stop)
        if is_line and ground is not None:
            # Only a `Solution`, which has a history, reports its gap.
            most_gap = PROVED_GAP if request.history else math.inf
            lines = Problems(x.ravel(), y.ravel(), a, b, table, first, stop)
            period = float(ground.period[0]) if ground.is_periodic else None
            method = LineMethod(ground.p, shares_bins and not request.plans, most_gap)
            count = solve_lines(lines, method, period, out, ends, mass)
        else:
            problems = Problems(x, y, a, b, table, first, stop)
            count = solve_small(problems, ground, shipment, rhos, limits, joined, out, ends, mass)
        if tick:
            tick(int(np.count_nonzero(out.starts[first:stop])))
        return Plan(ends[0, :count], ends[1, :count], mass[:count]), ends[2, :count]

    arcs = []
    if has_small and spans.size == 1:
        arcs = [call_kernel((0, 1, spans.nodes), budget)]
    elif has_small:
        estimate = route.line_seconds if is_line else _small_seconds(axes, shipment.is_kl)
        arcs = budget.map(call_kernel, spans.calls(estimate, budget.threads))
    new_starts = _split_starts(spans, joined, out) if keeps_starts else {}
    if ground is None or spans.most_pairs <= indexed.weighted:
        return arcs, new_starts
    x, y, table, _ = feed(0, spans.size)
    problems = Problems(x, y, a, b, table, 0, spans.size)
    more_arcs, more_starts = solve_by_index(
        problems, ground, indexed, request, starts, out, budget, tick
    )
    return arcs + more_arcs, new_starts | more_starts


def _join_starts(spans: Spans, starts: Mapping[int, Start]) -> DenseStarts:
    """Lay a batch's warm starts end to end, for the small-problem kernel."""
    room = spans.nodes + 2 * spans.size
    sizes = np.zeros((spans.size, 2), np.int64)
    joined = DenseStarts(sizes, np.empty(room, np.uint32), np.empty(room))
    for k, start in starts.items():
        if k >= spans.size:
            continue
        span = spans.span(k)
        first = span.u + 2 * k
        if isinstance(start, Warm):
            sizes[k] = -start.was_resumed
        elif isinstance(start, DenseStart) and len(start.parent) <= span.n + span.m + 2:
            sizes[k] = len(start.parent), len(start.v)
            joined.parent[first : first + len(start.parent)] = start.parent
            joined.v[first : first + len(start.v)] = start.v
    return joined


def _split_starts(spans: Spans, joined: DenseStarts, out: Numbers) -> dict[int, Start]:
    """Give the warm start that the kernel has left for each problem that it has solved."""
    starts: dict[int, Start] = {}
    for k in np.flatnonzero((joined.sizes[:, 0] > 0) & (out.starts != LEFT)).tolist():
        nodes, m = joined.sizes[k].tolist()
        first = spans.u[k] + 2 * k
        starts[k] = DenseStart(joined.parent[first : first + nodes], joined.v[first : first + m])
    return starts


def _is_w1_on_shared_bins(source: Source, spans: Spans, a: Floats, b: Floats) -> bool:
    if len(a) == 0 or len(b) == 0 or not isinstance(source, PointSource) or source.ground.p != 1:
        return False
    return spans.has_sides_in_step and np.array_equal(source.x, source.y)


@lru_cache(64)
def _small_seconds(axes: int, is_kl: bool) -> Callable[[Any, Any], Any]:
    """The same function must come back each time, since `Spans.calls` remembers its answers."""
    return partial(route.small_seconds, d=axes, is_kl=is_kl)


def _may_hold_small_problems(
    spans: Spans, weights: tuple[Floats | None, Floats | None], limits: Limits
) -> bool:
    """Padding makes a problem smaller than its shape."""
    n, m = spans.fewest
    if max(n, m) > limits.padded:
        return False
    if n * m <= (limits.assignment if n == m else limits.live):
        return True
    weighted_shares = (np.count_nonzero(w) / w.size for w in weights if w is not None)
    return bool(n * m * math.prod(weighted_shares) <= limits.live)
