"""The objective between matrices of distances, and its gradient, for a padded batch of problems.

The objective is α E(P) + (1 - α) ⟨C, P⟩, with α = 1 if there is no C. The gradient of E is

    G[i, j] = Σ ((A[i, k] - B[j, l])² + (A[k, i] - B[l, j])²) P[k, l]

It is linear in P, and E = ⟨G, P⟩ / 2. Expanding the squares turns G into matrix products:

    G[i, j] = r[i] + c[j] - 2 H[i, j],    H = A P Bᵀ + Aᵀ P B

where r[i] = Σ (A[i, k]² + A[k, i]²) a[k], and c is the same for B. These terms cancel where the
spaces nearly agree, or share huge entries. The entries of G that do are taken from the first sum.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._common.arrays import Floats
from ...solver.kernels.plans import Plan
from .minimum import CANCELLED, fixed_normals, refuse_overflow

#: Up to this many pairs, a dense product with a plan is faster than setting up a sparse one.
_DENSE_PAIRS = 128 * 128
#: A plan counts as sparse if it has at most this many arcs for each point.
_ARCS_PER_POINT = 4
#: So many differences are formed at once, which fit in the processor's cache.
_CHUNK = 1 << 15
#: A matrix is symmetric if its products from the left and the right agree to this share.
_SYMMETRY_TIE = 1e-13


class MatrixProblems(NamedTuple):
    """Each array has a leading batch axis. Padding has the weight zero."""

    A: Floats
    B: Floats
    a: Floats
    b: Floats
    C: Floats | None
    alpha: float
    #: Whether every A and every B is symmetric.
    is_symmetric: bool
    r: Floats
    c: Floats
    #: Σ A² a aᵀ + Σ B² b bᵀ, which is the part of the expanded E that no plan changes.
    squares: Floats


class Evaluated(NamedTuple):
    """One plan for each problem, with what the descent needs to know of it."""

    P: Floats
    G: Floats
    E: Floats
    #: (1 - α) ⟨C, P⟩.
    linear: Floats


def pose_problems(
    A: Floats, B: Floats, a: Floats, b: Floats, C: Floats | None, alpha: float
) -> MatrixProblems:
    # A common offset does not change E, but would make it cancel even at dense plans.
    if A[0, 0, 0] > 0 and B[0, 0, 0] > 0:
        offset = max(min(A.min(), B.min()), 0)
        A = A - offset
        B = B - offset
    with np.errstate(over="ignore", invalid="ignore"):
        r = _both_means(np.square(A), a)
        c = _both_means(np.square(B), b)
        squares = (inner(r, a) + inner(c, b)) / 2
    refuse_overflow(squares)
    is_symmetric = _is_symmetric(A) and _is_symmetric(B)
    return MatrixProblems(A, B, a, b, C, alpha, is_symmetric, r, c, squares)


def row_means(matrices: Floats, weights: Floats) -> Floats:
    return (matrices @ weights[..., None])[..., 0]


def column_means(matrices: Floats, weights: Floats) -> Floats:
    return (weights[:, None] @ matrices)[:, 0]


def _both_means(matrices: Floats, weights: Floats) -> Floats:
    return row_means(matrices, weights) + column_means(matrices, weights)


def _is_symmetric(matrices: Floats) -> bool:
    """A random vector shows any asymmetry beyond rounding, without a slow transposed read."""
    probe = fixed_normals(matrices.shape[1], 0)
    from_right = matrices @ probe
    from_left = probe @ matrices
    asymmetry = np.abs(from_right - from_left).max(1)
    return bool((asymmetry <= _SYMMETRY_TIE * np.abs(from_right).max(1)).all())


def inner(first: Any, second: Any) -> Any:
    """Give each problem's sum of products, of arrays or of tensors."""
    count = len(first)
    return (first.reshape(count, 1, -1) @ second.reshape(count, -1, 1)).reshape(count)


def objective_values(problems: MatrixProblems, plans: Evaluated) -> Floats:
    return problems.alpha * plans.E + plans.linear


def product_values(problems: MatrixProblems) -> Floats:
    """Give the objective of the product plans a bᵀ."""
    A, B, a, b, C, alpha = problems[:6]
    E = problems.squares - 2 * inner(row_means(A, a), a) * inner(row_means(B, b), b)
    return E if C is None else alpha * E + (1 - alpha) * inner(row_means(C, b), a)


def evaluate_plans(
    problems: MatrixProblems, P: Floats, nearby: Evaluated | None = None
) -> Evaluated:
    """Evaluate feasible plans. That is faster if they differ from `nearby` in only a few arcs."""
    G = _expanded_gradients(problems, P, nearby)
    E = inner(G, P) / 2
    for k in np.flatnonzero(CANCELLED * problems.squares > E).tolist():
        _recompute_cancelled(problems, k, P[k], G[k])
        E[k] = np.vdot(G[k], P[k]) / 2
    if problems.C is None:
        return Evaluated(P, G, E, np.zeros(len(P)))
    return Evaluated(P, G, E, (1 - problems.alpha) * inner(problems.C, P))


def mix_plans(first: Evaluated, second: Evaluated, shares: Floats) -> Evaluated:
    """Give (1 - share) first + share second. No term is negative, so nothing cancels."""
    if (shares == 1).all():
        return second
    if not shares.any():
        return first
    share = torch.from_numpy(shares[:, None, None])
    P = torch.from_numpy(first.P).lerp(torch.from_numpy(second.P), share).numpy()
    G = torch.from_numpy(first.G).lerp(torch.from_numpy(second.G), share).numpy()
    linear = (1 - shares) * first.linear + shares * second.linear
    return Evaluated(P, G, inner(G, P) / 2, linear)


