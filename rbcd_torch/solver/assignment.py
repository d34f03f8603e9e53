"""Linear assignment: one-to-one pairs between sides of any two sizes.

Each kind of input goes to the fastest method that can prove its pairs optimal: the kernel for small
matrices, then shortest paths (`assignment_paths`), and last the transport solver (`by_transport`).

*Pairs* are an int64 array of shape (2, k): the rows, which ascend, and their columns. The matrices
of a batch lie end to end in one flat array, and `sizes` has the (n, m) of each.
"""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._common import checks
from .._common.arrays import Floats, Ids, Ints
from .._common.budget import Budget
from . import route
from .assignment_limits import cap_costs, square_problem
from .assignment_paths import pair_by_paths
from .by_bounds import in_one_dtype, match_by_bounds
from .driver import solve_problem, within_memory
from .ground.base import GroundCost
from .kernels.assignment import assign_small
from .kernels.plans import Plan
from .marginals.base import EXACT
from .marginals.partial import Partial
from .problem.base import Problem
from .problem.from_function import Distances, cost_matrix, function_problem
from .problem.from_matrix import MatrixProblem
from .problem.from_points import PointProblem
from .problem.from_sparse import SparseProblem, StoredEntries, allowed_entries
from .request import DEFAULTS, Request
from .result import InfeasibleError
from .spans import firsts


def pair_matrix(matrix: Any, maximize: bool, count_threads: Callable[[], int]) -> Ints:
    """Give the pairs of one dense matrix.

    A small one takes microseconds, so nothing else is set up, and the threads are not even counted.
    """
    n, m = matrix.shape
    pairs = np.empty((2, min(n, m)), np.int64)
    if n * m <= route.SMALL_MATRIX:
        solved_count = assign_small(matrix.ravel(), _single_span(n, m), maximize, n * m, pairs)
        if solved_count == 1:
            return pairs
    return _pair_general_matrix(matrix, maximize, "C", Budget(count_threads()))


@lru_cache(256)
def _single_span(n: int, m: int) -> Ints:
    """Give the `spans` of `assign_small` for a batch of one matrix."""
    return np.array([[0, n, m, 0]], np.int64)


