"""The problems of a batch that `indexed/` solves, each in one call of its kernel."""

from collections.abc import Callable, Mapping

import numpy as np

from .._common.arrays import Floats, Ids
from .._common.budget import Budget
from . import route
from .ground.base import GroundCost
from .indexed.warm import NO_START, IndexedStart
from .indexed.whole import solve_indexed
from .kernels.plans import Plan
from .kernels.small import LEFT, Numbers, Problems
from .request import Request
from .spans import Span
from .starts.warm import Start


def _has_few_points(span: Span, a: Floats, b: Floats) -> bool:
    """Padding makes a problem smaller than its shape."""
    return all(
        count <= route.INDEXED_SIZE
        or (len(weights) and np.count_nonzero(weights[first : first + count]) <= route.INDEXED_SIZE)
        for weights, first, count in ((a, span.a, span.n), (b, span.b, span.m))
    )


def solve_by_index(
    problems: Problems,
    ground: GroundCost,
    beyond: route.IndexedBeyond,
    request: Request,
    starts: Mapping[int, Start],
    out: Numbers,
    budget: Budget,
    tick: Callable[[int], object] | None,
) -> tuple[list[tuple[Plan, Ids]], dict[int, Start]]:
    """Solve those that are left and are large enough. See `solve_in_kernel`."""
    x, y, a, b, table, _, _ = problems
    spans = {k: Span(*table[k].tolist()) for k in np.flatnonzero(out.starts == LEFT).tolist()}
    is_uniform = len(a) == len(b) == 0
    chosen = [
        k
        for k, span in spans.items()
        if span.n * span.m > beyond.pairs(is_uniform and span.n == span.m)
        and _has_few_points(span, a, b)
    ]
    tangents = None if ground.is_squared() else ground
    weighted = None if is_uniform and all(spans[k].n == spans[k].m for k in chosen) else True

    def solve(k: int, _: Budget) -> tuple[int, IndexedStart | None, Ids, Floats]:
        most_arcs = spans[k].n + spans[k].m if request.plans else 0
        ends = np.empty((3, most_arcs), np.uint32)
        mass = np.empty(most_arcs)
        old = starts.get(k)
        old = old if isinstance(old, IndexedStart) else NO_START
        problem = Problems(x, y, a, b, table, k, k + 1)
        count, start = solve_indexed(problem, ground, tangents, weighted, old, out, ends, mass)
        is_solved = out.starts[k] != LEFT
        if tick and is_solved:
            tick(1)
        is_needed = count >= 0 and (request.keeps_starts or not is_solved)
        return count, start if is_needed else None, ends, mass

    arcs = []
    new_starts: dict[int, Start] = {}
    for k, (count, start, ends, mass) in zip(chosen, budget.map(solve, chosen), strict=True):
        if count >= 0:
            arcs.append((Plan(ends[0, :count], ends[1, :count], mass[:count]), ends[2, :count]))
        if start is not None:
            new_starts[k] = start
    return arcs, new_starts