def _expanded_gradients(problems: MatrixProblems, P: Floats, nearby: Evaluated | None) -> Floats:
    count, n, m = P.shape
    is_large = count == 1 and n * m > _DENSE_PAIRS
    most_arcs = _ARCS_PER_POINT * (n + m)
    if is_large and nearby is not None:
        changed = np.flatnonzero(P != nearby.P)
        if len(changed) <= most_arcs:
            G = _sparse_products(problems, changed, P.take(changed) - nearby.P.take(changed))
            G += nearby.G
            return G
    arcs = np.flatnonzero(P != 0) if is_large else None
    if arcs is not None and len(arcs) <= most_arcs:
        G = _sparse_products(problems, arcs, P.take(arcs))
    else:
        G = _dense_products(problems, P)
    G += problems.r[:, :, None]
    G += problems.c[:, None, :]
    return G


def _dense_products(problems: MatrixProblems, P: Floats) -> Floats:
    """Give -2 H."""
    A, B = problems.A, problems.B
    if problems.is_symmetric:
        return -4 * (A @ (P @ B))
    return -2 * (A @ (P @ B.swapaxes(1, 2)) + A.swapaxes(1, 2) @ (P @ B))


def _sparse_products(problems: MatrixProblems, places: Any, masses: Floats) -> Floats:
    """Give -2 H for one problem, whose P has these masses at these places of its flattened form."""
    A = torch.from_numpy(problems.A[0])
    B = problems.B[0]
    n, m = len(A), len(B)
    factor = -4 if problems.is_symmetric else -2
    P = scipy.sparse.csr_array((factor * masses, np.divmod(places, m)), (n, m))
    # Rows of P without arcs are left out, unless they are too few to pay for a copy of A.
    rows: Any = np.flatnonzero(np.diff(P.indptr))
    if 8 * len(rows) >= 7 * n:
        rows = slice(None)
    products = A[rows].T @ torch.from_numpy(P[rows] @ B)
    if not problems.is_symmetric:
        products.addmm_(A[:, rows], torch.from_numpy(P[rows] @ B.T))
    return products.numpy()[None]


def _recompute_cancelled(problems: MatrixProblems, k: int, P: Floats, G: Floats) -> None:
    """Replace the cancelled entries of problem k's gradient G by their sums over the arcs of P."""
    rows, cols = np.nonzero(CANCELLED * np.add.outer(problems.r[k], problems.c[k]) > G)
    arc_rows, arc_cols = np.nonzero(P)
    masses = P[arc_rows, arc_cols]

    def sums_over_arcs(A: Floats, B: Floats) -> Floats:
        A_at_arcs = A.take(arc_rows, 1)
        B_at_arcs = B.take(arc_cols, 1)
        sums = np.empty(len(rows))
        entries_per_chunk = 1 + _CHUNK // len(masses)
        for first in range(0, len(rows), entries_per_chunk):
            chunk = slice(first, first + entries_per_chunk)
            differences = A_at_arcs[rows[chunk]]
            differences -= B_at_arcs[cols[chunk]]
            sums[chunk] = np.square(differences, out=differences) @ masses
        return sums

    A, B = problems.A[k], problems.B[k]
    # `is_symmetric` would overlook an asymmetry of small entries beside huge ones.
    if np.array_equal(A, A.T) and np.array_equal(B, B.T):
        G[rows, cols] = 2 * sums_over_arcs(A, B)
    else:
        G[rows, cols] = sums_over_arcs(A, B) + sums_over_arcs(A.T, B.T)


def expanded_graph(A: Tensor, B: Tensor, a: Tensor, b: Tensor, P: Tensor) -> Tensor:
    """Give E for the fixed plans P of a padded batch, with its graph in A and B."""
    squares = inner(a[:, None] @ A.square(), a) + inner(b[:, None] @ B.square(), b)
    return squares - 2 * inner(_plans_times(P.mT, A.mT).mT, _plans_times(P, B))


def _plans_times(P: Tensor, matrices: Tensor) -> Tensor:
    """Give `P @ matrices`, by the arcs alone if there is one plan and it is large and sparse."""
    count, n, m = P.shape
    arcs = P[0].nonzero() if count == 1 and n * m > _DENSE_PAIRS else None
    if arcs is None or len(arcs) > _ARCS_PER_POINT * (n + m):
        return P @ matrices
    row, col = arcs.T
    terms = P[0, row, col, None] * matrices[0].index_select(0, col)
    return terms.new_zeros(n, terms.shape[1]).index_add(0, row, terms)[None]


def fits_direct_graph(plan: Plan, n: int, m: int) -> bool:
    """Tell whether a matrix with a row and a column for each arc is of moderate size."""
    return len(plan.mass) <= max(_ARCS_PER_POINT * (n + m), 2048)


def direct_graph(A: Tensor, B: Tensor, plan: Plan) -> Tensor:
    """Give E for one fixed plan as the sum that defines it, with its graph in A and B."""
    row = torch.from_numpy(plan.row.astype(np.int64))
    col = torch.from_numpy(plan.col.astype(np.int64))
    mass = torch.from_numpy(plan.mass)
    A_at_arcs = A.index_select(0, row).index_select(1, row)
    B_at_arcs = B.index_select(0, col).index_select(1, col)
    return mass @ (A_at_arcs - B_at_arcs).square() @ mass
