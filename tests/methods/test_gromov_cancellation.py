"""Gromov-Wasserstein where the squares of the distances are far larger than the objective."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from scipy.stats import ortho_group

from rbcd_torch import GromovWassersteinLoss, gromov_wasserstein

from ..references import by_pot
from .graphs import defining_sum, path, shuffle

gw = partial(gromov_wasserstein, metric="precomputed")


def beside_an_edge(adjacency, huge):
    return np.minimum(shortest_path(block_diag(adjacency, path(2))), huge)


def components(rng, sizes, huge, symmetric=True):
    """Give distances within random clouds, and `huge` between them."""
    blocks = [cdist(x, x) for x in (rng.normal(size=(n, 2)) for n in sizes)]
    blocks = [block + (not symmetric) * rng.random(block.shape) for block in blocks]
    return np.where(block_diag(*[np.ones((n, n)) for n in sizes]), block_diag(*blocks), huge)


@pytest.mark.parametrize("huge", [1e4, 1e9, 1e30])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_path_and_a_complete_graph_beside_an_edge(huge, dtype):
    """Any permutation is optimal. In the path, 2 (6 - d) ordered pairs lie d hops apart."""
    expected = sum(2 * (6 - d) * (d - 1) ** 2 for d in range(1, 6)) / 64
    A = torch.tensor(beside_an_edge(path(6), huge), dtype=dtype)
    B = torch.tensor(beside_an_edge(1 - np.eye(6), huge), dtype=dtype)
    assert gw(A, B).item() == pytest.approx(expected)
    assert gw(A, B, starts=3).item() == pytest.approx(expected)
    assert gw(A, B, C=torch.ones(8, 8), alpha=0.25).item() == pytest.approx(expected / 4 + 0.75)
    values = gw([A, B, A[:6, :6]], [B, B, B[:6, :6]], reduction="none")
    assert values.tolist() == pytest.approx([expected, 0, expected * 64 / 36])
    loss = GromovWassersteinLoss(metric="precomputed")
    assert [loss(A, B).item(), loss(A, B).item()] == pytest.approx([expected] * 2)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("sizes", [((8, 4), (12, 6)), ((90, 45), (100, 50))])
def test_value_gradients_and_steps_are_those_of_the_defining_sum(rng, symmetric, fused, sizes):
    A, B = (torch.tensor(components(rng, n, 1e12, symmetric), requires_grad=True) for n in sizes)
    C = rng.random((len(A), len(B))) if fused else None
    value, plan = gw(A, B, C=C, return_plan=True)
    P = plan.to_dense().numpy()
    expected = defining_sum(A, B, plan)
    expected = (expected + (C * P).sum()) / 2 if fused else expected
    assert value.item() == pytest.approx(expected.item(), rel=1e-10) and value < 10
    found = torch.autograd.grad(value, (A, B))
    torch.testing.assert_close(found, torch.autograd.grad(expected, (A, B)), atol=1e-13, rtol=1e-9)

    row, col = P.nonzero()
    A, B = A.detach().numpy(), B.detach().numpy()
    slopes = cdist(A[:, row], B[:, col], "sqeuclidean", w=P[row, col])
    slopes += cdist(A.T[:, row], B.T[:, col], "sqeuclidean", w=P[row, col])
    slopes = np.minimum(slopes + (C if fused else 0), 1e4)
    assert by_pot(slopes) == pytest.approx((slopes * P).sum(), rel=1e-3)


def test_the_gradient_in_the_weights_within_a_component(rng):
    A, B = components(rng, (6, 3), 1e9), components(rng, (8, 4), 1e9)
    a = np.append(rng.dirichlet([9] * 6) * 2, rng.dirichlet([9] * 3))
    weights = torch.tensor(a, requires_grad=True)
    value = gw(A, B, weights)
    (gradient,) = torch.autograd.grad(value, weights)
    for first, second in ((0, 1), (6, 7)):
        change = 1e-6 * (np.eye(9)[first] - np.eye(9)[second])
        difference = gw(A, B, a + change) - gw(A, B, a - change)
        assert (gradient.numpy() @ change) == pytest.approx(difference.item() / 2, rel=1e-4)


def test_a_batch_may_mix_huge_and_ordinary_problems(rng):
    A = torch.tensor(np.array([components(rng, (6, 3), h) for h in (1e12, 5)]), requires_grad=True)
    B = np.array([components(rng, (8, 4), huge) for huge in (1e12, 5)])
    value, plans = gw(A, B, reduction="sum", return_plan=True)
    expected = sum(map(defining_sum, A, B, plans.to_dense()))
    torch.testing.assert_close(value, expected)
    (gradient,) = torch.autograd.grad(expected, A)
    torch.testing.assert_close(torch.autograd.grad(value, A)[0], gradient)
    torch.testing.assert_close(torch.func.grad(lambda A: gw(A, B, reduction="sum"))(A), gradient)


def test_a_shuffled_copy_with_several_scales_is_at_zero(rng):
    A = components(rng, (9, 7, 5), 1e6)
    A[:9, 9:] = A[9:, :9] = 1e15
    assert gw(A, shuffle(rng, A)) == 0


def test_a_common_offset_changes_nothing(rng):
    A, B = (np.round(2**16 * components(rng, [n], 0)) / 2**16 for n in (12, 9))
    torch.testing.assert_close(gw(A + 2**30, B + 2**30, starts=2), gw(A, B, starts=2))


def test_huge_costs_that_the_plan_avoids_change_nothing(rng):
    A, B = components(rng, [10], 0), components(rng, [10], 0)
    C = np.where(block_diag(np.ones((5, 5)), np.ones((5, 5))), rng.random((10, 10)), 1e15)
    for starts in (1, 3):
        value, plan = gw(A, B, C=C, starts=starts, return_plan=True)
        expected = (defining_sum(A, B, plan) + (plan.to_dense().numpy() * C).sum()) / 2
        assert value.item() == pytest.approx(expected.item(), rel=1e-10) and value < 10


@pytest.mark.parametrize("dimensions", [(2, 2), (2, 3), (3, 2)])
def test_clusters_of_points_that_lie_far_apart(rng, dimensions):
    def cloud(d):
        points = rng.normal(size=(30, d))
        points[:10, 0] += 1e6
        return torch.tensor(points @ ortho_group.rvs(d, random_state=0), requires_grad=True)

    x, y = map(cloud, dimensions)
    value, plan = gromov_wasserstein(x, y, return_plan=True)
    expected = defining_sum(*[(z[:, None] - z).square().sum(2) for z in (x, y)], plan)
    torch.testing.assert_close(value, expected, rtol=1e-8, atol=0)
    gradients = [torch.autograd.grad(loss, (x, y)) for loss in (value, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-6, atol=1e3)  # They are about 1e10.
    assert gromov_wasserstein(x, x) == 0


def test_a_nearly_exact_copy_of_a_cloud_has_its_derivatives(rng):
    x = rng.normal(size=(7, 2))
    y = x[::-1] @ ortho_group.rvs(2, random_state=0) + 1e-4 * rng.normal(size=x.shape)
    given = [torch.tensor(z, requires_grad=True) for z in (x, y)]
    assert torch.autograd.gradcheck(gromov_wasserstein, given, atol=1e-9)
    assert torch.autograd.gradgradcheck(gromov_wasserstein, given)
    expected = torch.autograd.grad(gromov_wasserstein(*given), given)
    torch.testing.assert_close(torch.func.grad(gromov_wasserstein, (0, 1))(*given), expected)
