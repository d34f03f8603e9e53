"""Costs on a few allowed pairs."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

from benchmarks.workloads import neighbours
from rbcd_torch import linear_sum_assignment, solve, transport_cost

from ..certificate import verify, verify_partial
from ..references import by_highs

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* (beta|invariant):UserWarning")


def dense(C):
    out, entries = np.full(C.shape, np.inf), C.tocoo()
    out[entries.row, entries.col] = entries.data
    return out


def as_tensor(C):
    entries = C.tocoo()
    ends = np.array([entries.row, entries.col])
    return torch.sparse_coo_tensor(ends, entries.data, C.shape, check_invariants=True)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (8, 8), (40, 55), (700, 700), (1700, 1600)])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_stored_pairs_are_the_allowed_ones(rng, n, m, weighted):
    C, a, b = neighbours(rng, n, m, 6, weighted or n != m)
    C.data = np.round(C.data / C.data.max(), 2) - 0.1  # Some are zero, and some negative.
    before, D = C.copy(), dense(C)
    for given in (C, C.tocsc(), scipy.sparse.coo_matrix(C), as_tensor(C), D):
        found = solve(given, a, b)
        verify(found, D, a, b)
    assert "stored" in found.route or n < 100
    assert n > 100 or found.value == pytest.approx(by_highs(D, a, b), abs=1e-9)
    verify_partial(solve(C, a, b, mass=0.7), D, a, b, 0.7)
    assert np.array_equal(C.data, before.data)
    C.data *= 1 + 1e-3 * rng.random(C.nnz)
    verify(solve(C, a, b, init=solve(before, a, b)), dense(C), a, b)


@pytest.mark.parametrize(("n", "m"), [(6, 6), (30, 45), (45, 30), (400, 400), (300, 420)])
@pytest.mark.parametrize("maximize", [False, True])
def test_assignments_agree_with_scipy(rng, n, m, maximize):
    allowed = (rng.random((n, m)) < 4 / m) | np.eye(n, m, dtype=bool)[:, rng.permutation(m)]
    costs, sign = rng.integers(-3, 9, (n, m)).astype(float), -1 if maximize else 1
    C = scipy.sparse.coo_array((costs[allowed], allowed.nonzero()), (n, m))
    D = np.where(allowed, costs, sign * np.inf)
    best = D[scipy.optimize.linear_sum_assignment(D, maximize)].sum()
    for given in (C, as_tensor(C), as_tensor(C).to_sparse_csr(), D):
        i, j = (side.numpy() for side in linear_sum_assignment(given, maximize))
        assert D[i, j].sum() == best and len(set(j)) == min(n, m) and (np.diff(i) > 0).all()
    for batch in ([C, D], torch.stack([as_tensor(C)] * 2)):
        for i, j in zip(*linear_sum_assignment(batch, maximize), strict=True):
            assert D[i, j].sum() == best


def test_gradients_go_to_the_stored_entries(rng):
    problems = [neighbours(rng, n, m, 4, True) for n, m in ((7, 9), (12, 5))]
    values = [torch.tensor(C.tocoo().data, requires_grad=True) for C, _, _ in problems]
    a, b = ([torch.from_numpy(problem[k]) for problem in problems] for k in (1, 2))

    def loss(first, second, weights):
        Cs = [
            torch.sparse_coo_tensor(as_tensor(C)._indices(), own, C.shape, check_invariants=True)
            for (C, _, _), own in zip(problems, (first, second), strict=True)
        ]
        return transport_cost(Cs, [weights, a[1]], b, reduction="none")

    assert torch.autograd.gradcheck(loss, (*values, a[0].clone().requires_grad_()))
    C, a, b = problems[0]
    plan = solve(C, a, b).plan.toarray()
    for layout in (torch.Tensor.coalesce, torch.Tensor.to_sparse_csr):
        leaf = layout(as_tensor(C)).requires_grad_()
        transport_cost(leaf, np.stack([a, a]), b).backward()
        np.testing.assert_allclose(leaf.grad.to_dense(), plan, atol=1e-14)
    assert transport_cost(C, a, b).item() == pytest.approx(by_highs(dense(C), a, b))


@pytest.mark.parametrize("n", [3, 2500])
def test_an_infeasible_pattern_is_an_error(rng, n):
    crowded = neighbours(rng, n, n, 3, False)[0].tolil()
    crowded[:2], crowded[:2, 0] = 0, 1.0
    for C in (crowded.tocsr(), scipy.sparse.csr_array((n, n))):
        for call in (solve, transport_cost, lambda C: solve(C, rng.dirichlet(np.ones(n)))):
            with pytest.raises(ValueError, match="no plan of finite cost"):
                call(C)
        with pytest.raises(ValueError, match="infeasible"):
            linear_sum_assignment(C)
    leaf = as_tensor(crowded).coalesce().requires_grad_()
    transport_cost(leaf, nan_policy="propagate").backward()
    assert leaf.grad.coalesce().values().isnan().any()


def test_other_layouts_keep_their_zeros_and_their_gradients(rng):
    assert solve(scipy.sparse.diags([np.ones(3), np.zeros(4), np.ones(3)], [-1, 0, 1])).value == 0
    C = torch.rand(2, 4, 4).double().requires_grad_()
    leaf = C.detach().to_sparse_csr().requires_grad_()
    for given in (C, leaf):
        transport_cost(given).backward()
    torch.testing.assert_close(leaf.grad.to_dense(), C.grad)
    (slope,) = torch.autograd.grad(
        transport_cost((C * C).to_sparse(), unbalanced=1), C, create_graph=True
    )
    with pytest.raises(RuntimeError, match="no second derivatives"):
        slope.sum().backward()


def test_nan_is_named_unless_its_line_has_no_weight():
    C = scipy.sparse.csr_array(np.array([[1, 0, 2], [0, 3, np.nan]]))
    for call in (solve, transport_cost, linear_sum_assignment):
        with pytest.raises(ValueError, match=r"NaN at \[1, 2\]"):
            call(C)
    assert solve(C, None, [0.5, 0.5, 0]).value == 2


def test_huge_costs_light_points_and_empty_ones_need_no_matrix(rng):
    n = 20_000
    C, a, b = neighbours(rng, n, n, 5, True)
    C.data[: C.indptr[1]] = 1e30
    C = scipy.sparse.vstack([C, C[:3000]])
    a = np.concatenate([a, np.zeros(1500), np.full(1500, 1e-40)])
    solve(C[:50, :50] + scipy.sparse.eye(50), mass=0.5)
    tracemalloc.start()
    found, part = solve(C, a, b), solve(C, a, b, mass=0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * C.nnz
    entries = C.tocoo()
    for u, v in ((found.u, found.v), (part.u, part.v)):
        u, v = u[entries.row], v[entries.col]
        assert (u + v <= entries.data + 1e-13 * (abs(u) + abs(v))).all()
    assert found.converged and part.converged and part.gap <= 1e-9 * part.value
