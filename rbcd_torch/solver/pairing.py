"""One-to-one pairs between sides of any two sizes."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import checks
from .._common.arrays import Ints, ids, where
from .._common.budget import SLICE, Budget
from . import route
from .batch import Arrays, Batch, Recipe
from .costs.base import starts_of
from .costs.matrix import MatrixCosts
from .kernels.assignment import assign
from .kernels.distances import extremes
from .kernels.lanes import LANES
from .kernels.pairing import assign_small, is_proved
from .kernels.paths import FREE, Matching, augment, empty_search
from .kernels.tree import Arcs
from .options import DEFAULTS
from .problem.base import Problem
from .problem.cloud import CloudProblem
from .problem.matrix import MatrixProblem
from .problem.result import InfeasibleError
from .run import run, run_partial
from .spans import Spans, firsts


def pair_matrices(
    costs: Any, sizes: Ints, maximize: bool, name: Callable[[int], str], threads: int
) -> Ints:
    """The rows and the columns of all pairs, for matrices of `sizes` that lie end to end."""
    (n, m), sign, budget = sizes.T, -1.0 if maximize else 1.0, Budget(threads)
    count = np.minimum(n, m)
    spans = np.column_stack([firsts(n * m), n, m, firsts(count)])
    pairs, done = np.empty((2, count.sum()), np.int64), np.zeros(len(sizes), bool)

    def solve_run(part: slice, _: Budget) -> None:
        assign_small(costs, spans[part], sign, route.DENSE_SIZE**2, done[part], pairs)

    def solve_one(k: int, own: Budget) -> None:
        first, n, m, out = spans[k]
        matrix = costs[first : first + n * m].reshape(n, m)
        pairs[:, out : out + min(n, m)] = _pair_matrix(matrix, maximize, name(k), own)

    if len(sizes) and (n * m).min() <= route.DENSE_SIZE**2:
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
            return _by_rows(*(found if n < m else found[::-1]))
    try:
        return _by_transport(MatrixProblem(costs, None, None), budget)
    except InfeasibleError:
        raise ValueError(
            f"{name} is infeasible: its infinite entries leave no way to choose {min(n, m)} pairs"
        ) from None


def _by_paths(matrix: Any, budget: Budget) -> tuple[Any, Any] | None:
    """Spare columns usually keep the paths short. If they grow long, the simplex is faster."""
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
    v only falls, so none of those can get cheaper than it. A row that ends there gets a new list.
    """
    (n, m), costs = matrix.shape, MatrixCosts(matrix)
    cols, prices, free = np.empty((n, LANES), np.uint32), np.empty((n, LANES)), ids(n)
    pool = Arcs(free.repeat(LANES), cols.reshape(-1), prices.reshape(-1))
    matching = Matching(ids(n), np.full(m + n, FREE), np.empty(n), np.zeros(m + n))
    start, search, v = starts_of(pool, n), empty_search(m + n, n * LANES), matching.v[:m]
    for turn in itertools.count(1):
        found = costs.ask(costs.scan(v, free), free, np.full(len(free), np.inf), LANES, budget)
        cols[free] = found.col.reshape(-1, LANES)
        prices[free] = costs.pairs(found.row, found.col).reshape(-1, LANES)
        prices[free, -1] -= v[cols[free, -1]]
        cols[free, -1], matching.row[m:] = m + free, FREE
        while len(free) and not budget.expired():
            free = free[augment(matching, pool, start, search, free, SLICE // 16) :]
        free = where(matching.col >= m)
        if not route.relists(n, len(free), turn):
            break
    matching.col[free] = FREE
    return matching._replace(row=matching.row[:m], v=v)


def _by_transport(problem: Problem, budget: Budget) -> Ints:
    n, m = problem.n, problem.m
    if n == m:
        row, col, _ = run(problem, DEFAULTS, budget)[0].plan
        return _by_rows(row, col)
    row, col, mass = run_partial(problem, (n, m), min(n, m), DEFAULTS, budget)[0].plan
    return _by_rows(row[mass > 0.5], col[mass > 0.5])  # A vertex is whole, but for rounding.


def _by_rows(row: Any, col: Any) -> Ints:
    return np.array([row, col], np.int64)[:, np.argsort(row)]


def pair_points(x: Any, y: Any, recipe: Recipe, threads: int) -> Ints:
    n, m = len(x), len(y)
    if n == m:
        batch = Batch(Spans(1, 0, 0, 0, 0, n, m), recipe, None)
        batch.solve(Arrays(x, y, None, None, recipe.period), threads)
        return _by_rows(*batch.plans.ends.T[1:])
    problem = CloudProblem(x, y, None, None, recipe.p, recipe.period)
    if n * m > route.DENSE_SIZE**2:
        return _by_transport(problem, Budget(threads))
    costs = problem.block(ids(n), ids(m)).reshape(-1)
    pairs = pair_matrices(costs, np.array([[n, m]]), False, str, threads)
    problem.check_value(pairs[0], pairs[1], float(costs[pairs[0] * m + pairs[1]].sum()))
    return pairs
