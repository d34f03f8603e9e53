"""The same problem with the reduced costs `cost - u - v`.

Under fixed marginals every plan's cost changes by the same amount, so the optimal plans stay.
Refinement uses this to cancel huge costs that every plan must pay.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, ids, keys_of
from ..costs.dummies import DummyPenalties
from .base import BLOCK_PAIRS, Problem
from .from_matrix import MatrixProblem
from .from_sparse import SparseProblem, StoredEntries
from .with_dummies import DummyProblem


def reduced_costs(costs: Any, u: Any, v: Any) -> Any:
    """Give `costs - u - v` to the precision of its own size, by Knuth's two-sum of u and v."""
    rounded_sum = u + v
    v_in_sum = rounded_sum - u
    u_in_sum = rounded_sum - v_in_sum
    error_of_sum = (u - u_in_sum) + (v - v_in_sum)
    return costs - rounded_sum - error_of_sum


def reduced_problem(problem: Problem, u: Floats, v: Floats) -> Problem:
    """Pose `problem` with the costs `cost - u - v`. Unless it is sparse, this takes a matrix."""
    if isinstance(problem, SparseProblem):
        return _reduce_sparse(problem, u, v)
    if isinstance(problem, DummyProblem):
        return _reduce_with_dummies(problem, u, v)
    return _reduce_to_matrix(problem, u, v)


def _reduce_to_matrix(problem: Problem, u: Floats, v: Floats) -> Problem:
    matrix = np.empty((problem.n, problem.m))
    cols = ids(problem.m)
    for rows in np.array_split(ids(problem.n), 1 + matrix.size // BLOCK_PAIRS):
        matrix[rows] = reduced_costs(problem.block(rows, cols), u[rows, None], v)
    return MatrixProblem(matrix, problem.a, problem.b)


def _reduce_sparse(problem: SparseProblem, u: Floats, v: Floats) -> Problem:
    row, col, cost = problem.arcs
    keys = keys_of(row, col, problem.m)
    entries = StoredEntries(keys, reduced_costs(cost, u[row], v[col]), (problem.n, problem.m))
    return SparseProblem(entries, problem.a, problem.b)


def _reduce_with_dummies(problem: DummyProblem, u: Floats, v: Floats) -> Problem:
    """Reduce the penalties and the real costs apart, so that a sparse problem stays sparse."""
    penalties = DummyPenalties(
        reduced_costs(problem.penalties.rows, u[:-1], v[-1]),
        reduced_costs(problem.penalties.cols, u[-1], v[:-1]),
        reduced_costs(problem.penalties.corner, u[-1], v[-1]),
    )
    largest_penalty = np.abs(np.append(penalties.rows, penalties.cols)).max()
    real = reduced_problem(problem.real, u[:-1], v[:-1]).with_stand_in_above(largest_penalty)
    if real.length != 1:  # The real costs were rescaled, and the penalties must share their units.
        return _reduce_to_matrix(problem, u, v)
    return DummyProblem(real, problem.a, problem.b, penalties)
