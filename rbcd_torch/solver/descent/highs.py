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
from .. import route
from ..kernels.tree import Arcs
from .plans import Masses

Status = highspy.HighsModelStatus


def run_highs(
    c: Floats, A: Any, b: Floats, budget: Budget, lower: Floats | None = None, **settings: Any
) -> highspy.Highs:
    """Minimise `c @ x` over `A @ x == b, x >= lower` (or 0), for `A` in CSC form."""
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.col_upper_ = c, np.full(len(c), np.inf)
    lp.col_lower_ = np.zeros(len(c)) if lower is None else lower
    lp.row_lower_ = lp.row_upper_ = b
    lp.a_matrix_.format_ = highspy.MatrixFormat.kColwise
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    highs = highspy.Highs()
    defaults = {
        "output_flag": False,
        "solver": "simplex",
        "presolve": "off",  # It would blur "infeasible" and "unbounded" into one status.
        "primal_feasibility_tolerance": 1e-9,
        "dual_feasibility_tolerance": 1e-9,
        "time_limit": max(budget.deadline - time.perf_counter(), 0.0),
    }
    for name, value in (defaults | settings).items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refused the option {name}={value!r}")
    highs.passModel(lp)
    if A.nnz < route.BRIEF_LP or threading.current_thread() is not threading.main_thread():
        highs.run()
    else:
        _run_interruptibly(highs)
    return highs


def _run_interruptibly(highs: highspy.Highs) -> None:
    """Run it on another thread, so that the main one can take a Ctrl-C and pass it on."""
    highs.HandleUserInterrupt = True
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(highs.run).result()
        except BaseException:
            highs.cancelSolve()
            raise


def transport_with_highs(arcs: Arcs, masses: Masses, budget: Budget) -> Ints | None:
    """Find the best flows on `arcs`, to HiGHS's tolerances, or None if it ran out of time."""
    n, size = len(masses.supply), len(arcs.row)
    nodes = np.stack([arcs.row, n + arcs.col], axis=1).ravel()
    columns = (np.ones(2 * size), nodes, np.arange(0, 2 * size + 1, 2))
    A = scipy.sparse.csc_array(columns, shape=(n + len(masses.demand), size))
    # HiGHS's tolerances are absolute, so a typical mass and a typical cost are scaled to 1.
    unit, sizes = masses.total / n, np.abs(arcs.cost[arcs.cost != 0])
    cost = np.clip(arcs.cost / (np.median(sizes) if len(sizes) else 1.0), -1e9, 1e9)
    highs = run_highs(cost, A, np.append(masses.supply, masses.demand) / unit, budget)
    status = highs.getModelStatus()
    if status == Status.kTimeLimit:
        return None
    if status != Status.kOptimal:
        raise RuntimeError(
            f"HiGHS failed on a subproblem ({highs.modelStatusToString(status)}). "
            'Use backend="simplex".'
        )
    flow = np.array(highs.getSolution().col_value)
    return np.rint(np.where(flow > 1e-14, flow, 0) * unit).astype(np.int64)
