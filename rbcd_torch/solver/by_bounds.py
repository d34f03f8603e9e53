"""Assignments between points in many dimensions, such as images, whose exact costs are slow.

One float32 product gives a matrix of lower bounds on the costs. The points are matched on that
matrix, the matched entries are replaced by their exact costs, and the rows that then prefer another
column are matched again. In the end the matching has only exact entries. Its duals are feasible on
the bounds, and so on the costs. About two exact costs for each row are needed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Floats, Ids, ids, take
from .._common.budget import SLICE, Budget
from .._common.memory import machine_memory
from . import route
from .ground.base import GroundCost
from .kernels.dense_paths import AFRESH, GO_ON, assign
from .kernels.lower_bounds import BLOCK, add_products, bound_costs, certify_matching, tighten
from .kernels.plans import Plan
from .kernels.products import PANEL
from .kernels.small import BOUNDED, LEAST_VALUE, Numbers
from .kernels.small_input import LARGEST
from .kernels.sparse_paths import Matching
from .request import Request
from .sources import PointSource
from .spans import Spans


class ProvedMatching(NamedTuple):
    plan: Plan
    value: float
    gap: float
    u: Floats
    v: Floats


def suits_bounds(source: PointSource, spans: Spans, request: Request) -> bool:
    """Tell whether every problem of a batch takes this route, and its matrix fits the memory."""
    d = source.x.shape[1]
    if not route.matches_by_bounds(*spans.fewest, d, source.ground):
        return False
    room = request.options.table_memory * machine_memory()
    sizes = set(zip(spans.n.tolist(), spans.m.tolist(), strict=True))
    return all(
        route.matches_by_bounds(n, m, d, source.ground) and route.holds_matrix(n, m, int(room))
        for n, m in sizes
    )


def solve_by_bounds(
    source: PointSource,
    spans: Spans,
    mass: float,
    request: Request,
    out: Numbers,
    budget: Budget,
    tick: Callable[[int], object] | None,
) -> list[tuple[Plan, Ids]]:
    """Match each problem of a batch, with the arguments and the results of `solve_in_kernel`."""

    def solve(k: int, own_budget: Budget) -> tuple[Plan, Ids] | None:
        span = spans.span(k)
        x = source.x[span.x : span.x + span.n]
        y = source.y[span.y : span.y + span.m]
        found = match_by_bounds(x, y, source.ground, mass / span.n, own_budget)
        if found is None:
            return None
        out.starts[k] = BOUNDED
        out.values[k] = found.value
        out.gaps[k] = found.gap
        if request.duals:
            np.concatenate([found.u, found.v], out=out.duals[span.u : span.v + span.m])
        if tick:
            tick(1)
        plan = found.plan if request.plans else take(found.plan, slice(0))
        return plan, np.full(len(plan.row), k, np.uint32)

    return [arcs for arcs in budget.map(solve, range(spans.size)) if arcs is not None]


def in_one_dtype(x: Any, y: Any) -> tuple[Any, Any]:
    """Give two clouds as the kernels read them. Images are not copied to float64."""
    dtype = np.float32 if x.dtype == y.dtype == np.float32 else np.float64
    return np.require(x, dtype, ["C", "A", "W"]), np.require(y, dtype, ["C", "A", "W"])


def match_by_bounds(
    x: Any, y: Any, ground: GroundCost, mass: float, budget: Budget
) -> ProvedMatching | None:
    """Match two equally large clouds, in which each point has this `mass`.

    It gives None for bad input, for extreme scales, and if the duals prove nothing.
    """
    n, d = x.shape
    x, y = in_one_dtype(x, y)
    matrix, x_squares, y_squares = _sum_products(x, y, budget)
    if not abs(bound_costs(ground, matrix, x_squares, y_squares, d)) < LARGEST:
        return None

    exact = np.zeros(matrix.shape, bool)
    matching = Matching(ids(n), ids(n), np.empty(n), np.empty(n))
    assign(matrix, matching, AFRESH, n * n)
    while tighten(ground, x, y, matrix, exact, matching, 16 * SLICE // d):
        budget.raise_if_cancelled()
        if assign(matrix, matching, GO_ON, n * n) != n:
            return None

    plan = Plan(ids(n), matching.col, np.full(n, mass))
    u = np.empty(n)
    proved, value, gap = certify_matching(matrix, matching, plan, u, np.empty((2, n)))
    is_in_range = LEAST_VALUE < value < LARGEST
    return ProvedMatching(plan, value, gap, u, matching.v) if proved and is_in_range else None


def _sum_products(x: Any, y: Any, budget: Budget) -> tuple[Floats, Floats, Floats]:
    """Run `add_products` over all axes. Each thread takes a share of them, and has its own sums.

    The shares depend only on the shapes, so that the result does not depend on the threads.
    """
    n, d = x.shape
    width = -(-n // PANEL) * PANEL
    blocks = -(-d // BLOCK)
    count = min(route.product_shares(n, d), blocks)
    blocks_per_call = max(route.PRODUCTS_AT_ONCE // (n * n * BLOCK), 1)

    def sum_share(share: int, own_budget: Budget) -> tuple[Floats, Floats, Floats]:
        sums = np.zeros((n, width)), np.zeros(n), np.zeros(width)
        stop = min(blocks * (share + 1) // count * BLOCK, d)
        for first in range(blocks * share // count * BLOCK, stop, blocks_per_call * BLOCK):
            own_budget.raise_if_cancelled()
            add_products(x, y, first, min(first + blocks_per_call * BLOCK, stop), *sums)
        return sums

    totals, *others = budget.map(sum_share, range(count))
    for sums in others:
        for total, addend in zip(totals, sums, strict=True):
            total += addend
    return totals
