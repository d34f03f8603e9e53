"""`solve` and `solve_sample`: NumPy in, `Solution` out."""

import dataclasses
import math
import time
from typing import Any, Unpack

import numpy as np
import scipy.sparse
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._common import checks
from .._common.budget import available_threads
from .._common.dynamo import uncompiled
from . import route_text
from .batch import Batch, solve_batch
from .batch_result import BatchResult
from .descent.loop import Bound, Outcome
from .ground.named import read_named
from .indexed.warm import IndexedStart
from .kernels.plans import Plan
from .kernels.small import SORTED
from .kernels.small_plans import DenseStart
from .kernels.tolerances import DUAL_MARGIN
from .marginals.base import Marginals
from .marginals.named import chosen_penalty
from .marginals.partial import Partial
from .marginals.penalised import Penalised
from .problem.base import in_user_units, shares_of, weights_of
from .problem.from_sparse import stored_entries
from .problem.user_plans import from_tensor
from .request import Options, Request, SolverOptions, read_options
from .result import Result
from .solution import Solution, Step
from .sources import MatrixSource, PointSource, Source, SparseSource
from .spans import single


@uncompiled
def solve(
    C: ArrayLike | scipy.sparse.sparray,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    mass: float | None = None,
    unmatched: Any = None,
    unbalanced: Any = None,
    **solver_options: Unpack[SolverOptions],
) -> Solution:
    """Minimise `sum(P * C)` over plans `P >= 0` with row sums `a` and column sums `b`.

    The method is ARBCD (Xie, Wang and Zhang, "Randomized methods for computing optimal transport
    without regularization and their convergence analysis"), with priced working sets.

    Args:
        C: Costs, of shape (n, m). `inf` forbids a pair. If it is sparse, SciPy's or torch's, the
            allowed pairs are its stored entries, zeros included.
        a, b: Nonnegative weights whose totals agree. The default is uniform, with total 1.
        mass: Move only this much, at the least cost. The totals may then differ, and the sums of
            rows and columns are at most `a` and `b`.
        unmatched: The penalty for each unit that stays: one number, or a tuple for the two sides,
            each a number or one for each point. No point ships more than its weight, and one with
            the penalty `inf` ships all. The totals may differ, and a side may be empty.
        unbalanced: ρ, or a tuple (ρ₁, ρ₂). Minimise `sum(P * C) + ρ₁ KL(P1, a) + ρ₂ KL(Pᵀ1, b)`,
            with no constraint on the sums. `inf` keeps a side exact. It excludes the two above.
        **solver_options: Any of the keywords below. Those of the random draws do not matter to a
            small problem, whose working set is all of its pairs.

    Keyword Args:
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

    Returns:
        A `Solution`, with a sparse plan, its value with any penalties, and duals that prove it.

    Raises:
        ValueError: A cost is NaN or -inf, no plan has a finite cost, a weight is negative, the
            shapes or the totals disagree, or an option has a bad value.
        TypeError: An option is unknown.

    Example:
        >>> from rbcd_torch import solve
        >>> found = solve([[4, 1], [2, 6]])
        >>> found.value
        1.5
        >>> found.plan.toarray().tolist()
        [[0.0, 0.5], [0.5, 0.0]]
    """
    options = read_options(solver_options)
    penalty = chosen_penalty(mass, unmatched, unbalanced)
    source, (n, m) = _read_costs(C, may_be_empty=penalty is not None)
    a = _read_weights("a", a)
    b = _read_weights("b", b)
    return _solve(_batch_of_one(source, n, m, a, b, mass, penalty), options)


def _read_costs(C: Any, may_be_empty: bool) -> tuple[Source, tuple[int, ...]]:
    if isinstance(C, list | tuple) and any(getattr(item, "ndim", 0) > 1 for item in C):
        raise ValueError("C must have shape (n, m). For a list of matrices, use transport_cost.")
    if isinstance(C, Tensor) and C.layout != torch.strided:
        C = from_tensor(C)
    if scipy.sparse.issparse(C):
        keys, values, shape = stored_entries("C", C)
        for count in shape:
            checks.check_size("C", count, may_be_empty)
        return SparseSource(keys, values), shape
    array = checks.read_numbers("C", C)
    matrix = checks.check_matrix(array, _working_dtype(array), may_be_empty)
    return MatrixSource(matrix.reshape(-1)), matrix.shape


