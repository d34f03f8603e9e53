"""The losses with `unmatched` and `unbalanced`, and assignments with a limit."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from gudhi.wasserstein import wasserstein_distance

from benchmarks import workloads
from rbcd_torch import (
    W2Loss,
    WassersteinLoss,
    linear_sum_assignment,
    pairwise_wasserstein,
    solve_sample,
    transport_cost,
    w2_distance,
)

KINDS = ["unmatched", "unbalanced"]


def leaves(*arrays):
    return [torch.tensor(array, dtype=torch.float64, requires_grad=True) for array in arrays]


def squashed(x, y):
    return (x[:, :, None] - y[:, None]).square().sum(-1).log1p()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options",
    [{}, {"power": True, "max_iter": 99}, {"p": 1, "metric": "chebyshev"}, {"p": 10}]
    + [{"metric": metric} for metric in ("cosine", "angular", squashed)],
)
def test_first_and_second_derivatives_are_those_of_finite_differences(rng, kind, options):
    prices = (rng.random(5), 0.4) if kind == "unmatched" else (0.7, 1.5)
    given = leaves(
        *(rng.normal(size=(k, 2)) for k in (5, 4)), rng.random(5), rng.random(4), *prices
    )
    loss = WassersteinLoss(**options)

    def value(x, y, a, b, *penalty):
        return loss(x, y, a, b, **{kind: penalty})

    assert torch.autograd.gradcheck(value, given)
    assert torch.autograd.gradgradcheck(value, given, atol=1e-4)
    torch.testing.assert_close(
        torch.func.grad(value, tuple(range(6)))(*given), torch.autograd.grad(value(*given), given)
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_of_matrices_with_one_exact_side(rng, kind):
    given = leaves(rng.random((2, 4, 5)), rng.random((2, 4)) / 4, rng.random(5) + 0.2, 0.3)

    def value(C, a, b, penalty):
        return transport_cost(C, a, b, reduction="none", **{kind: (np.inf, penalty)})

    assert torch.autograd.gradcheck(value, given)
    assert torch.autograd.gradgradcheck(value, given)


@pytest.mark.parametrize("p", [1, 2])
def test_persistence_diagrams_agree_with_gudhi(rng, p):
    sizes = [(30, 41), (5, 0), (0, 0), (1, 9), (250, 230)]
    xs, ys = (leaves(*(workloads.diagram(rng, pair[k]) for pair in sizes)) for k in (0, 1))
    ones = [[torch.ones(len(z)) for z in side] for side in (xs, ys)]
    prices = tuple([((z[:, 1] - z[:, 0]) / 2) ** p for z in side] for side in (xs, ys))
    loss = WassersteinLoss(p, reduction="none", metric="chebyshev")
    found = loss(xs, ys, *ones, unmatched=prices)
    for k, (x, y) in enumerate(zip(xs, ys, strict=True)):
        expected = wasserstein_distance(x.detach().numpy(), y.detach().numpy(), order=p)
        assert found[k].item() == pytest.approx(expected, rel=1e-10)
    expected = wasserstein_distance(
        xs[0], ys[0], order=p, enable_autodiff=True, keep_essential_parts=False
    )
    if p == 2:  # W1 has ties between plans.
        slopes = (torch.autograd.grad(v, xs[0], retain_graph=True) for v in (found[0], expected))
        torch.testing.assert_close(*slopes)
    assert all(g.isfinite().all() for g in torch.autograd.grad(found.sum(), xs + ys))
    matrix = pairwise_wasserstein(xs, ys, *ones, p=p, metric="chebyshev", unmatched=prices)
    torch.testing.assert_close(matrix.diagonal(), found)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("penalty", [0.6, (0.2, 1.5)])
def test_all_pairs_within_a_set_need_no_symmetry(rng, kind, penalty):
    xs, a = leaves(rng.normal(size=(3, 6, 2)), rng.random((3, 6)))
    found = pairwise_wasserstein(xs, a=a, power=True, **{kind: penalty})
    loss = W2Loss(True, "none", **{kind: penalty})
    expected = torch.stack([loss(x, xs, own, a) for x, own in zip(xs, a, strict=True)])
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(m.square().sum(), (xs, a)) for m in (found, expected))
    )


@pytest.mark.parametrize("kind", KINDS)
def test_weights_count_as_they_are_and_warm_steps_stay_exact(rng, kind):
    x, y = workloads.cells(rng, 400, 350, 2)
    loss, a = (
        pickle.loads(pickle.dumps(W2Loss(**{kind: 2.0}))),
        3 * workloads.weights(rng, 400, "mild"),
    )
    for step, penalty in enumerate((2.0, 2.0, 2.1, 0.01)):
        setattr(loss, kind, penalty)
        value, plan = loss(moved := x + 1e-3 * step, y, a, return_plan=True)
        expected = solve_sample(moved, y, a, **{kind: penalty})
        assert value.item() == pytest.approx(expected.value**0.5, rel=1e-11)
        assert plan.sum().item() == pytest.approx(expected.plan.sum(), rel=1e-9)
    setattr(loss, kind, None)
    assert loss(x, y, a).item() == pytest.approx(w2_distance(x, y, a).item())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("create_graph", [False, True])
def test_padding_outliers_and_empty_clouds_have_finite_gradients(rng, kind, create_graph):
    x, y, a = rng.normal(size=(3, 6, 2)), rng.normal(size=(5, 2)), np.ones((3, 6))
    x[0, 0], x[1, 4:], a[1, 4:], a[2] = 1e6, np.nan, 0, 0
    given = leaves(x, y, a, 0.5)
    values = w2_distance(*given[:3], squared=True, reduction="none", **{kind: given[3]})
    slopes = torch.autograd.grad(values.sum(), given, create_graph=create_graph)
    assert all(slope.isfinite().all() for slope in slopes) and not slopes[0][0, 0].any()
    assert values[2].item() == pytest.approx(0.5)
    assert values[1].item() == pytest.approx(
        solve_sample(x[1, :4], y, a[1, :4], **{kind: 0.5}).value
    )
    for empty in (torch.zeros(0, 2), []):
        value = w2_distance(given[1], empty, **{kind: given[3]})
        slopes = torch.autograd.grad(value, given[1::2], create_graph=create_graph)
        assert not slopes[0].any() and slopes[1].item() == pytest.approx(0.5**0.5)
    lost = w2_distance(given[0], given[1], nan_policy="propagate", **{kind: 0.5})
    assert lost.isnan() and torch.autograd.grad(lost, given[1])[0].isnan().all()


@pytest.mark.parametrize("limit", [None, 99])
@pytest.mark.parametrize("create_graph", [False, True])
def test_a_price_may_be_nan_where_its_point_may(rng, limit, create_graph):
    x, y, a, prices = leaves(
        rng.random((2, 5, 2)), rng.random((4, 2)), np.ones((2, 5)), rng.random((2, 5))
    )
    with torch.no_grad():
        x[:, 0], prices[:, 0], a[0, 0] = np.nan, np.nan, 0
    loss = W2Loss(reduction="none", nan_policy="propagate", max_iter=limit)
    assert loss(x, y, a, unmatched=(prices, 0.2))[1].isnan()
    value = loss(x[0], y, a[0], unmatched=(prices[0], 0.2))
    expected = loss(x[0, 1:], y, a[0, 1:], unmatched=(prices[0, 1:], 0.2))
    slopes = (
        torch.autograd.grad(v, (x, y, a, prices), create_graph=create_graph)
        for v in (value, expected)
    )
    torch.testing.assert_close((value, next(slopes)), (expected, next(slopes)))


def test_bad_penalties_are_named():
    x = torch.rand(2, 3, 2)
    cases = {
        "mass and unmatched exclude": lambda: W2Loss(mass=0.5)(x, x, unmatched=1),
        "unmatched and unbalanced exclude": lambda: W2Loss(unmatched=1)(x, x, unbalanced=1),
        "unbalanced must be above 0": lambda: setattr(W2Loss(), "unbalanced", -1),
        "at least 0.*NaN": lambda: w2_distance(x, x, unmatched=(1, [x[0, :, 0] * np.nan] * 2)),
        "3 vectors of penalties for 2": lambda: w2_distance(x, x, unmatched=(torch.ones(3, 3), 1)),
        r"unmatched\[1\] must have shape": lambda: w2_distance(x, x, unmatched=(1, torch.ones(4))),
        "cost_limit must be a number": lambda: linear_sum_assignment(x, cost_limit=np.nan),
        "C must be finite": lambda: linear_sum_assignment(x[0] * np.nan, cost_limit=1),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("limit", [-1.0, 0.3, 0.8, 1e30, np.inf])
@pytest.mark.parametrize(("n", "m"), [(7, 7), (12, 30), (0, 3), (330, 300)])
@pytest.mark.parametrize("maximize", [False, True])
def test_a_limit_leaves_the_dear_pairs_out(rng, limit, n, m, maximize):
    C, sign = rng.random((n, m)) - 0.1, -1 if maximize else 1
    C[rng.random((n, m)) > 2 / m] = np.inf
    moderate = min(limit, 1e4)
    gains = np.minimum(C - moderate, 0)
    best = gains[scipy.optimize.linear_sum_assignment(gains)].sum()
    sparse = scipy.sparse.coo_array((sign * C[np.inf > C], np.nonzero(np.inf > C)), (n, m))
    options = {"maximize": maximize, "cost_limit": sign * limit}
    found = [linear_sum_assignment(given, **options) for given in (sign * C, sparse)]
    batch = linear_sum_assignment(np.stack([sign * C] * 2), **options)
    assert isinstance(batch[0], list)
    for i, j in [*found, *zip(*batch, strict=True)]:
        i, j = i.numpy(), j.numpy()
        assert (C[i, j] - moderate).sum() == pytest.approx(best, abs=1e-8)
        assert (C[i, j] < limit).all() and len(set(i)) == len(set(j)) == len(i)


@pytest.mark.parametrize("marginals", [{}, {"mass": 0.6}, {"unmatched": 0.7}, {"unbalanced": 0.7}])
@pytest.mark.parametrize(("p", "power"), [(1, False), (2, False), (2, True)])
def test_equal_weighted_measures_have_no_loss_and_no_gradient(rng, marginals, p, power):
    for n in (2, 5, 9, 30, 230):
        x = torch.randn(n, 2).double().requires_grad_()
        a = (torch.rand(n).double() + 0.05).requires_grad_()
        order = torch.randperm(n)
        value = WassersteinLoss(p, power, **marginals)(x, x.detach()[order], a, a.detach()[order])
        in_points, in_weights = torch.autograd.grad(value, (x, a))
        assert value == 0 and not in_points.any()
        # Without the root, the weights' gradient is any optimal dual, unless KL makes it unique.
        if not power or "unbalanced" in marginals:
            assert in_weights.abs().max() < 1e-11
