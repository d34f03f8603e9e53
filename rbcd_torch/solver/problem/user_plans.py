"""Reading a plan that the user passes: dense or sparse, and from NumPy, SciPy or torch."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._common import checks
from ..._common.arrays import Floats, Ids
from ..kernels.plans import Plan
from .base import Problem
from .layout import Layout, Side

#: A negative entry within this share of the largest is another solver's rounding, and counts as 0.
_NEGATIVE_ROUNDING = 1e-9
#: A start may miss its marginals by this share of the mass, summed over both sides.
_MOST_MARGINAL_ERROR = 0.5


def from_tensor(plan: Tensor) -> Any:
    """Give a tensor as a NumPy array, or as SciPy's COO array if it is a sparse matrix."""
    plan = plan.detach().cpu().double()
    if plan.layout == torch.strided or plan.ndim != 2:
        return plan.to_dense().numpy()
    plan = plan.to_sparse_coo().coalesce()
    row, col = plan.indices().numpy()
    return scipy.sparse.coo_array((plan.values().numpy(), (row, col)), tuple(plan.shape))


def check_plan(name: str, plan: Any, shape: tuple[int, int] | None = None) -> Any:
    """Read a plan as a dense array or a COO array, of finite nonnegative floats."""
    if isinstance(plan, Tensor):
        plan = from_tensor(plan)
    is_sparse = scipy.sparse.issparse(plan)
    if is_sparse:
        plan = scipy.sparse.coo_array(plan, copy=True)
        plan.data = checks.real_array(name, plan.data)
    else:
        plan = checks.real_array(name, plan)
    if plan.ndim != 2:
        raise ValueError(f"{name} must be a plan of shape (n, m), not {plan.shape}")
    if shape not in (None, plan.shape):
        raise ValueError(f"{name} must have shape {shape}, not {plan.shape}")
    entries = plan.data if is_sparse else plan
    checks.refuse_not_finite(name, entries)
    if entries.min(initial=0) < -_NEGATIVE_ROUNDING * entries.max(initial=0):
        raise ValueError(f"{name} has a negative entry, {entries.min():g}")
    return plan.maximum(0).tocoo() if is_sparse else np.maximum(plan, 0)


def shrink_plan(plan: Any, a: Floats, b: Floats) -> Any:
    """Scale down the rows that send more than a, and then the columns that receive more than b."""
    sent = plan.sum(axis=1)
    plan = plan * np.divide(a, sent, out=np.ones_like(a), where=sent > a)[:, None]
    received = plan.sum(axis=0)
    return plan * np.divide(b, received, out=np.ones_like(b), where=received > b)


def read_plan(init: Any, problem: Problem, layout: Layout, mass: float) -> Plan:
    """Put a user's plan of total `mass` in the solver's nodes and units, within the marginals."""
    plan = check_plan("init", init, (problem.n, problem.m)) / mass
    a, b = problem.shares
    error = np.abs(plan.sum(axis=1) - a).sum() + np.abs(plan.sum(axis=0) - b).sum()
    if error > _MOST_MARGINAL_ERROR:
        raise ValueError(
            f"init is not a plan for a and b: its marginals are off by {error:.0%} of the total "
            "mass. Normalise it, or make it feasible with round_plan."
        )
    plan = scipy.sparse.coo_array(shrink_plan(plan, a, b))
    plan.eliminate_zeros()  # No arc is then left at an empty point, which has no node.

    def nodes_of(points: Any, side: Side) -> Ids:
        node = np.zeros(max(plan.shape), np.uint32)
        node[side.atoms] = side.node_of_atom
        return node[points]

    user_row, user_col = layout.orient(plan.row, plan.col)
    flow = np.rint(plan.data * layout.total).astype(np.int64)
    return Plan(nodes_of(user_row, layout.rows), nodes_of(user_col, layout.cols), flow)
