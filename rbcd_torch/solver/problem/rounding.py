"""Rounding a nearly feasible plan onto its marginals."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._common import checks
from ..._common.arrays import Floats
from ..._common.dynamo import uncompiled
from ..kernels.plans import Plan
from .base import Problem
from .layout import Layout
from .sides import shares_of


def from_tensor(plan: Tensor) -> Any:
    """Give a tensor as a NumPy array, or as SciPy's COO array if it is a sparse matrix."""
    plan = plan.detach().cpu().double()
    if plan.layout == torch.strided or plan.ndim != 2:
        return plan.to_dense().numpy()
    plan = plan.to_sparse_coo().coalesce()
    entries = plan.values().numpy(), tuple(plan.indices().numpy())
    return scipy.sparse.coo_array(entries, tuple(plan.shape))


def checked_plan(name: str, plan: Any, shape: tuple[int, int] | None = None) -> Any:
    """Read a plan as a dense array or a COO array, of finite nonnegative floats."""
    if isinstance(plan, Tensor):
        plan = from_tensor(plan)
    if scipy.sparse.issparse(plan):
        plan = scipy.sparse.coo_array(plan, copy=True)
        plan.data = entries = checks.real_array(name, plan.data)
    else:
        plan = entries = checks.real_array(name, plan)
    if plan.ndim != 2:
        raise ValueError(f"{name} must be a plan of shape (n, m), not {plan.shape}")
    if shape not in (None, plan.shape):
        raise ValueError(f"{name} must have shape {shape}, not {plan.shape}")
    checks.refuse_not_finite(name, entries)
    if entries.min(initial=0) < -1e-9 * entries.max(initial=0):
        raise ValueError(f"{name} has a negative entry, {entries.min():g}")
    return plan.maximum(0).tocoo() if scipy.sparse.issparse(plan) else np.maximum(plan, 0)


def _shrunk(plan: Any, a: Floats, b: Floats) -> Any:
    """Scale down the rows that send too much, and then the columns that receive too much."""
    sent = plan.sum(axis=1)
    plan = plan * np.divide(a, sent, out=np.ones_like(a), where=sent > a)[:, None]
    received = plan.sum(axis=0)
    return plan * np.divide(b, received, out=np.ones_like(b), where=received > b)


@uncompiled
def round_plan(
    plan: ArrayLike | scipy.sparse.sparray, a: ArrayLike | None = None, b: ArrayLike | None = None
) -> Floats:
    """Round a nearly feasible plan onto the marginals `a` and `b`.

    This is Algorithm 2 of Altschuler, Weed and Rigollet (2017): shrink what is too heavy, and add
    the product of what is then missing. In the 1-norm, the plan moves by at most twice the error
    of its marginals.

    Args:
        plan: Nonnegative masses of shape (n, m), dense or sparse.
        a, b: The row sums and column sums to reach. The default is uniform, with total 1.

    Returns:
        A dense plan with these marginals.

    Raises:
        ValueError: An entry is negative or not finite, the shapes or the totals disagree, or the
            dense plan would not fit in memory.

    Example:
        >>> from rbcd_torch import round_plan
        >>> round_plan([[0.6, 0.0], [0.0, 0.4]]).tolist()
        [[0.5, 0.0], [0.0, 0.5]]
    """
    checked = checked_plan("plan", plan)
    n, m = checked.shape
    checks.check_size("plan", min(n, m))
    checks.check_memory("a dense plan", 24 * n * m, "Pass the sparse plan as init= instead.")
    given = checks.check_weights("a", a, n), checks.check_weights("b", b, m)
    total = checks.common_total(a, b)
    rows, cols = shares_of(given[0], n) * total, shares_of(given[1], m) * total
    dense = _shrunk(checked.toarray() if scipy.sparse.issparse(checked) else checked, rows, cols)
    unsent, unmet = np.maximum(rows - dense.sum(1), 0), np.maximum(cols - dense.sum(0), 0)
    return dense + np.outer(unsent / (unsent.sum() or 1.0), unmet)


def read_plan(init: Any, problem: Problem, layout: Layout, mass: float) -> Plan:
    """Put a user's plan in the solver's nodes and units, shrunk to fit within the marginals."""
    plan = checked_plan("init", init, (problem.n, problem.m))
    a, b = problem.shares
    plan = plan / mass
    error = np.abs(plan.sum(axis=1) - a).sum() + np.abs(plan.sum(axis=0) - b).sum()
    if error > 0.5:
        raise ValueError(
            f"init is not a plan for a and b: its marginals are off by {error:.0%} of the total "
            "mass. Normalise it, or make it feasible with round_plan."
        )
    plan = scipy.sparse.coo_array(_shrunk(plan, a, b))
    plan.eliminate_zeros()
    ends = []
    for side, index in zip(layout.sides, layout.facing(plan.row, plan.col), strict=True):
        node = np.zeros(max(plan.shape), np.uint32)
        node[side.atoms] = side.node_of_atom
        ends.append(node[index])
    return Plan(ends[0], ends[1], np.rint(plan.data * layout.total).astype(np.int64))