def pair_matrices(costs: Any, sizes: Ints, maximize: bool, threads: int) -> Ints:
    """Give the pairs of a batch of dense matrices, end to end."""
    n, m = sizes.T
    pair_counts = np.minimum(n, m)
    spans = np.column_stack([firsts(n * m), n, m, firsts(pair_counts)])
    pairs = np.empty((2, pair_counts.sum()), np.int64)

    def solve_small(part: range, _: Budget) -> list[int]:
        """Run the kernel on a part of the batch, and list the matrices that it leaves unsolved."""
        unsolved = []
        k = part.start
        while k < part.stop:
            # The kernel stops at the first matrix that it cannot solve.
            k += assign_small(costs, spans[k : part.stop], maximize, route.SMALL_MATRIX, pairs)
            if k < part.stop:
                unsolved.append(k)
            k += 1
        return unsolved

    def solve_general(k: int, budget: Budget) -> None:
        first_cost, n, m, first_pair = spans[k]
        matrix = costs[first_cost : first_cost + n * m].reshape(n, m)
        places = slice(first_pair, first_pair + min(n, m))
        pairs[:, places] = _pair_general_matrix(matrix, maximize, f"C[{k}]", budget)

    part_count = route.small_calls(route.pairing_seconds(n, m).sum(), threads)
    cuts = [len(sizes) * k // part_count for k in range(part_count + 1)]
    parts = [range(start, stop) for start, stop in itertools.pairwise(cuts)]
    budget = Budget(threads)
    unsolved_by_part = budget.map(solve_small, parts)
    budget.map(solve_general, [k for unsolved in unsolved_by_part for k in unsolved])
    return pairs


def pair_matrices_with_limit(
    costs: Any, sizes: Ints, maximize: bool, limit: float, threads: int
) -> list[Ints]:
    """Give each dense matrix's pairs with the least sum of `cost - limit`, however many."""
    sign = -1 if maximize else 1
    capped = np.multiply(costs, sign, dtype=np.float64)
    first_costs = firsts(sizes.prod(1))
    limits = [
        cap_costs(capped[first : first + n * m], min(n, m), sign * limit)
        for first, (n, m) in zip(first_costs, sizes, strict=True)
    ]
    if len(sizes) == 1:
        pairs_by_matrix = [pair_matrix(capped.reshape(sizes[0]), False, lambda: threads)]
    else:
        all_pairs = pair_matrices(capped, sizes, False, threads)
        pairs_by_matrix = np.split(all_pairs, np.cumsum(sizes.min(1)), axis=1)[:-1]
    pairs_below_limit = []
    for k, pairs in enumerate(pairs_by_matrix):
        pair_costs = capped[first_costs[k] + pairs[0] * sizes[k, 1] + pairs[1]]
        pairs_below_limit.append(pairs[:, pair_costs < limits[k]])
    return pairs_below_limit


def _pair_general_matrix(matrix: Any, maximize: bool, name: str, budget: Budget) -> Ints:
    """Give the pairs of a dense matrix that is large, or that the small kernel left unsolved."""
    forbidden = -math.inf if maximize else math.inf
    stored = allowed_entries(matrix, forbidden)
    if stored is not None:  # Nearly all pairs are forbidden.
        return _pair_sparse_matrix(stored, maximize, None, name, budget)
    pairs = pair_by_paths(matrix, maximize, budget)
    if pairs is not None:
        return pairs
    costs = -matrix if maximize else matrix
    try:
        return by_transport(MatrixProblem(costs, None, None), budget)
    except InfeasibleError:
        raise _infeasible_error(name, matrix.shape) from None
    except checks.NotFiniteError:
        # Raise it again under this matrix's own name.
        checks.refuse_not_finite(name, np.where(matrix == forbidden, 0, matrix))
        raise


def pair_sparse_matrices(
    keys: Ints, values: Any, sizes: Ints, maximize: bool, limit: float | None, threads: int
) -> list[Ints]:
    """Give each sparse matrix's pairs. `keys` are the places of the `values` in the flat batch."""
    first_keys = firsts(sizes.prod(1))
    budget = Budget(threads)
    pairs_by_matrix = []
    for k, (n, m) in enumerate(sizes.tolist()):
        first_key = first_keys[k]
        start, stop = np.searchsorted(keys, [first_key, first_key + n * m])
        stored = StoredEntries(keys[start:stop] - first_key, values[start:stop], (n, m))
        name = f"C[{k}]" if len(sizes) > 1 else "C"
        pairs_by_matrix.append(_pair_sparse_matrix(stored, maximize, limit, name, budget))
    return pairs_by_matrix


def _pair_sparse_matrix(
    stored: StoredEntries, maximize: bool, limit: float | None, name: str, budget: Budget
) -> Ints:
    n, m = stored.shape
    sign = -1 if maximize else 1
    costs = stored.values.astype(np.float64) * sign
    invalid = np.flatnonzero(~(costs > -math.inf))  # These are NaN or -inf.
    if len(invalid):
        checks.refuse_entry(name, divmod(stored.keys[invalid[0]], m), costs[invalid[0]])
    if min(n, m) == 0:
        return np.empty((2, 0), np.int64)
    signed_limit = None if limit is None else sign * limit
    square = square_problem(stored._replace(values=costs), signed_limit)
    try:
        pairs = by_transport(SparseProblem(square, None, None), budget)
    except InfeasibleError:
        raise _infeasible_error(name, (n, m)) from None
    return pairs[:, (pairs[0] < n) & (pairs[1] < m)]


def pair_points(x: Any, y: Any, ground: GroundCost, threads: int) -> Ints:
    """Give the pairs between two clouds under a ground cost."""
    n = len(x)
    m = len(y)
    if min(n, m) == 0:
        return np.empty((2, 0), np.int64)
    budget = Budget(threads)
    if route.matches_by_bounds(n, m, x.shape[1], ground):
        x, y = in_one_dtype(x, y)
        found = match_by_bounds(x, y, ground, 1 / n, budget)
        if found is not None:
            return _sort_pairs(found.plan.row, found.plan.col, partial(ground.pairs, x, y))
    problem = PointProblem(x, y, None, None, ground)
    if not route.pairs_on_matrix(n, m, x.shape[1]):
        return by_transport(problem, budget)
    matrix = problem.matrix(budget)  # Its rows are the larger cloud.
    pairs: Ints | None
    if matrix.size <= route.SMALL_MATRIX:
        pairs = pair_matrix(matrix, False, lambda: threads)
    else:
        pairs = pair_by_paths(matrix, False, budget)
    if pairs is None:
        return by_transport(problem, budget)
    value = float(matrix[pairs[0], pairs[1]].sum())
    row, col = (pairs if n >= m else pairs[::-1]).astype(np.uint32)
    problem.check_value(Plan(row, col, np.ones(len(row))), value)
    return _sort_pairs(row, col, problem.pairs)


def pair_by_function(distances: Distances, n: int, m: int) -> Ints:
    """Give the pairs between clouds of n and m points under the user's own distance function."""
    if min(n, m) == 0:
        return np.empty((2, 0), np.int64)
    rows = np.arange(n, dtype=np.int64)
    cols = np.arange(m, dtype=np.int64)

    def pair(budget: Budget) -> Ints:
        if route.holds_matrix(n, m, budget.room):
            matrix = cost_matrix(distances, rows, cols, None, None)
            return pair_matrix(matrix, False, lambda: 1)
        return by_transport(function_problem(distances, rows, cols, None, None, 0), budget)

    try:
        return within_memory(pair, Budget(1).with_room(DEFAULTS.table_memory))
    except InfeasibleError:
        raise _infeasible_error("the metric", (n, m)) from None


def by_transport(problem: Problem, budget: Budget) -> Ints:
    """Pair the points of an unweighted problem by the transport solver's driver."""
    n = problem.n
    m = problem.m
    marginals = EXACT if n == m else Partial((n, m), min(n, m))
    solve = partial(solve_problem, problem, marginals, Request())
    row, col, mass = within_memory(solve, budget.with_room(DEFAULTS.table_memory)).plan
    is_pair = mass > mass.max() / 2  # A vertex is a matching, but for rounding.
    return _sort_pairs(row[is_pair], col[is_pair], problem.pairs)


def _sort_pairs(row: Ids, col: Ids, cost: Callable[[Ids, Ids], Floats]) -> Ints:
    """Sort optimal pairs by row, or give the identity if that is seen to cost the same.

    It does if the k pairs use the first k rows, and each costs as much as its row's diagonal entry.
    The same holds with columns for rows.
    """
    count = len(row)
    for side in (row, col):
        if side.max() >= count:
            continue
        # The first pair alone nearly always rules the identity out, so it is tried before all.
        if all(
            np.array_equal(cost(row[part], col[part]), cost(side[part], side[part]))
            for part in (slice(1), slice(None))
        ):
            return np.tile(np.arange(count, dtype=np.int64), (2, 1))
    return np.array([row, col], np.int64)[:, np.argsort(row)]


def _infeasible_error(name: str, shape: tuple[int, ...]) -> InfeasibleError:
    return InfeasibleError(
        f"{name} is infeasible: its infinite entries, and any that are not stored, leave no way to "
        f"choose {min(shape)} pairs"
    )
