"""Linear assignment: one-to-one pairs between sides of any two sizes."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from .._common import checks
from .._common.arrays import Floats, Ids, Ints, ids
from .._common.budget import SLICE, Budget
from . import route
from .costs.base import row_offsets
from .costs.matrix import MatrixCosts
from .ground.base import GroundCost
from .kernels.assignment import assign_small, is_proved, lay_out, take_cheapest
from .kernels.dense_paths import assign
from .kernels.lanes import LANES
from .kernels.plans import Plan
from .kernels.sparse_paths import FREE, Matching
from .kernels.tree import Arcs
from .marginals.exact import Exact
from .marginals.partial import Partial
from .options import DEFAULTS, Request
from .problem.base import Problem
from .problem.from_function import Distances, cost_matrix, function_problem
from .problem.from_matrix import MatrixProblem
from .problem.from_points import PointProblem
from .problem.from_sparse import SparseProblem, StoredEntries, allowed_entries
from .problem.result import InfeasibleError
from .spans import firsts
from .starts.matched import match_free_rows


def pair_matrices(costs: Any, sizes: Ints, maximize: bool, threads: int) -> Ints:
    """Give the rows and the columns of all pairs, for matrices of `sizes` that lie end to end."""
    (n, m), budget = sizes.T, Budget(threads)
    count = np.minimum(n, m)
    spans = np.column_stack([firsts(n * m), n, m, firsts(count)])
    pairs = np.empty((2, count.sum()), np.int64)

    def solve_small(part: range, _: Budget) -> list[int]:
        left: list[int] = []
        first, most = part.start, route.SMALL_MATRIX
        while first < part.stop:
            first += assign_small(costs, spans[first : part.stop], maximize, most, pairs)
            if first < part.stop:
                left.append(first)
            first += 1
        return left

    def solve_other(k: int, own: Budget) -> None:
        first, n, m, out = spans[k]
        matrix = costs[first : first + n * m].reshape(n, m)
        pairs[:, out : out + min(n, m)] = _pair_other(matrix, maximize, f"C[{k}]", own)

    calls = route.small_calls(route.pairing_seconds(n, m).sum(), threads)
    cuts = [len(sizes) * k // calls for k in range(calls + 1)]
    left = budget.map(solve_small, [range(*ends) for ends in itertools.pairwise(cuts)])
    budget.map(solve_other, [k for part in left for k in part])
    return pairs


def pair_matrix(matrix: Any, maximize: bool, threads: Callable[[], int]) -> Ints:
    """Pair the lines of one matrix. A small one takes microseconds, so nothing else is set up."""
    n, m = matrix.shape
    pairs = np.empty((2, min(n, m)), np.int64)
    if n * m <= route.SMALL_MATRIX and assign_small(
        matrix.ravel(), _span(n, m), maximize, n * m, pairs
    ):
        return pairs
    return _pair_other(matrix, maximize, "C", Budget(threads()))


@lru_cache(256)
def _span(n: int, m: int) -> Ints:
    return np.array([[0, n, m, 0]], np.int64)


def _pair_other(matrix: Any, maximize: bool, name: str, budget: Budget) -> Ints:
    """Pair the lines of a matrix that is large, or that the kernel for small ones has left."""
    if (stored := allowed_entries(matrix, -math.inf if maximize else math.inf)) is not None:
        return _pair_stored(stored, maximize, name, budget)
    if (pairs := _by_paths(matrix, maximize, budget)) is not None:
        return pairs
    costs = -matrix if maximize else matrix
    try:
        return by_transport(MatrixProblem(costs, None, None), budget)
    except InfeasibleError:
        raise _infeasible(name, matrix.shape) from None
    except checks.NotFiniteError:
        checks.refuse_not_finite(name, np.where(costs == math.inf, 0, matrix))
        raise


def _infeasible(name: str, shape: tuple[int, ...]) -> InfeasibleError:
    return InfeasibleError(
        f"{name} is infeasible: its infinite entries, and any that are not stored, leave no way to "
        f"choose {min(shape)} pairs"
    )


def pair_sparse(
    keys: Ints, values: Any, sizes: Ints, maximize: bool, limit: float | None, threads: int
) -> list[Ints]:
    """Give each sparse matrix's pairs, from the places and the values of the stored entries."""
    begins, parts = firsts(sizes.prod(1)), []
    for k, (first, (n, m)) in enumerate(zip(begins, sizes.tolist(), strict=True)):
        own, name = slice(*np.searchsorted(keys, [first, first + n * m])), f"C[{k}]"
        stored = StoredEntries(keys[own] - first, values[own], (n, m))
        parts.append(
            _pair_stored(stored, maximize, name if len(sizes) > 1 else "C", Budget(threads), limit)
        )
    return parts


