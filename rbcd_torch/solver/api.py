"""`solve` and `solve_sample`: NumPy in, `Solution` out."""

import math
import time
from typing import Any, Unpack

import numpy as np
import scipy.sparse
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._common import checks
from .._common.arrays import Floats
from .._common.budget import available_threads
from .._common.dynamo import uncompiled
from . import route
from .batch import Batch, solve_batch
from .descent.loop import Bound, Outcome
from .ground.named import read_named
from .kernels.plans import Plan
from .marginals.base import Marginals
from .marginals.exact import Exact
from .marginals.named import chosen_penalty
from .marginals.partial import Partial
from .marginals.penalised import Penalised
from .options import Options, Request, SolverOptions, read_options
from .problem.base import in_user_units, shares_of, weights_of
from .problem.from_sparse import stored_entries
from .problem.result import lowered_for_empty_rows
from .problem.user_plans import from_tensor
from .solution import Solution, Step
from .sources import Clouds, Matrices, Source, SparseMatrices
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
        unmatched: The price of each unit that stays: one number, or a tuple for the two sides, each
            a number or one price for each point. No point ships more than its weight, and one with
            the price `inf` ships all. The totals may differ, and a side may be empty.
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
    options, penalty = read_options(solver_options), chosen_penalty(mass, unmatched, unbalanced)
    source, (n, m) = _costs(C, empty=penalty is not None)
    return _solve(_posed(source, n, m, a, b, mass, penalty), options)


def _costs(C: Any, empty: bool) -> tuple[Source, tuple[int, ...]]:
    if isinstance(C, list | tuple) and any(getattr(item, "ndim", 0) > 1 for item in C):
        raise ValueError("C must have shape (n, m). For a list of matrices, use transport_cost.")
    if isinstance(C, Tensor) and C.layout != torch.strided:
        C = from_tensor(C)
    if scipy.sparse.issparse(C):
        keys, values, shape = stored_entries("C", C)
        for count in shape:
            checks.check_size("C", count, empty)
        return SparseMatrices(keys, values), shape
    array = checks.read_numbers("C", C)
    matrix = checks.check_matrix(
        array, np.float32 if array.dtype == np.float32 else np.float64, empty
    )
    return Matrices(matrix.reshape(-1)), matrix.shape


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
    options, penalty = read_options(solver_options), chosen_penalty(mass, unmatched, unbalanced)
    named, empty = read_named(metric, p, period), penalty is not None
    x, y = _points("x", x, empty), _points("y", y, empty)
    if len(x) and len(y):
        checks.check_dimensions(("x", "y"), x.shape[1], y.shape[1])
    x = named.placed_array("x", x, checks.check_weights("a", a, len(x), empty))
    y = named.placed_array("y", y, checks.check_weights("b", b, len(y), empty))
    source = Clouds(x, y, named.ground_in((x if len(x) else y).shape[1]))
    return _solve(_posed(source, len(x), len(y), a, b, mass, penalty), options)


def _points(name: str, value: Any, empty: bool) -> Any:
    """Leave float32 as it is, since the solver need not widen images."""
    array = checks.read_numbers(name, value)
    dtype = np.float32 if array.dtype == np.float32 else np.float64
    return checks.check_points(name, array, dtype, empty)


def _posed(
    source: Source,
    n: int,
    m: int,
    a: Any,
    b: Any,
    mass: Any,
    penalty: tuple[type[Penalised], Any] | None,
) -> Batch:
    empty = penalty is not None
    weights = checks.check_weights("a", a, n, empty), checks.check_weights("b", b, m, empty)
    marginals: Marginals
    if penalty is not None:
        marginals = penalty[0].from_arrays(penalty[1], n, m)
    elif mass is not None and (part := checks.check_mass(mass, a, b)) is not None:
        marginals = Partial(*part)
    else:
        marginals = Exact(checks.common_total(a, b))
    return Batch(source, *weights, single(n, m), marginals)


def _solve(batch: Batch, options: Options) -> Solution:
    began, request = (
        time.perf_counter(),
        Request(options, duals=True, keeps_starts=True, history=True),
    )
    optima, starts, reports, small = solve_batch(batch, request, available_threads())
    (n, m), unit, source = batch.spans.fewest, batch.marginals.unit, batch.source
    p = source.ground.p if isinstance(source, Clouds) else 1
    plan, cost, gap, duals = optima.plan, optima.costs[0], optima.gaps[0], optima.duals
    if not reports:
        # The kernel's duals are tight to the last bit, so another rounding could break them.
        slack = 2.0**-46 * np.abs(duals)
        gap, duals = gap + plan.mass @ (slack[plan.row] + slack[n:][plan.col]), duals - slack
    length = float(np.ravel(optima.lengths)[0])
    value, gap = (float(in_user_units(part, length, p)) * unit for part in (cost, max(gap, 0)))
    if math.isinf(value) and math.isfinite(cost):
        raise ValueError("the transport cost overflows float64: rescale the input")
    if reports:
        outcome, way = reports[0]
    else:
        step = Step(0, value, gap, time.perf_counter() - began, _error(batch, plan), len(plan.row))
        outcome = Outcome(Bound(cost, gap, True), True, 0, [step], "optimal")
        way = route.small_route(small[0], isinstance(source, Matrices), options.method)
    history = outcome.history
    if math.isfinite(value):
        history = [*history[:-1], history[-1]._replace(cost=value, gap=gap)]
    u, v = _feasible(batch, np.nan_to_num(in_user_units(duals, length, p)), n)
    return Solution(
        value,
        scipy.sparse.csr_array((plan.mass * unit, (plan.row, plan.col)), shape=(n, m)),
        u,
        v,
        gap,
        outcome.converged,
        outcome.iterations,
        history,
        outcome.message,
        starts.get(0),
        str(way),
    )


def _error(batch: Batch, plan: Plan) -> float:
    """Measure how far a plan of the small-problem kernel is from its marginals."""
    shipment, error = batch.marginals.shipment(), 0.0
    assert shipment is not None
    sides = zip((batch.a, batch.b), batch.spans.fewest, shipment[:2], plan[:2], strict=True)
    for weights, count, total, ends in sides:
        wanted = shares_of(weights, count) * total if total else weights_of(weights, count)
        excess = np.bincount(ends, plan.mass, count) - wanted
        excess = excess if 0 < total == shipment.mass else np.maximum(excess, 0)
        error += math.sqrt(excess @ excess)
    return error * batch.marginals.unit


def _feasible(batch: Batch, duals: Floats, n: int) -> tuple[Floats, Floats]:
    """Split the duals into u and v, which then hold between points without weight too."""
    u, v = duals[:n], duals[n:]
    if batch.a is None or batch.b is None or batch.a.all() or batch.b.all():
        return u, v
    problem = batch.costs_alone(0)
    return u, np.nan_to_num(
        lowered_for_empty_rows(problem, batch.a, batch.b, u, v) if problem else v
    )
