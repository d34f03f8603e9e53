"""`solve` and `solve_sample`: NumPy in, `Solution` out."""

import math
from typing import Any, Unpack

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .._common.budget import Budget, available_threads
from .._common.checks import check_mass, common_total
from .._common.eager import uncompiled
from .options import Options, SolverOptions, read_options
from .problem.base import Problem
from .problem.cloud import CloudProblem
from .problem.matrix import MatrixProblem
from .run import run, run_partial
from .solution import Solution


@uncompiled
def solve(
    C: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    mass: float | None = None,
    **solver_options: Unpack[SolverOptions],
) -> Solution:
    """Minimise `sum(P * C)` over plans `P >= 0` with row sums `a` and column sums `b`.

    The method is ARBCD (Xie, Wang and Zhang, "Randomized methods for computing optimal transport
    without regularization and their convergence analysis"), with priced working sets.

    Args:
        C: Costs, of shape (n, m). `inf` forbids a pair.
        a, b: Nonnegative weights whose totals agree. The default is uniform, with total 1.

    Keyword Args:
        mass: Move only this much, at the least cost. The totals may then differ, and the sums of
            rows and columns are at most `a` and `b`.
        method: The working-set rule: "arbcd", "rbcd-sdb", "rbcd-db" or "rbcd0".
        pricing: False runs the algorithm exactly as published.
        backend: The subproblem solver: "simplex" or "highs".
        block_size: The paper's m: a draw has about m² entries. 16 with pricing, 100 without.
        band_probability: The paper's s, the chance of a band rather than a submatrix (0.1).
        momentum_interval: The paper's T, the iterations between momentum draws (10).
        init: "auto", "product", a nearly feasible plan (dense or sparse), or a `Solution`.
        rtol: Stop once the relative error is proved to be at most this.
        max_iter: Stop after this many subproblems. No limit with pricing, 10,000 without.
        time_limit: Stop after this many seconds, plus one pricing pass for the gap.
        seed: Seeds the draws (0). None takes a fresh seed.
        callback: Gets each `Step`, and stops the run by returning True.
        progress: Show a progress bar.
        threads: At most this many threads. The default is one for each core.
        table_memory: The share of the machine's memory that costs between points may be kept in
            (1/8). Rows beyond it are computed again whenever they are needed.
    """
    options = read_options(solver_options)
    return _solve(MatrixProblem(C, a, b), a, b, mass, options)


@uncompiled
def solve_sample(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    p: float = 2,
    period: ArrayLike | None = None,
    *,
    mass: float | None = None,
    **solver_options: Unpack[SolverOptions],
) -> Solution:
    """`solve` for the costs `|x[i] - y[j]| ** p`, without their matrix. `value` is W_p ** p.

    Args:
        x, y: Points, of shapes (n, d) and (m, d), or (n,) and (m,) on a line.
        p: The power of the Euclidean distance, at least 1.
        period: Makes the space a torus: one length, or one for each axis. `inf` is a flat axis.
    """
    options = read_options(solver_options)
    return _solve(CloudProblem(x, y, a, b, p, period), a, b, mass, options)


def _solve(problem: Problem, a: Any, b: Any, mass: float | None, options: Options) -> Solution:
    budget = Budget(options.threads or available_threads())
    if mass is None or (part := check_mass(mass, a, b)) is None:
        total = common_total(a, b)
        result, warm = run(problem, options, budget, total=total, record=True)
    else:
        total = 1.0
        result, warm = run_partial(problem, *part, options, budget, record=True)
    _, converged, iterations, history, message = result.outcome
    value, gap = (float(problem.in_user_units(cost)) * total for cost in (result.value, result.gap))
    if math.isfinite(result.value):
        if math.isinf(value):
            raise ValueError("the transport cost overflows float64: rescale the input")
        history[-1] = history[-1]._replace(cost=value, gap=gap)
    entries = (result.plan.mass * total, (result.plan.row, result.plan.col))
    plan = scipy.sparse.csr_array(entries, shape=(problem.n, problem.m))
    u, v = (np.nan_to_num(problem.in_user_units(dual)) for dual in result.duals(True))
    u, v = u[: problem.n], v[: problem.m]
    return Solution(
        value, plan, u, v, gap, converged, iterations, history, message, warm, str(result.route)
    )