def _working_dtype(array: Any) -> type:
    """Leave float32 as it is, since the solver need not widen images or large matrices."""
    return np.float32 if array.dtype == np.float32 else np.float64


@uncompiled
def solve_sample(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    p: float = 2,
    period: ArrayLike | None = None,
    *,
    metric: str = "euclidean",
    mass: float | None = None,
    unmatched: Any = None,
    unbalanced: Any = None,
    **solver_options: Unpack[SolverOptions],
) -> Solution:
    """Solve the transport problem with the costs `metric(x[i], y[j]) ** p`, without a matrix.

    Args:
        x, y: Points, of shapes (n, d) and (m, d), or (n,) and (m,) on a line.
        a, b: Nonnegative weights whose totals agree. The default is uniform, with total 1.
        p: The power of the distance, from 1 to 100.
        period: Makes the space a torus: one length, or one for each axis. `inf` is a flat axis.
        metric: The name of the distance, as for `W2Loss`.
        mass: Move only this much, at the least cost. The totals may then differ.
        unmatched, unbalanced: Penalties for mass that stays, as in `solve`.
        **solver_options: The keywords of `solve`.

    Returns:
        A `Solution`. Its `value` is the Wasserstein distance to the power p.

    Raises:
        ValueError: A point with weight is not finite, a weight is negative, the shapes or the
            totals disagree, the costs leave float64's range, or an option has a bad value.
        TypeError: An option is unknown.

    Example:
        >>> from rbcd_torch import solve_sample
        >>> found = solve_sample([[0, 0], [1, 0]], [[1, 2], [0, 2]])
        >>> found.value
        4.0
        >>> found.plan.toarray().tolist()
        [[0.0, 0.5], [0.5, 0.0]]
    """
    options = read_options(solver_options)
    penalty = chosen_penalty(mass, unmatched, unbalanced)
    named = read_named(metric, p, period)
    may_be_empty = penalty is not None
    x = _read_points("x", x, may_be_empty)
    y = _read_points("y", y, may_be_empty)
    if len(x) and len(y):
        checks.check_dimensions(("x", "y"), x.shape[1], y.shape[1])
    a = _read_weights("a", a)
    b = _read_weights("b", b)
    x = named.embed_array("x", x, checks.check_weights("a", a, len(x), may_be_empty))
    y = named.embed_array("y", y, checks.check_weights("b", b, len(y), may_be_empty))
    d = x.shape[1] if len(x) else y.shape[1]
    source = PointSource(x, y, named.ground_in(d))
    return _solve(_batch_of_one(source, len(x), len(y), a, b, mass, penalty), options)


def _read_points(name: str, value: Any, may_be_empty: bool) -> Any:
    array = checks.read_numbers(name, value)
    return checks.check_points(name, array, _working_dtype(array), may_be_empty)


def _read_weights(name: str, value: Any) -> Any:
    """Several checks read the weights, and a tensor should leave its device only once."""
    return None if value is None else checks.read_numbers(name, value)


def _batch_of_one(
    source: Source,
    n: int,
    m: int,
    a: Any,
    b: Any,
    mass: Any,
    penalty: tuple[type[Penalised], Any] | None,
) -> Batch:
    row_weights = checks.check_weights("a", a, n, empty=penalty is not None)
    col_weights = checks.check_weights("b", b, m, empty=penalty is not None)
    # These checks get a and b in the user's dtypes, since those set the tolerance.
    totals_and_mass = None if mass is None else checks.check_mass(mass, a, b)
    marginals: Marginals
    if penalty is not None:
        kind, argument = penalty
        marginals = kind.from_argument(argument, n, m)
    elif totals_and_mass is not None:
        marginals = Partial(*totals_and_mass)
    else:
        marginals = Marginals(unit=checks.common_total(a, b))
    return Batch(source, row_weights, col_weights, single(n, m), marginals)


