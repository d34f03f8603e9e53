"""This module minimises `c @ x` over `A @ x == b, x >= 0` by random block coordinate descent.

It runs the same descent loop as the transport solver, with HiGHS for the subproblems.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .._common import checks
from .._common.arrays import Floats
from .._common.budget import Budget
from .._common.dynamo import uncompiled
from .._common.public import public
from ..solver.descent.loop import Units, descend
from ..solver.descent.working_sets import NoDraws, Scattered
from ..solver.request import Options
from ..solver.solution import Step
from .lp_scaling import largest_violation, scale_lp

_Tolerance = float | Callable[[int], float]
#: An entry of `x0` may be negative by this share of the largest, as another solver's rounding is.
_START_ROUNDING = 1e-12


@public()
@dataclasses.dataclass(frozen=True, eq=False)
class LPSolution:
    """This record holds the last iterate of `solve_lp`, and a bound on how far it is from optimal.

    Attributes:
        value: This is the cost `c @ x`.
        x: This point is nonnegative, and meets `A @ x == b` up to rounding. With a
            `feasibility_tolerance`, each step may add that much to the residual.
        y: These are the duals. If `gap` is finite, they meet `A.T @ y <= c` up to rounding.
        gap: This bounds `value` minus the optimum from above. It is `value - b @ y`, or 0 if that
            is negative, and it is infinite while no feasible duals are known.
        converged: This says whether the duals prove `x` optimal, or within `rtol` of the optimum.
        iterations: This many subproblems were solved.
        history: This holds a `Step` for the start, and one for each iteration.
        message: This says why the run ended.
    """

    value: float
    x: Floats = dataclasses.field(repr=False)
    y: Floats = dataclasses.field(repr=False)
    gap: float
    converged: bool
    iterations: int
    history: list[Step] = dataclasses.field(repr=False)
    message: str


@uncompiled
def solve_lp(
    c: ArrayLike,
    A: ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    size: int | None = None,
    block_size: int | None = None,
    pricing: bool = True,
    descent_tolerance: _Tolerance = 0.0,
    feasibility_tolerance: _Tolerance = 0.0,
    rtol: float = 0.0,
    max_iter: int | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    callback: Callable[[Step], object] | None = None,
    progress: bool = False,
) -> LPSolution:
    """Minimise `c @ x` over `A @ x == b, x >= 0` by random block coordinate descent (RBCD₀).

    This is Algorithm 1 of Xie, Wang and Zhang, with pricing added by default. If either tolerance
    is positive or a function, it is their inexact Algorithm 1(a): an interior-point method stops as
    soon as its duals prove both tolerances, and a subproblem where it cannot is solved exactly.

    Inexact runs and runs without pricing cannot be relied on to find feasible duals. They first
    solve the LP exactly, within the same `time_limit`, and measure `gap` by that solve's duals.

    Args:
        c, A, b: These define the problem, and have shapes (N,), (M, N) and (M,). `A` may be dense
            or sparse.
        x0: The run starts from this feasible point. By default HiGHS finds one.
        size: Each iteration draws this many variables, or all N if that is fewer. It is the
            paper's l, and is 2M + 2 by default. Without pricing, it must exceed the rank of `A`
            for convergence to be assured.
        block_size: This sets `size` to its square.
        pricing: If true, each draw is joined by the support of `x` and the 2M + 2 variables of
            least reduced cost, which stay until the cost falls. False gives the paper's steps.
        descent_tolerance: A step need only reach 1 - ε_k of its subproblem's best descent. This is
            that ε_k, at least 0 and below 1, as a number or a function of k = 1, 2, ...
        feasibility_tolerance: A step d may have ‖A d‖ up to the paper's ε̂_k. This is that ε̂_k, as
            a number or a function of k.
        rtol: The run ends once `gap` proves that the relative error of the cost is at most this.
        max_iter: The run ends after this many iterations. By default there is no limit, except
            10,000 for an inexact run or one without pricing.
        time_limit: The run ends after about this many seconds.
        seed: The same seed gives the same draws. None gives new ones at each call.
        callback: This function gets each `Step`, and ends the run by returning a true value.
        progress: If true, a progress bar is shown.

    Returns:
        The `LPSolution` holds the last iterate, its duals and its gap, even if a limit was reached.

    Raises:
        ValueError: The LP is infeasible or unbounded, `x0` is not feasible, an array has the wrong
            shape or is not finite, an option is out of range, or both `size` and `block_size` are
            given.
        TimeoutError: No feasible point was found within `time_limit`.
        RuntimeError: HiGHS failed on a subproblem.

    Example:
        >>> from rbcd_torch import solve_lp
        >>> solution = solve_lp(c=[3, 1, 2], A=[[1, 1, 1]], b=[4])
        >>> solution.value, solution.x.tolist(), solution.converged
        (4.0, [0.0, 4.0, 0.0], True)
    """
    # These modules load HiGHS, which importing the package must not do.
    from .lp_feasibility import feasible_start
    from .lp_iterate import InexactTolerances, LPIterate

    descent_tolerance = checks.as_number("descent_tolerance", descent_tolerance)
    feasibility_tolerance = checks.as_number("feasibility_tolerance", feasibility_tolerance)
    tolerances = None
    if any(callable(given) or given != 0 for given in (descent_tolerance, feasibility_tolerance)):
        tolerances = InexactTolerances(
            _read_sequence("descent_tolerance", descent_tolerance, 1),
            _read_sequence("feasibility_tolerance", feasibility_tolerance, math.inf),
        )
        if max_iter is None:
            max_iter = int(Options(pricing=False).iteration_limit)
    options = Options(
        method="rbcd0",
        pricing=pricing,
        block_size=block_size,
        rtol=rtol,
        max_iter=max_iter,
        time_limit=time_limit,
        seed=seed,
        callback=callback,
        progress=progress,
    )
    c, A, b = _read_problem(c, A, b)
    size = _read_draw_size(size, options.block_size, len(b))
    user_start = None if x0 is None else _read_start(x0, A, b)

    budget = Budget(1).limited(options.time_limit)
    lp = scale_lp(c, A, b)
    start = feasible_start(lp, user_start, budget)
    feasible_y = None
    if tolerances is not None or not pricing:
        exact_run = LPIterate(lp, start, budget)
        descend(exact_run, NoDraws(), Options(), budget)
        feasible_y = exact_run.feasible_y
    iterate = LPIterate(lp, start, budget, pricing, tolerances, feasible_y)
    draws = Scattered(len(c), size, options.seed)
    outcome = descend(iterate, draws, options, budget, Units(float, 1.0))
    x, y = iterate.user_solution()
    return LPSolution(
        value=outcome.bound.cost,
        x=x,
        y=y,
        gap=outcome.bound.gap,
        converged=outcome.converged,
        iterations=outcome.iterations,
        history=outcome.history,
        message=outcome.message,
    )


def _read_problem(c: Any, A: Any, b: Any) -> tuple[Floats, Any, Floats]:
    """Check the problem, and give it in float64, with `A` as a sparse matrix in CSC form."""
    c = checks.real_array("c", c)
    b = checks.real_array("b", b)
    if not scipy.sparse.issparse(A):
        A = checks.real_array("A", A)
    if c.ndim != 1 or b.ndim != 1 or A.shape != (len(b), len(c)) or 0 in A.shape:
        raise ValueError(
            f"c, A and b must have shapes (N,), (M, N) and (M,), "
            f"not {c.shape}, {A.shape} and {b.shape}"
        )
    A = scipy.sparse.csc_array(A, copy=True)
    A.data = checks.real_array("A", A.data)
    A.sum_duplicates()
    for name, values in (("c", c), ("A", A.data), ("b", b)):
        checks.refuse_not_finite(name, values)
    return c, A, b


def _read_draw_size(size: int | None, block_size: int | None, row_count: int) -> int:
    if size is None:
        return 2 * row_count + 2 if block_size is None else block_size**2
    if block_size is not None:
        raise ValueError("pass size or block_size, not both")
    return checks.check_count("size", size, 1)


def _read_start(x0: Any, A: Any, b: Floats) -> Floats:
    x = checks.real_array("x0", x0)
    if x.shape != (A.shape[1],):
        raise ValueError(f"x0 must have shape ({A.shape[1]},), not {x.shape}")
    checks.refuse_not_finite("x0", x)
    if x.min() < -_START_ROUNDING * x.max():
        raise ValueError(f"x0 is not feasible: it has the negative entry {x.min():g}")
    x = np.maximum(x, 0)
    violation = largest_violation(A, x, b)
    if violation > 0:
        raise ValueError(f"x0 is not feasible: A @ x0 is off from b by {violation:g}")
    return x


def _read_sequence(name: str, given: _Tolerance, limit: float) -> Callable[[int], float]:
    """Turn a number or a function of k into a function of k that checks each of its values."""

    def term(k: int) -> float:
        value = checks.as_number(name, given(k)) if callable(given) else given
        if not (checks.is_real(value) and 0 <= value < limit):
            raise ValueError(f"{name} must be at least 0 and below {limit}, not {value!r}")
        return value

    term(1)  # A bad first value is refused before any work is done.
    return term
