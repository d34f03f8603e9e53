"""HiGHS as a subproblem backend. Only a run that asks for it imports this module."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import highspy
import numpy as np
import scipy.sparse

from ..._common.arrays import Floats, Ints
from ..._common.budget import Budget
from ..kernels.basis_tree import Arcs
from .plans import Masses

Status = highspy.HighsModelStatus

#: HiGHS solves an LP with fewer nonzeros than this too soon for Ctrl-C to matter.
_BRIEF_LP = 20_000
#: HiGHS drops the entries of a matrix up to this size. It accepts no lower setting.
SMALLEST_ENTRY = 1e-12
#: HiGHS's absolute tolerance on residuals and on reduced costs.
_TOLERANCE = 1e-9
#: The rounding of a bound or of a right-hand side beyond this size would reach that tolerance.
LARGEST_BOUND = 1e6
#: Costs are capped at this multiple of the typical one, since HiGHS fails on a much wider range.
LARGEST_COST = 1e9
#: A flow up to this share of the typical mass is HiGHS's rounding of zero.
_ZERO_FLOW = 1e-14


def run_highs(
    c: Floats,
    A: Any,
    b: Floats,
    budget: Budget,
    lower: Floats | None = None,
    slack: Floats | float = 0.0,
    **settings: Any,
) -> highspy.Highs:
    """Minimise `c @ x` over `|A @ x - b| <= slack, x >= lower` (or 0), for `A` in CSC form.

    The caller must read the model's status, which says whether there is a solution.
    """
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_ = c
    lp.col_upper_ = np.full(len(c), np.inf)
    lp.col_lower_ = np.zeros(len(c)) if lower is None else lower
    lp.row_lower_ = b - slack
    lp.row_upper_ = b + slack
    lp.a_matrix_.format_ = highspy.MatrixFormat.kColwise
    lp.a_matrix_.start_ = A.indptr
    lp.a_matrix_.index_ = A.indices
    lp.a_matrix_.value_ = A.data
    highs = _make_solver(budget, settings)
    if highs.passModel(lp) == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS failed on a subproblem: its numbers are out of range")
    is_brief = A.nnz < _BRIEF_LP
    on_main_thread = threading.current_thread() is threading.main_thread()
    if on_main_thread and not is_brief and hasattr(highs, "cancelSolve"):
        status = _run_interruptibly(highs)
    else:
        status = highs.run()
    # After an error, the model's status normally names it, and the caller may try again.
    claims_answer = highs.getModelStatus() in (Status.kOptimal, Status.kInfeasible)
    if status == highspy.HighsStatus.kError and claims_answer:
        raise RuntimeError("HiGHS failed on a subproblem: it reported an error")
    return highs


def solution_of(highs: highspy.Highs) -> tuple[Floats, Floats]:
    """Give the variables, and the duals of the rows."""
    solution = highs.getSolution()
    return np.array(solution.col_value), np.array(solution.row_dual)


def failure_of(highs: highspy.Highs, advice: str = "Rescale the problem.") -> RuntimeError:
    """Make the error for a run that has ended without a solution."""
    status = highs.modelStatusToString(highs.getModelStatus())
    return RuntimeError(f"HiGHS failed on a subproblem ({status}). {advice}")


def _make_solver(budget: Budget, settings: dict[str, Any]) -> highspy.Highs:
    highs = highspy.Highs()
    defaults = {
        "output_flag": False,
        "solver": "simplex",
        "presolve": "off",  # It would report "infeasible" and "unbounded" as one status.
        "primal_feasibility_tolerance": _TOLERANCE,
        "dual_feasibility_tolerance": _TOLERANCE,
        "small_matrix_value": SMALLEST_ENTRY,
        "time_limit": max(budget.deadline - time.perf_counter(), 0.0),
    }
    for name, value in (defaults | settings).items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refused the option {name}={value!r}")
    return highs


def _run_interruptibly(highs: highspy.Highs) -> highspy.HighsStatus:
    """Run HiGHS on another thread, so that the main one can take a Ctrl-C and pass it on."""
    highs.HandleUserInterrupt = True
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(_run_and_reset_scheduler, highs).result()
        except BaseException:
            highs.cancelSolve()
            raise


def _run_and_reset_scheduler(highs: highspy.Highs) -> highspy.HighsStatus:
    """Run HiGHS on a thread that is about to end.

    On Windows, a thread can deadlock if it ends while it still has a HiGHS scheduler.
    """
    try:
        return highs.run()
    finally:
        # Older releases have only the second name. Both reset the calling thread's scheduler.
        for name in ("resetThreadScheduler", "resetGlobalScheduler"):
            if hasattr(highspy.Highs, name):
                getattr(highspy.Highs, name)(False)  # False: do not wait for its workers.
                break


def transport_with_highs(arcs: Arcs, masses: Masses, budget: Budget) -> Ints | None:
    """Find the best flows on `arcs`, to HiGHS's tolerances, or None if it ran out of time."""
    n = len(masses.supply)
    m = len(masses.demand)
    arc_count = len(arcs.row)
    # An arc's column of A has two ones: in the constraints of its row and of its column.
    nodes = np.stack([arcs.row, n + arcs.col], axis=1).ravel()
    offsets = np.arange(0, 2 * arc_count + 1, 2, dtype=np.int64)
    A = scipy.sparse.csc_array((np.ones(2 * arc_count), nodes, offsets), shape=(n + m, arc_count))
    # HiGHS's tolerances are absolute, so a typical mass and a typical cost are scaled to 1.
    mass_unit = masses.total / n
    nonzero_costs = np.abs(arcs.cost[arcs.cost != 0])
    cost_unit = np.median(nonzero_costs) if len(nonzero_costs) else 1.0
    c = np.clip(arcs.cost / cost_unit, -LARGEST_COST, LARGEST_COST)
    b = np.append(masses.supply, masses.demand) / mass_unit
    highs = run_highs(c, A, b, budget)
    status = highs.getModelStatus()
    if status == Status.kTimeLimit:
        return None
    if status != Status.kOptimal:
        raise failure_of(highs, 'Use backend="simplex".')
    flow = np.array(highs.getSolution().col_value)
    flow = np.where(flow > _ZERO_FLOW, flow, 0)
    return np.rint(flow * mass_unit).astype(np.int64)
