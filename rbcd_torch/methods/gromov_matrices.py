"""Gromov-Wasserstein between matrices of distances, plain or fused, for a padded batch.

With H(P) = A P Bᵀ + Aᵀ P B, the objective is a constant plus ⟨(1 - α) C - α H(P), P⟩. It need not
be concave, so each step goes to the least point of its parabola. H is linear: a step that changes
few arcs of a large plan updates it by those arcs alone.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._common.arrays import Floats, Ints
from ..solver.batch import Batch, solve_batch
from ..solver.kernels.plans import Plan
from ..solver.marginals.exact import Exact
from ..solver.options import Request
from ..solver.problem.rounding import round_plan
from ..solver.sources import Matrices
from ..solver.spans import Spans
from .gromov_steps import NOISE, ROUNDING, SETTLED, Minimum, Side, Start, anchors

#: Steps that stop short of a vertex zigzag, and end at this gain in place of `SETTLED`.
_ZIGZAG = 1e-7


class Padded(NamedTuple):
    """Each field has a leading batch axis. Padding has the weight zero."""

    A: Tensor
    B: Tensor
    a: Tensor
    b: Tensor
    C: Tensor | None

    def taken(self, which: Tensor) -> "Padded":
        return Padded(*(None if field is None else field[which] for field in self))  # type: ignore[arg-type]


def padded(tensors: Sequence[Tensor]) -> Tensor:
    if len(shapes := {tensor.shape for tensor in tensors}) == 1:
        return tensors[0][None] if len(tensors) == 1 else torch.stack(list(tensors))
    shape = np.max(list(shapes), axis=0)
    widths = (
        [w for more in (shape - tensor.shape)[::-1] for w in (0, int(more))] for tensor in tensors
    )
    return torch.stack(list(map(torch.nn.functional.pad, tensors, widths)))


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first.flatten(1)[:, None] @ second.flatten(1)[..., None]).flatten()


def _constant(problem: Padded) -> Tensor:
    A, B, a, b, _ = problem
    return _inner(a[:, None] @ A.square(), a) + _inner(b[:, None] @ B.square(), b)


def _times(plans: Tensor, matrices: Tensor) -> Tensor:
    """Multiply, by the arcs alone if there is one plan and it is sparse."""
    arcs = plans[0].nonzero() if len(plans) == 1 else None
    if arcs is None or len(arcs) > 4 * sum(plans.shape):
        return plans @ matrices
    row, col = arcs.T
    terms = plans[0, row, col, None] * matrices[0].index_select(0, col)
    return terms.new_zeros(plans.shape[1], terms.shape[1]).index_add(0, row, terms)[None]


def objective(problem: Padded, plans: Tensor, alpha: float) -> Tensor:
    """Give the objective of fixed plans, with its graph."""
    A, B, _, _, C = problem
    value = _constant(problem) - 2 * _inner(_times(plans.mT, A.mT).mT, _times(plans, B))
    return value if C is None else alpha * value + (1 - alpha) * _inner(C, plans)


def _image(A: Tensor, B: Tensor, plans: Tensor, symmetric: bool) -> Tensor:
    """Give H(plans). Of one sparse plan, only the rows that are not zero are multiplied."""
    places = np.flatnonzero(plans.numpy() != 0) if len(plans) == 1 else None
    if places is None or len(places) > 4 * sum(plans.shape):
        image = A @ (plans @ B.mT)
        return image.mul_(2) if symmetric else image.baddbmm_(A.mT, plans @ B)
    entries = plans.numpy().take(places), np.divmod(places, plans.shape[2])
    arcs = scipy.sparse.csr_array(entries, tuple(plans.shape[1:]))
    used = np.flatnonzero(np.diff(arcs.indptr))
    rows: Any = used if 8 * len(used) < 7 * plans.shape[1] else slice(None)
    image = A[0, rows].T @ torch.from_numpy(arcs[rows] @ B[0].numpy())
    if symmetric:
        return image.mul_(2)[None]
    return image.addmm_(A[0][:, rows], torch.from_numpy(arcs[rows] @ B[0].numpy().T))[None]


def _is_symmetric(matrices: Tensor) -> bool:
    """A random vector shows any asymmetry beyond rounding, without a slow transposed read."""
    probe = torch.from_numpy(np.random.default_rng(0).normal(size=matrices.shape[1]))
    forth, back = matrices @ probe, probe @ matrices
    return bool(((forth - back).norm(dim=1) <= 1e-13 * forth.norm(dim=1)).all())


def _side(matrix: Tensor, weights: Tensor) -> Side:
    array, each = matrix.numpy(), np.arange(len(matrix))
    return Side(
        weights.numpy(),
        (matrix @ weights[..., None])[..., 0].numpy(),
        lambda at: array[each, :, at],
    )


def _tilted(problem: Padded, costs: Tensor, alpha: float, cold: Tensor | None) -> Tensor:
    """Add the tilts of `gromov_steps.py`, as H makes them of a few products and arcs."""
    lines = []
    for matrix, weights, seed in ((problem.A, problem.a, 0), (problem.B, problem.b, 1)):
        draws = torch.from_numpy(np.random.default_rng(seed).normal(size=weights.shape[1]))
        lines.append(matrix @ (draws * (NOISE * weights).sqrt())[..., None])
    costs.baddbmm_(lines[0], lines[1].mT, alpha=-2 * alpha)
    if cold is not None:
        rows, cols, tilt = map(
            torch.from_numpy, anchors(_side(problem.A, problem.a), _side(problem.B, problem.b))
        )
        first = problem.A.take_along_dim(rows[:, None], 2)
        second = problem.B.take_along_dim(cols[:, None], 2)
        costs.baddbmm_(first * (tilt * cold)[:, None, None], second.mT, alpha=-2 * alpha)
    return costs


def _vertices(problem: Padded, costs: Tensor, warm: Any, duals: bool) -> tuple[Tensor, Floats, Any]:
    """Solve the transport problems, and give their plans, their duals and the next warm starts."""
    (size, n, m), at = costs.shape, np.arange(len(costs))
    spans = Spans(size, at * n * m, 0, at * n, at * m, n, m)
    a, b = (side.numpy().reshape(-1) for side in (problem.a, problem.b))
    batch = Batch(Matrices(costs.numpy().reshape(-1)), a, b, spans, Exact())
    request = Request(duals=duals, keeps_starts=size == 1)
    optima, warm, _, _ = solve_batch(batch, request, torch.get_num_threads(), warm)
    plans = np.zeros(costs.shape)
    plans[optima.problem, optima.plan.row, optima.plan.col] = optima.plan.mass
    return (
        torch.from_numpy(plans),
        optima.duals.reshape(size, -1) * np.reshape(optima.lengths, (-1, 1)),
        warm,
    )


def _begin(
    problem: Padded, starts: Sequence[Start | None], alpha: float, symmetric: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Give the first plans, their images, the product plans' objectives, and which start there."""
    A, B, a, b, C = problem
    plans = a[..., None] * b[:, None]
    image = (A @ a[..., None]) * (B @ b[..., None]).mT + (a[:, None] @ A).mT * (b[:, None] @ B)
    at_product = alpha * (_constant(problem) - _inner(image, plans))
    at_product += 0 if C is None else (1 - alpha) * _inner(C, plans)
    cold = torch.from_numpy(np.ones(len(a), bool))
    if any(starts):
        given = np.zeros(plans.shape)
        for k, start in enumerate(starts):
            given[k] = (
                plans[k].numpy()
                if start is None
                else _feasible(start.plan, a[k].numpy(), b[k].numpy())
            )
        others = torch.from_numpy(given)
        values = objective(problem, others, alpha).tolist()
        for k, start in enumerate(starts):
            cold[k] = start is None or not start.serves(values[k], float(at_product[k]))
        if not cold.all():
            plans = torch.where(cold[:, None, None], plans, others)
            image = _image(A, B, plans, symmetric)
        cold |= (
            at_product - torch.from_numpy(np.array(values))
        ).abs() <= SETTLED * at_product.abs()
    return plans, image, at_product, cold


