"""The drop-ins for POT's `emd` and `emd2`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import keys_of
from .._common.dynamo import uncompiled
from ..loss.reading.sparse_costs import read_entries
from ..loss.transforms import needs_gradient
from ..solver.kernels.plans import Plan
from ..solver.request import Request
from .pot_arrays import cast_plan, cast_result, read_pot_arguments
from .pot_results import PotResult, solve_as_pot

#: These are POT's result codes for the two ways in which a solve can end here.
_INFEASIBLE = 0
_OPTIMAL = 1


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
        of `a`, `b` and `M` that is an array of floats, and is sparse if `M` is. If no plan is
        feasible, it is zero, the cost is NaN, and there is a warning.

    Raises:
        AssertionError: The shapes or the totals disagree.
        ValueError: A cost or a weight is NaN.

    Example:
        >>> from rbcd_torch.compat import emd
        >>> emd([0.5, 0.5], [0.5, 0.5], [[4.0, 1.0], [2.0, 6.0]]).tolist()
        [[0.0, 0.5], [0.5, 0.0]]
    """
    given = read_pot_arguments(a, b, M)
    if given.b.ndim != 1:
        raise ValueError(f"b must be one vector of weights, but has the shape {given.b.shape}")
    request = Request(duals=log)
    (result,) = solve_as_pot(given.a, given.b[None], given.M, request, center_dual, check_marginals)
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
    has_log = log or return_matrix
    request = Request(
        plans=return_matrix or _needs_gradient(M),
        duals=has_log or _needs_gradient(a) or _needs_gradient(b),
    )
    all_b = given.b.T if given.b.ndim == 2 else given.b[None]
    results = solve_as_pot(given.a, all_b, given.M, request, center_dual, check_marginals)

    def make_output(result: PotResult, b_argument: Any) -> Any:
        """The gradient in this problem's weights goes to `b_argument`."""
        cost: Any = result.cost
        if isinstance(given.template, Tensor):
            cost = cast_result(_cost_with_gradients(result, a, b_argument, M), given.template)
        if not has_log:
            return cost
        entries = _make_log(result, given.template)
        entries["cost"] = cost
        if return_matrix:
            entries["G"] = cast_plan(result.plan, given)
        return [cost, entries]

    if given.b.ndim == 1:
        return make_output(results[0], b)
    columns = b.unbind(1) if isinstance(b, Tensor) else [None] * len(results)
    return list(map(make_output, results, columns))


def _needs_gradient(argument: Any) -> bool:
    return isinstance(argument, Tensor) and needs_gradient(argument)


def _make_log(result: PotResult, template: Any) -> dict[str, Any]:
    return {
        "cost": result.cost,
        "u": cast_result(result.u, template),
        "v": cast_result(result.v, template),
        "warning": result.warning,
        "result_code": _INFEASIBLE if result.warning else _OPTIMAL,
    }


def _cost_with_gradients(result: PotResult, a: Any, b: Any, M: Any) -> Tensor:
    """Give the cost as a float64 tensor, with POT's gradient in each argument that is a tensor.

    For an argument t with the gradient g, it adds `(t - t.detach()) @ g`, whose value is zero.
    """
    gradients = [
        (weights, duals - duals.mean())
        for weights, duals in ((a, result.u), (b, result.v))
        if _needs_gradient(weights) and len(weights)
    ]
    if _needs_gradient(M):
        gradients.append((_costs_on_plan(M, result.plan), result.plan.mass))
    cost = torch.tensor(result.cost, dtype=torch.float64, device="cpu")
    for argument, gradient in gradients:
        t = argument.cpu().double()
        cost = cost + (t - t.detach()) @ torch.from_numpy(gradient)
    return cost


def _costs_on_plan(M: Tensor, plan: Plan) -> Tensor:
    """Pick the entries of M on the plan's arcs, differentiably."""
    keys = keys_of(plan.row, plan.col, M.shape[1])
    if M.layout == torch.strided:
        return M.flatten()[torch.from_numpy(keys)]
    stored, pattern = read_entries("M", M)
    return stored.tensor[torch.from_numpy(np.searchsorted(pattern.keys, keys))]
