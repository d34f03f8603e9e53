"""The drop-ins for POT's `emd` and `emd2`."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._common.arrays import Floats, keys_of
from .._common.dynamo import uncompiled
from ..loss.reading.sparse_costs import read_entries
from ..solver.api import solve
from ..solver.result import InfeasibleError
from .pot_arrays import cast_plan, cast_result, read_pot_arguments

#: These are POT's result codes for the two ways in which a solve can end here.
_INFEASIBLE = 0
_OPTIMAL = 1
#: POT lets the totals of the weights differ by less than this.
_TOTALS_TOLERANCE = 1.5e-6


@uncompiled
def emd(
    a: Any,
    b: Any,
    M: Any,
    numItermax: int = 100000,
    log: bool = False,
    center_dual: bool = True,
    numThreads: int | str = 1,
    check_marginals: bool = True,
    potentials_init: Any = None,
) -> Any:
    """Find an optimal transport plan, in place of `ot.emd`.

    Args:
        a, b: Nonnegative weights of equal totals, as arrays or tensors. Empty ones are uniform.
        M: Costs of shape (n, m). If they are sparse, only the stored pairs are allowed.
        numItermax, numThreads, potentials_init: These are accepted, and never change the result.
        log: Also return a dict with `cost`, the duals `u` and `v`, `warning` and `result_code`.
        center_dual: Shift the duals so that `a @ u == b @ v`.
        check_marginals: Check the totals. In any case `b` is scaled to that of `a`.

    Returns:
        The plan, with no gradient; or `(plan, log)`. It has the type, dtype and device of the first
        of `a`, `b` and `M` that is not a list, and is sparse if `M` is. If no plan is feasible, it
        is zero, and there is a warning.

    Raises:
        AssertionError: The shapes or the totals disagree.
        ValueError: A cost or a weight is NaN.

    Example:
        >>> from rbcd_torch.compat import emd
        >>> emd([0.5, 0.5], [0.5, 0.5], [[4.0, 1.0], [2.0, 6.0]]).tolist()
        [[0.0, 0.5], [0.5, 0.0]]
    """
    given = read_pot_arguments(a, b, M)
    result = _solve_as_pot(given.a, given.b, given.M, center_dual, check_marginals)
    plan = cast_plan(result.plan, given)
    return (plan, _make_log(result, given.template)) if log else plan


@uncompiled
def emd2(
    a: Any,
    b: Any,
    M: Any,
    processes: int = 1,
    numItermax: int = 100000,
    log: bool = False,
    return_matrix: bool = False,
    center_dual: bool = True,
    numThreads: int | str = 1,
    check_marginals: bool = True,
    potentials_init: Any = None,
) -> Any:
    """Compute the optimal transport cost, in place of `ot.emd2`.

    For tensors, the gradient in `M` is the plan. Those in `a` and `b` are the duals minus their
    means, as in POT. The losses of `rbcd_torch` differ there, since they scale the weights.

    Args:
        a, b: Nonnegative weights of equal totals, as arrays or tensors. Empty ones are uniform. If
            `b` is a matrix, each of its columns is one problem.
        M: Costs of shape (n, m). If they are sparse, only the stored pairs are allowed.
        processes, numItermax, numThreads, potentials_init: These never change the result.
        log: Also return the dict that `emd` does.
        return_matrix: Also return that dict, with the plan as `G`.
        center_dual: Shift the duals so that `a @ u == b @ v`.
        check_marginals: Check the totals. In any case `b` is scaled to that of `a`.

    Returns:
        The cost, or `[cost, log]`. If `b` is a matrix, it is a list of those.

    Raises:
        AssertionError: The shapes or the totals disagree.
        ValueError: A cost or a weight is NaN.

    Example:
        >>> from rbcd_torch.compat import emd2
        >>> float(emd2([0.5, 0.5], [0.5, 0.5], [[4.0, 1.0], [2.0, 6.0]]))
        1.5
    """
    given = read_pot_arguments(a, b, M)

    def solve_column(b_values: Floats, b_argument: Any) -> Any:
        """Solve for one vector of weights. Its gradient goes to `b_argument`."""
        result = _solve_as_pot(given.a, b_values, given.M, center_dual, check_marginals)
        cost: Any = result.cost
        if isinstance(given.template, Tensor):
            cost = cast_result(_cost_with_gradients(result, a, b_argument, M), given.template)
        if not (log or return_matrix):
            return cost
        entries = _make_log(result, given.template)
        entries["cost"] = cost
        if return_matrix:
            entries["G"] = cast_plan(result.plan, given)
        return [cost, entries]

    if given.b.ndim == 1:
        return solve_column(given.b, b)
    return [
        solve_column(given.b[:, k], b[:, k] if isinstance(b, Tensor) else None)
        for k in range(given.b.shape[1])
    ]


class _PotResult(NamedTuple):
    cost: float
    plan: scipy.sparse.coo_array
    u: Floats
    v: Floats
    #: The text of the warning if the problem is infeasible, and otherwise None.
    warning: str | None


def _solve_as_pot(
    a: Floats, b: Floats, M: Any, center_dual: bool, check_marginals: bool
) -> _PotResult:
    a_total = float(a.sum())
    b_total = float(b.sum())
    if check_marginals and abs(a_total - b_total) >= _TOTALS_TOLERANCE:
        raise AssertionError(f"a and b vector must have the same sum, not {a_total} and {b_total}")
    if min(a.min(), b.min()) < 0 or 0 in (a_total, b_total):
        return _warn_infeasible(M.shape, "a and b must be nonnegative, and not all zero")
    b = b * (a_total / b_total)
    try:
        solution = solve(M, a, b)
    except InfeasibleError:
        return _warn_infeasible(M.shape, "every plan uses a forbidden pair")
    # This shift makes `a @ (u + shift) == b @ (v - shift)`.
    shift = (b @ solution.v - a @ solution.u) / (2 * a_total) if center_dual else 0.0
    u = solution.u + shift
    v = solution.v - shift
    return _PotResult(solution.value, solution.plan.tocoo(), u, v, None)


def _warn_infeasible(shape: tuple[int, ...], cause: str) -> _PotResult:
    """Answer as POT does: with a warning, and with zeros as the cost, the plan and the duals."""
    warning = f"Problem infeasible: {cause}"
    warnings.warn(warning, stacklevel=2)
    n, m = shape
    return _PotResult(0.0, scipy.sparse.coo_array(shape), np.zeros(n), np.zeros(m), warning)


def _make_log(result: _PotResult, template: Any) -> dict[str, Any]:
    return {
        "cost": result.cost,
        "u": cast_result(result.u, template),
        "v": cast_result(result.v, template),
        "warning": result.warning,
        "result_code": _INFEASIBLE if result.warning else _OPTIMAL,
    }


def _cost_with_gradients(result: _PotResult, a: Any, b: Any, M: Any) -> Tensor:
    """Give the cost as a float64 tensor, with POT's gradient in each argument that is a tensor.

    For an argument t with the gradient g, it adds `(t - t.detach()) @ g`, whose value is zero.
    """
    gradients = [(a, result.u - result.u.mean()), (b, result.v - result.v.mean())]
    if isinstance(M, Tensor):
        gradients.append((_costs_on_plan(M, result.plan), result.plan.data))
    cost = torch.tensor(result.cost, dtype=torch.float64, device="cpu")
    for argument, gradient in gradients:
        if isinstance(argument, Tensor) and len(argument):
            t = argument.cpu().double()
            cost = cost + (t - t.detach()) @ torch.from_numpy(gradient)
    return cost


def _costs_on_plan(M: Tensor, plan: scipy.sparse.coo_array) -> Tensor:
    """Pick the entries of M on the plan's arcs, differentiably."""
    keys = keys_of(plan.row, plan.col, M.shape[1])
    if M.layout == torch.strided:
        return M.flatten()[torch.from_numpy(keys)]
    stored, pattern = read_entries("M", M)
    return stored.tensor[torch.from_numpy(np.searchsorted(pattern.keys, keys))]