def _pair_stored(
    stored: StoredEntries, maximize: bool, name: str, budget: Budget, limit: float | None = None
) -> Ints:
    """Pair the lines of a sparse matrix."""
    (n, m), costs = stored.shape, stored.values.astype(np.float64) * (-1 if maximize else 1)
    for at in np.flatnonzero(~(costs > -math.inf))[:1]:
        checks.refuse_entry(name, divmod(stored.keys[at], m), costs[at])
    if min(n, m) == 0:
        return np.empty((2, 0), np.int64)
    stored = stored._replace(values=costs)
    if limit is not None:
        limit = _finite_limit(costs, min(n, m), -limit if maximize else limit)
        stored = _mirrored(
            StoredEntries(stored.keys[costs < limit], costs[costs < limit], (n, m)), limit, limit
        )
    elif n != m:
        stored = _mirrored(stored, *((0.0, math.inf) if n > m else (math.inf, 0.0)))
    try:
        pairs = by_transport(SparseProblem(stored, None, None), budget)
    except InfeasibleError:
        raise _infeasible(name, (n, m)) from None
    return pairs[:, (pairs[0] < n) & (pairs[1] < m)]


def _finite_limit(costs: Floats, count: int, limit: float) -> float:
    """Give a moderate limit with the same best pairs. A high one outweighs any `count` costs."""
    size = float(np.abs(costs).max(where=np.isfinite(costs), initial=0)) or 1.0
    return min(max(limit, -2 * size), 4 * count * size, np.finfo(np.float64).max)


