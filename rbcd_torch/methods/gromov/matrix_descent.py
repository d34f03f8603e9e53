"""The descent between matrices of distances, for a padded batch of problems.

The objective need not be concave, so a step may stop short of its vertex: it goes to the least
point of the parabola on the way there. `matrix_objective.py` defines P, G and E.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from ..._common.arrays import Floats, ends_of
from ...solver.batch import Batch, solve_batch
from ...solver.kernels.plans import Plan
from ...solver.marginals.base import EXACT
from ...solver.request import Request
from ...solver.sources import MatrixSource
from ...solver.spans import Spans, single
from .matrix_objective import (
    Evaluated,
    MatrixProblems,
    evaluate_plans,
    inner,
    mix_plans,
    objective_values,
    product_values,
    row_means,
)
from .minimum import CANCELLED, LEAST_GAIN, TILT, Minimum, fixed_normals

#: This takes the place of `LEAST_GAIN` for a step that stops short, since those converge slowly.
_LEAST_SHORT_GAIN = 1e-7
#: Short steps zigzag between a few vertices, and remove the mass of earlier ones ever more slowly.
#: So after this many steps, one goes towards the mean of their vertices, and can remove it all.
_ZIGZAG_STEPS = 8

_Record = TypeVar("_Record", bound=tuple[Any, ...])


class Vertices(NamedTuple):
    """The optimal plans of a padded batch of transport problems."""

    P: Floats
    #: Each row has a problem's u and then its v. They are zero if they were not asked for.
    duals: Floats
    solver_starts: Any


def solve_vertices(
    problems: MatrixProblems, costs: Floats, solver_starts: Any = None, wants_duals: bool = False
) -> Vertices:
    count, n, m = costs.shape
    if count == 1:
        spans = single(n, m)
    else:
        index = np.arange(count, dtype=np.int64)
        spans = Spans(count, index * n * m, 0, index * n, index * m, n, m)
    batch = Batch(MatrixSource(costs.ravel()), problems.a.ravel(), problems.b.ravel(), spans, EXACT)
    request = Request(duals=wants_duals, keeps_starts=count == 1)
    results = solve_batch(batch, request, torch.get_num_threads(), solver_starts)
    P = np.zeros(costs.shape)
    P[results.arc_problem, results.plan.row, results.plan.col] = results.plan.mass
    if wants_duals:
        duals = results.duals.reshape(count, n + m) * np.reshape(results.lengths, (-1, 1))
    else:
        duals = np.zeros((count, n + m))
    return Vertices(P, duals, results.warm_starts)


def step_lengths(problems: MatrixProblems, current: Evaluated, target: Evaluated) -> Floats:
    """Give the best share t of the way to each target, or zero if that gains too little.

    On the way, the objective changes by slope t + curvature t².
    """
    alpha = problems.alpha
    cross = inner(current.G, target.P)
    slope = alpha * (cross - 2 * current.E) + (target.linear - current.linear)
    curvature = alpha * (target.E - cross + current.E)
    stops_short = (slope < 0) & (-slope < 2 * curvature)
    t = np.divide(-slope, 2 * curvature, out=np.ones(len(slope)), where=stops_short)
    gain = -t * (slope + t * curvature)
    size = alpha * current.E + np.abs(current.linear)
    return t * (gain > np.where(stops_short, _LEAST_SHORT_GAIN, LEAST_GAIN) * size)


def descend_matrices(
    problems: MatrixProblems,
    shapes: list[tuple[int, int]],
    current: Evaluated,
    solver_starts: Any,
    max_iter: int,
    wants_duals: bool,
) -> list[Minimum]:
    """Descend from the plans `current`. `shapes` has the problems' sizes without padding.

    A problem leaves the batch as soon as it has settled.
    """
    count = len(shapes)
    minima: dict[int, Minimum] = {}
    unfinished = np.arange(count)
    values_of_products = product_values(problems).tolist()
    tilt = _tilt(problems)
    # The mean of the vertices since the last zigzag step, and its share of the current plan.
    recent = current
    recent_share = np.zeros(count)
    for step in range(1, max_iter + 1):
        costs = _tilted_gradients(problems, current, tilt)
        vertices = solve_vertices(problems, costs, solver_starts, wants_duals)
        solver_starts = vertices.solver_starts
        target = evaluate_plans(problems, vertices.P, current)
        t = step_lengths(problems, current, target)
        current = mix_plans(current, target, t)

        is_finished = (t == 0) | (step == max_iter)
        if is_finished.any():
            values = objective_values(problems, current)
            is_cancelled = CANCELLED * problems.squares > current.E
            for k in np.flatnonzero(is_finished).tolist():
                index = int(unfinished[k])
                n, m = shapes[index]
                duals = vertices.duals[k]
                if problems.C is None and values[k] == 0:  # No change of the weights can lower it.
                    duals = np.zeros(len(duals))
                minima[index] = Minimum(
                    plan=_arcs_of(current.P[k]),
                    value=float(values[k]),
                    u=duals[:n],
                    v=duals[costs.shape[1] :][:m],
                    is_settled=bool(t[k] == 0),
                    is_cancelled=bool(is_cancelled[k]),
                    product_value=values_of_products[index],
                    solver_starts=solver_starts if count == 1 else None,
                )
            if is_finished.all():
                break

        recent_share = (1 - t) * recent_share + t
        recent = mix_plans(recent, target, np.divide(t, recent_share, out=t.copy(), where=t > 0))
        if is_finished.any():
            stays = ~is_finished
            problems = _select(problems, stays)
            current = _select(current, stays)
            recent = _select(recent, stays)
            tilt = _select(tilt, stays)
            recent_share = recent_share[stays]
            unfinished = unfinished[stays]
        if step % _ZIGZAG_STEPS == 0:
            current = mix_plans(current, recent, step_lengths(problems, current, recent))
            recent_share = np.zeros(len(unfinished))
    return [minima[index] for index in range(count)]


class _Tilt(NamedTuple):
    """The direction of each problem's tilt is `rows[i] * cols[j]`, whose entries are about 1."""

    rows: Floats
    cols: Floats


def _tilt(problems: MatrixProblems) -> _Tilt:
    """Mix the columns of A, and those of B, at random. Points that lie close then tilt alike."""
    A, B, a, b = problems[:4]
    lengths = np.sqrt(np.where(problems.squares > 0, problems.squares, 1))[:, None]
    rows = row_means(A, fixed_normals(a.shape[1], 0) * np.sqrt(a))
    cols = row_means(B, fixed_normals(b.shape[1], 1) * np.sqrt(b))
    return _Tilt(rows / lengths, cols / lengths)


def _tilted_gradients(problems: MatrixProblems, current: Evaluated, tilt: _Tilt) -> Floats:
    """Give α G + (1 - α) C with the tilt. torch forms it in fewer passes than NumPy."""
    rows = tilt.rows * (-TILT * problems.alpha * current.E)[:, None]
    costs = torch.baddbmm(
        torch.from_numpy(current.G),
        torch.from_numpy(rows[:, :, None]),
        torch.from_numpy(tilt.cols[:, None, :]),
        beta=problems.alpha,
    )
    if problems.C is not None:
        costs.add_(torch.from_numpy(problems.C), alpha=1 - problems.alpha)
    return costs.numpy()


def _select(record: _Record, which: Any) -> _Record:
    """Take some problems out of each array of a record."""
    return type(record)(*[f[which] if isinstance(f, np.ndarray) else f for f in record])


def _arcs_of(P: Floats) -> Plan:
    places = np.flatnonzero(P != 0)
    row, col = ends_of(places, P.shape[1])
    return Plan(row, col, P.take(places))