def _feasible(plan: Plan, a: Floats, b: Floats) -> Floats:
    dense = np.zeros((len(a), len(b)))
    dense[plan.row, plan.col] = plan.mass
    fits = np.allclose(dense.sum(1), a, 1e-12, 0) and np.allclose(dense.sum(0), b, 1e-12, 0)
    return dense if fits else round_plan(dense, a, b)


def minimise(
    whole: Padded,
    shapes: Ints,
    starts: Sequence[Start | None],
    alpha: float,
    max_iter: int,
    duals: bool,
) -> tuple[list[Minimum], Tensor]:
    """Give each problem's minimum, and all their plans as one tensor."""
    symmetric = all(map(_is_symmetric, whole[:2]))
    plans, image, at_product, cold = _begin(whole, starts, alpha, symmetric)
    if not at_product.isfinite().all():
        raise ValueError("the squared distances overflow float64: rescale the input")
    constant = alpha * _constant(whole)
    values = constant - alpha * _inner(image, plans)
    values += 0 if whole.C is None else (1 - alpha) * _inner(whole.C, plans)
    found, found_duals = plans, np.zeros((len(plans), sum(plans.shape[1:]) * duals))
    problem, active = whole, torch.from_numpy(np.arange(len(plans)))
    warm = {0: starts[0].warm} if len(starts) == 1 and starts[0] and not cold[0] else None
    for step in range(max_iter):
        A, B, _, _, C = problem
        if C is None:
            costs = image * (-2 * alpha)
        else:
            costs = torch.add(C * (1 - alpha), image, alpha=-2 * alpha)
        anchored = cold if step == 0 and cold.any() else None
        vertices, found_duals[active.numpy()], warm = _vertices(
            problem, _tilted(problem, costs, alpha, anchored), warm, duals
        )
        moves = vertices - plans
        if step == 0 and len(plans) == 1 and cold[0]:  # The move from the product plan is dense.
            change = _image(A, B, vertices, symmetric).sub_(image)
        else:
            change = _image(A, B, moves, symmetric)
        slope, bend = -2 * alpha * _inner(image, moves), -alpha * _inner(change, moves)
        slope += 0 if C is None else (1 - alpha) * _inner(C, moves)
        rounding = ROUNDING * constant[active]
        length = torch.where(
            bend > rounding, (-slope / (2 * bend)).clamp(0, 1), 1.0 * (slope + bend <= rounding)
        )
        gain = -length * (slope + length * bend)
        plans.lerp_(vertices, length[:, None, None])
        image.addcmul_(change, length[:, None, None])
        values[active] -= gain
        going = gain > torch.where(length < 1, _ZIGZAG, SETTLED) * values[active].abs() + rounding
        going |= anchored if anchored is not None else False  # That step was not quite the best.
        if plans is not found:
            found[active] = plans
        if not going.all():
            problem, active = problem.taken(going), active[going]
            plans, image = plans[going], image[going]
            warm = None if len(active) else warm
        if not len(active):
            break
    minima, unsettled = [], set(active.tolist())
    last, first = values.tolist(), at_product.tolist()
    for k, ((n, m), plan) in enumerate(zip(shapes.tolist(), found.numpy(), strict=True)):
        row, col = np.divmod(np.flatnonzero(plan != 0), plan.shape[1])
        arcs = Plan(row.astype(np.uint32), col.astype(np.uint32), plan[row, col])
        both = found_duals[k] if duals else np.zeros(sum(plan.shape))
        u, v = both[: len(plan)], both[len(plan) :]
        value = last[k] if whole.C is not None else max(last[k], 0.0)
        own = warm.get(0) if warm and len(found) == 1 else None
        minima.append(Minimum(arcs, value, u[:n], v[:m], k not in unsettled, first[k], own))
    return minima, found