def pair_below(costs: Any, sizes: Ints, maximize: bool, limit: float, threads: int) -> list[Ints]:
    """Give each matrix's pairs with the least sum of `cost - limit`, however many those are.

    To pair two lines at the limit gains nothing, so that stands for leaving both without a partner.
    """
    entries, sign = sizes.prod(1), -1 if maximize else 1
    capped, limits = np.multiply(costs, sign, dtype=np.float64), []
    for first, (n, m) in zip(firsts(entries), sizes, strict=True):
        own = capped[first : first + n * m]
        sample = np.abs(own[:: 1 + len(own) // 64])
        is_moderate = abs(limit) <= sample.max(where=sample < math.inf, initial=0)
        limits.append(sign * limit if is_moderate else _finite_limit(own, min(n, m), sign * limit))
        np.minimum(own, limits[-1], out=own)
    if len(sizes) == 1:
        found = [pair_matrix(capped.reshape(sizes[0]), False, lambda: threads)]
    else:
        found = np.split(pair_matrices(capped, sizes, False, threads), np.cumsum(sizes.min(1)), 1)
    return [
        pairs[:, capped[first + pairs[0] * m + pairs[1]] < own]
        for pairs, first, m, own in zip(found, firsts(entries), sizes[:, 1], limits, strict=False)
    ]


def _mirrored(stored: StoredEntries, row_price: float, col_price: float) -> StoredEntries:
    """Make a square matrix in which a line may also pair with its own mirror image, at a price.

    It is `[[C, row_price I], [col_price I, Cᵀ]]`. Both copies of C then pair the same lines.
    """
    (n, m), size = stored.shape, sum(stored.shape)
    row, col = np.divmod(stored.keys, m)
    rows = np.arange(n, dtype=np.int64)
    cols = np.arange(m, dtype=np.int64)
    keys = np.concatenate([row, n + col, rows, n + cols]) * size
    keys += np.concatenate([col, m + row, m + rows, cols])
    costs = np.concatenate([stored.values] * 2 + [np.full(n, row_price), np.full(m, col_price)])
    order = np.argsort(keys, kind="stable")
    return StoredEntries(keys[order], costs[order], (size, size))


def _by_paths(given: Any, maximize: bool, budget: Budget) -> Ints | None:
    """Match by shortest paths, or give None if they would be long or their duals prove nothing."""
    matrix, wide, (n, m) = given, len(given) <= given.shape[1], sorted(given.shape)
    if maximize or not wide or m < LANES:
        matrix = np.empty((n, max(m, LANES)), given.dtype)
        lay_out(given.ravel(), wide, maximize, matrix)
    matching = Matching(ids(n), ids(m), np.empty(n), np.empty(m))
    least = np.empty(n)
    free, tied = take_cheapest(matrix, matching, least)
    if free < 0 or not route.tries_paths(n, m, free, tied):
        return None
    if route.lists_columns(n, free, tied):
        matching = _on_shortlists(matrix, budget) or matching
    reads, done = max(SLICE // m, 1), -1 if free else n
    for _ in range(1 + route.path_length(n, tied) * n // reads if free else 0):
        budget.expired()
        if (done := assign(matrix, matching, False, reads)) in (-1, n):
            break
    if done != n or not is_proved(matrix, matching, least):
        return None
    pairs = np.array([ids(n), matching.col], np.int64)
    return pairs if wide else pairs[::-1, np.argsort(matching.col)]


def _on_shortlists(matrix: Any, budget: Budget) -> Matching | None:
    """Match the rows that can do with their cheapest columns, and leave the others free.

    A row's last listed arc leads to a column of its own, which stands for all that are not listed.
    v only falls, so none of those can get cheaper than it. A row that ends there stays free.
    """
    (n, m), costs = matrix.shape, MatrixCosts(matrix)
    matching = Matching(ids(n), np.full(m + n, FREE), np.empty(n), np.zeros(m + n))
    v = matching.v[:m]
    row, col, _ = costs.ask(costs.scan(v, ids(n)), ids(n), np.full(n, np.inf), LANES, budget)
    if len(row) < n * LANES:  # Forbidden pairs leave some list short.
        return None
    pool = Arcs(row, col, costs.pairs(row, col).astype(np.float64))
    pool.col[LANES - 1 :: LANES] = m + ids(n)
    match_free_rows(matching, pool, row_offsets(pool, n), ids(n), budget)
    matching.col[matching.col >= m] = FREE
    return matching._replace(row=matching.row[:m], v=v)


def by_transport(problem: Problem, budget: Budget) -> Ints:
    """Pair the points of an unweighted problem by the transport solver."""
    n, m = problem.n, problem.m
    marginals = Exact() if n == m else Partial((n, m), min(n, m))
    row, col, mass = marginals.solve(problem, Request(), budget, None).result.plan
    whole = mass > mass.max() / 2  # A vertex is a matching, but for rounding.
    return _tidied(row[whole], col[whole], problem.pairs)


def _tidied(row: Ids, col: Ids, cost: Callable[[Ids, Ids], Floats]) -> Ints:
    """Sort the pairs by row, or take the diagonal if each pair ties with that in its line."""
    for line in (row, col):
        # The first pair alone nearly always rules the diagonal out.
        if line.max() < len(line) and all(
            np.array_equal(cost(row[some], col[some]), cost(line[some], line[some]))
            for some in (slice(1), slice(None))
        ):
            return np.tile(np.arange(len(line), dtype=np.int64), (2, 1))
    return np.array([row, col], np.int64)[:, np.argsort(row)]


def pair_points(x: Any, y: Any, ground: GroundCost, threads: int) -> Ints:
    """Give the rows and the columns of the best pairs between two clouds."""
    n, m = len(x), len(y)
    if min(n, m) == 0:
        return np.empty((2, 0), np.int64)
    problem, budget = PointProblem(x, y, None, None, ground), Budget(threads)
    if not route.pairs_on_matrix(n, m, x.shape[1]):
        return by_transport(problem, budget)
    tall = problem.matrix(budget)
    pairs = (
        pair_matrix(tall, False, lambda: threads)
        if tall.size <= route.SMALL_MATRIX
        else _by_paths(tall, False, budget)
    )
    if pairs is None:
        return by_transport(problem, budget)
    value = float(tall[pairs[0], pairs[1]].sum())
    row, col = (pairs if n >= m else pairs[::-1]).astype(np.uint32)
    problem.check_value(Plan(row, col, np.ones(len(row))), value)
    return _tidied(row, col, problem.pairs)


def pair_by_function(distances: Distances, n: int, m: int) -> Ints:
    """Do what `pair_points` does, under the user's own distances."""
    if min(n, m) == 0:
        return np.empty((2, 0), np.int64)
    rows = np.arange(n, dtype=np.int64)
    cols = np.arange(m, dtype=np.int64)
    budget = Budget(1).limited(None, DEFAULTS.table_memory)
    try:
        if route.holds_matrix(n, m, budget.room):
            return pair_matrix(cost_matrix(distances, rows, cols, None, None), False, lambda: 1)
        return by_transport(function_problem(distances, rows, cols, None, None, 0), budget)
    except InfeasibleError:
        raise _infeasible("the metric", (n, m)) from None
