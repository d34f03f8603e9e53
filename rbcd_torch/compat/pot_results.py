"""Solving as POT does, for one `a` and any number of `b`, in one batch."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._common.arrays import Floats, ids, take
from .._common.budget import available_threads
from .._common.checks import check_weights
from ..solver.batch import Batch, solve_batch
from ..solver.batch_result import BatchResult
from ..solver.kernels.plans import Plan
from ..solver.marginals.base import EXACT
from ..solver.problem.base import in_user_units
from ..solver.problem.from_sparse import stored_entries
from ..solver.request import Request
from ..solver.result import InfeasibleError
from ..solver.sources import MatrixSource, Source, SparseSource
from ..solver.spans import Spans, single

#: POT lets the totals of the weights differ by less than this.
_TOTALS_TOLERANCE = 1.5e-6
_NO_PLAN = Plan(ids(0), ids(0), np.empty(0))
_NO_DUALS = np.empty(0)


class PotResult(NamedTuple):
    """The plan and the duals are empty unless they were requested."""

    cost: float
    plan: Plan
    u: Floats
    v: Floats
    #: The text of the warning if the problem is infeasible, and otherwise None.
    warning: str | None = None


def solve_as_pot(
    a: Floats, all_b: Floats, M: Any, request: Request, center_dual: bool, check_marginals: bool
) -> list[PotResult]:
    """Solve one problem for each row of `all_b`, which is scaled to the total of `a`."""
    a_total = float(a.sum())
    b_totals = all_b.sum(1)
    is_unequal = np.abs(b_totals - a_total) >= _TOTALS_TOLERANCE
    if check_marginals and is_unequal.any():
        b_total = b_totals[is_unequal.argmax()]
        raise AssertionError(f"a and b vector must have the same sum, not {a_total} and {b_total}")
    if len(all_b) == 0:
        return []
    if a.min() < 0 or all_b.min() < 0 or a_total == 0 or not b_totals.all():
        cause = "a and b must be nonnegative, and not all zero"
    else:
        try:
            return _solve_together(a, all_b, M, request, center_dual)
        except InfeasibleError:
            cause = "every plan uses a forbidden pair"
    if len(all_b) > 1:  # The others may be feasible.
        return [solve_as_pot(a, b[None], M, request, center_dual, False)[0] for b in all_b]
    # POT answers with a warning, and with zeros as the plan and the duals. Its cost of zero would
    # pass for a perfect match.
    warning = f"Problem infeasible: {cause}"
    warnings.warn(warning, stacklevel=2)
    return [PotResult(math.nan, _NO_PLAN, np.zeros(len(a)), np.zeros(all_b.shape[1]), warning)]


def _solve_together(
    a: Floats, all_b: Floats, M: Any, request: Request, center_dual: bool
) -> list[PotResult]:
    count, m = all_b.shape
    n = len(a)
    source: Source
    if scipy.sparse.issparse(M):
        entries = stored_entries("M", M)
        source = SparseSource(entries.keys, entries.values)
    else:
        source = MatrixSource(M.reshape(-1))
    spans = single(n, m) if count == 1 else Spans(count, 0, 0, 0, m * np.arange(count), n, m)
    batch = Batch(source, check_weights("a", a, n), all_b.flatten(), spans, EXACT)
    solved = solve_batch(batch, request, available_threads())

    total = float(a.sum())
    costs = [value * total for value in solved.values(1).tolist()]
    if not all(map(math.isfinite, costs)):
        raise ValueError("the transport cost overflows float64: rescale the input")
    plans = _split_plans(solved, total) if request.plans else [_NO_PLAN] * count
    duals = [(_NO_DUALS, _NO_DUALS)] * count
    if request.duals:
        duals = [_read_duals(batch, solved, k, center_dual) for k in range(count)]
    return [PotResult(costs[k], plans[k], *duals[k]) for k in range(count)]


def _split_plans(solved: BatchResult, total: float) -> list[Plan]:
    """Give each problem's plan, with the mass `total`."""
    plan = solved.plan._replace(mass=solved.plan.mass * total)
    if solved.spans.size == 1:
        return [plan]
    by_problem = np.argsort(solved.arc_problem, kind="stable")
    ends = np.cumsum(np.bincount(solved.arc_problem))
    return [take(plan, arcs) for arcs in np.split(by_problem, ends[:-1])]


def _read_duals(
    batch: Batch, solved: BatchResult, k: int, center_dual: bool
) -> tuple[Floats, Floats]:
    span = batch.spans.span(k)
    length = solved.lengths if isinstance(solved.lengths, float) else solved.lengths[k]
    duals = np.nan_to_num(in_user_units(solved.duals[span.u : span.v + span.m], length, 1))
    u = duals[: span.n]
    v = batch.with_empty_pairs_feasible(k, u, duals[span.n :])
    if not center_dual:
        return u, v
    a, b = batch.weights(span)
    assert a is not None
    assert b is not None
    shift = (b @ v / b.sum() - a @ u / a.sum()) / 2  # It gives both duals the same mean.
    return u + shift, v - shift