def _solve(batch: Batch, options: Options) -> Solution:
    began = time.perf_counter()
    starts = {}
    if isinstance(options.init, Solution) and isinstance(
        options.init._warm, DenseStart | IndexedStart
    ):
        without_init = dataclasses.replace(options, init=None)
        if without_init.is_plain:  # Otherwise the driver reads `init` itself.
            starts[0] = options.init._warm
            options = without_init
    request = Request(options, duals=True, keeps_starts=True, history=True)
    solved = solve_batch(batch, request, available_threads(), starts)
    result = solved.from_driver.get(0) or _small_result(batch, solved, options, began)
    p = batch.source.ground.p if isinstance(batch.source, PointSource) else 1
    unit = batch.marginals.unit
    value = float(in_user_units(result.value, result.length, p)) * unit
    gap = float(in_user_units(max(result.gap, 0), result.length, p)) * unit
    if math.isinf(value) and math.isfinite(result.value):
        raise ValueError("the transport cost overflows float64: rescale the input")
    history = result.outcome.history
    if math.isfinite(value):
        history = [*history[:-1], history[-1]._replace(cost=value, gap=gap)]
    duals = np.nan_to_num(in_user_units(np.append(result.u, result.v), result.length, p))
    u = duals[: len(result.u)]
    v = batch.with_empty_pairs_feasible(0, u, duals[len(u) :])
    row, col, mass = result.plan
    return Solution(
        value,
        scipy.sparse.csr_array((mass * unit, (row, col)), shape=(len(u), len(v))),
        u,
        v,
        gap,
        result.outcome.converged,
        result.outcome.iterations,
        history,
        result.outcome.message,
        solved.warm_starts.get(0),
        result.route,
    )


def _small_result(batch: Batch, solved: BatchResult, options: Options, began: float) -> Result:
    """Describe what one kernel has found as the driver would."""
    n, _ = batch.spans.fewest
    plan = solved.plan
    cost = solved.costs[0]
    # The kernel's duals are tight to the last bit, so another rounding could break them.
    margin = DUAL_MARGIN * np.abs(solved.duals)
    duals = solved.duals - margin
    gap = solved.gaps[0] + plan.mass @ (margin[plan.row] + margin[n:][plan.col])
    seconds = time.perf_counter() - began
    step = Step(0, cost, gap, seconds, _marginal_error(batch, plan), len(plan.row))
    outcome = Outcome(Bound(cost, gap, True), True, 0, [step], "optimal")
    priced_by = "matrix" if isinstance(batch.source, MatrixSource) else "rows"
    if isinstance(batch.source, PointSource) and solved.kernel_starts[0] == SORTED:
        priced_by = "circle" if batch.source.ground.is_periodic else "line"
    if isinstance(solved.warm_starts.get(0), IndexedStart):  # Only `indexed/` leaves this.
        priced_by = "index"
    way = route_text.describe_kernel_solve(solved.kernel_starts[0], priced_by, options.method)
    return Result(plan, cost, gap, duals[:n], duals[n:], outcome, way)


def _marginal_error(batch: Batch, plan: Plan) -> float:
    """Measure how far a plan of the small-problem kernel is from its marginals."""
    shipment = batch.marginals.shipment()
    assert shipment is not None
    if shipment.is_kl:  # Any marginals are feasible.
        return 0.0
    error = 0.0
    sides = zip((batch.a, batch.b), batch.spans.fewest, shipment[:2], plan[:2], strict=True)
    for weights, count, total, ends in sides:
        wanted = shares_of(weights, count) * total if total else weights_of(weights, count)
        excess = np.bincount(ends, plan.mass, count) - wanted
        if not 0 < total == shipment.mass:  # This side may keep some of its weight.
            excess = np.maximum(excess, 0)
        error += math.sqrt(excess @ excess)
    return error * batch.marginals.unit
