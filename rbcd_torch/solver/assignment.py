"""Linear assignment: one-to-one pairs between sides of any two sizes."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import checks
from .._common.arrays import Floats, Ids, Ints, ids
from .._common.budget import SLICE, Budget
from . import route
from .costs.base import starts_of
from .costs.matrix import MatrixCosts
from .ground.base import GroundCost
from .kernels.assignment import assign_small, is_proved
from .kernels.dense_paths import assign
from .kernels.distances import extremes
from .kernels.lanes import LANES
from .kernels.plans import Plan
from .kernels.sparse_paths import FREE, Matching
from .kernels.tree import Arcs
from .marginals.exact import Exact
from .marginals.partial import Partial
from .options import Request
from .problem.base import Problem
from .problem.matrix import MatrixProblem
from .problem.points import PointProblem
from .problem.result import InfeasibleError
from .spans import firsts
from .starts.matched import match_free_rows


def pair_matrices(
    costs: Any, sizes: Ints, maximize: bool, name: Callable[[int], str], threads: int
) -> Ints:
    """Give the rows and the columns of all pairs, for matrices of `sizes` that lie end to end."""
    (n, m), sign, budget = sizes.T, -1.0 if maximize else 1.0, Budget(threads)
    count = np.minimum(n, m)
    spans = np.column_stack([firsts(n * m), n, m, firsts(count)])
    pairs, done = np.empty((2, count.sum()), np.int64), np.zeros(len(sizes), bool)

    def solve_run(part: slice, _: Budget) -> None:
        assign_small(costs, spans[part], sign, route.SMALL_MATRIX, done[part], pairs)

    def solve_one(k: int, own: Budget) -> None:
        first, n, m, out = spans[k]
        matrix = costs[first : first + n * m].reshape(n, m)
        pairs[:, out : out + min(n, m)] = _pair_matrix(matrix, maximize, name(k), own)

    if len(sizes) and (n * m).min() <= route.SMALL_MATRIX:
        calls = route.small_calls(route.pairing_seconds(n, m).sum(), threads)
        cuts = [len(sizes) * k // calls for k in range(calls + 1)]
        budget.map(solve_run, [slice(*ends) for ends in itertools.pairwise(cuts)])
    budget.map(solve_one, np.flatnonzero(~done).tolist())
    return pairs


def _pair_matrix(matrix: Any, maximize: bool, name: str, budget: Budget) -> Ints:
    n, m = matrix.shape
    costs = -matrix if maximize else matrix
    parts = np.array_split(costs.reshape(-1), min(budget.threads, 1 + (costs.size >> 20)))
    largest = np.abs(budget.map(lambda part, _: extremes(part), parts)).max()
    if math.isnan(largest):
        checks.refuse_not_finite(name, np.where(costs == math.inf, 0, matrix))
    elif n != m and max(n, m) >= LANES and largest < 1e250:
        found = _by_paths(costs if n < m else np.ascontiguousarray(costs.T), budget)
        if found is not None:
            return _tidied(*(found if n < m else found[::-1]), lambda row, col: costs[row, col])
    try:
        return _by_transport(MatrixProblem(costs, None, None), budget)
    except InfeasibleError:
        raise InfeasibleError(
            f"{name} is infeasible: its infinite entries leave no way to choose {min(n, m)} pairs"
        ) from None


def _by_paths(matrix: Any, budget: Budget) -> tuple[Any, Any] | None:
    """Match a wide matrix by shortest paths, or give None if they grow long or prove nothing."""
    n, reads = len(matrix), max(SLICE // matrix.shape[1], 1)
    matching = _on_shortlists(matrix, budget)
    for _ in range(1 + route.PATH_LENGTH * n // reads):
        budget.expired()
        if assign(matrix, matching, False, reads) == n:
            return (ids(n), matching.col) if is_proved(matrix, matching) else None
    return None


def _on_shortlists(matrix: Any, budget: Budget) -> Matching:
    """Match the rows that can do with their cheapest columns, and leave the others free.

    A row's last listed arc leads to a column of its own, which stands for all that are not listed.
    v only falls, so none of those can get cheaper than it. A row that ends there stays free.
    """
    (n, m), costs = matrix.shape, MatrixCosts(matrix)
    matching = Matching(ids(n), np.full(m + n, FREE), np.empty(n), np.zeros(m + n))
    v = matching.v[:m]
    row, col, _ = costs.ask(costs.scan(v, ids(n)), ids(n), np.full(n, np.inf), LANES, budget)
    pool = Arcs(row, col, costs.pairs(row, col).astype(np.float64))
    pool.col[LANES - 1 :: LANES] = m + ids(n)
    match_free_rows(matching, pool, starts_of(pool, n), ids(n), budget)
    matching.col[matching.col >= m] = FREE
    return matching._replace(row=matching.row[:m], v=v)


def _by_transport(problem: Problem, budget: Budget) -> Ints:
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
            return np.tile(np.arange(len(line)), (2, 1))
    return np.array([row, col], np.int64)[:, np.argsort(row)]


def pair_points(x: Any, y: Any, ground: GroundCost, threads: int) -> Ints:
    """Give the rows and the columns of the best pairs between two clouds."""
    n, m = len(x), len(y)
    if min(n, m) == 0:
        return np.empty((2, 0), np.int64)
    problem, budget = PointProblem(x, y, None, None, ground), Budget(threads)
    if not route.pairs_on_matrix(n, m, x.shape[1]):
        return _by_transport(problem, budget)
    costs = problem.matrix().reshape(-1)
    row, col = pairs = pair_matrices(costs, np.array([[n, m]]), False, str, threads)
    problem.check_value(Plan(row, col, np.ones(len(row))), float(costs[row * m + col].sum()))
    return pairs
