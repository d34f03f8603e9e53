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
    fewest_pairs: float,
    has_plans: bool,
    starts: Mapping[int, Start],
    out: Numbers,
    budget: Budget,
    tick: Callable[[int], object] | None,
) -> tuple[list[tuple[Plan, Ids]], dict[int, Start]]:
    """Solve those that are left and have over `fewest_pairs`. See `solve_in_kernel`."""
    x, y, a, b, table, _, _ = problems
    spans = {k: Span(*table[k].tolist()) for k in np.flatnonzero(out.starts == LEFT).tolist()}
    chosen = [k for k, s in spans.items() if s.n * s.m > fewest_pairs and _has_few_points(s, a, b)]
    tangents = None if ground.is_squared() else ground
    is_uniform = len(a) == len(b) == 0 and all(spans[k].n == spans[k].m for k in chosen)
    weighted = None if is_uniform else True

    def solve(k: int, _: Budget) -> tuple[int, IndexedStart, Ids, Floats]:
        most_arcs = spans[k].n + spans[k].m if has_plans else 0
        ends = np.empty((3, most_arcs), np.uint32)
        mass = np.empty(most_arcs)
        old = starts.get(k)
        old = old if isinstance(old, IndexedStart) else NO_START
        problem = Problems(x, y, a, b, table, k, k + 1)
        count, start = solve_indexed(problem, ground, tangents, weighted, old, out, ends, mass)
        if tick and out.starts[k] != LEFT:
            tick(1)
        return count, start, ends, mass

    arcs = []
    new_starts: dict[int, Start] = {}
    for k, (count, start, ends, mass) in zip(chosen, budget.map(solve, chosen), strict=True):
        if count >= 0:
            arcs.append((Plan(ends[0, :count], ends[1, :count], mass[:count]), ends[2, :count]))
            new_starts[k] = start
    return arcs, new_starts
