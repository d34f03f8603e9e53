"""Derivatives under `torch.func`, of the second order, and summed over many arcs."""

import logging

import numpy as np
import pytest
import torch

from rbcd_torch import (
    W2Loss,
    WassersteinLoss,
    linear_sum_assignment,
    optimal_pairs,
    pairwise_wasserstein,
    round_plan,
    solve,
    solve_sample,
    transport_cost,
    w2_distance,
)

LOSSES = {
    "function": w2_distance,
    "module": WassersteinLoss(1.5, mass=0.8),
    "matrix": lambda x, y, a: transport_cost(torch.cdist(x, y), a),
    "pairwise": lambda x, y, a: pairwise_wasserstein([x], [y], [a]).sum(),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("n", [7, 300])
def test_a_transform_keeps_the_gradients_of_the_levels_outside_it(rng, name, n):
    x, y, a = torch.randn(n, 2).double(), torch.randn(n + 2, 2).double(), torch.rand(n).double()
    outer, loss = (x.requires_grad_(), a.requires_grad_()), LOSSES[name]
    _, value = torch.func.grad_and_value(lambda s: loss(x, y, a) + s**2)(torch.tensor(1.0))
    expected = torch.autograd.grad(loss(x, y, a), outer)
    assert all(gradient.any() for gradient in expected)
    torch.testing.assert_close(torch.autograd.grad(value, outer), expected)


@pytest.mark.parametrize("mass", [None, 0.7])
def test_jacobians_and_hessians_in_points_and_weights_are_autograds(rng, mass):
    x, y, a = torch.randn(2, 5, 2).double(), torch.randn(4, 2).double(), torch.rand(2, 5).double()

    def each(x, a):
        return w2_distance(x, y, a, reduction="none", mass=mass)

    def total(x, a):
        return each(x, a).square().sum()

    jacobian = torch.autograd.functional.jacobian(each, (x, a))
    hessian = torch.autograd.functional.hessian(total, (x, a))
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(transform(each, (0, 1))(x, a), jacobian)
        torch.testing.assert_close(transform(torch.func.grad(total, (0, 1)), (0, 1))(x, a), hessian)


def test_a_plan_and_pairs_can_be_had_under_a_transform(rng):
    x, y = torch.randn(2, 6, 2)

    def by_pairs(x):
        plan, (i, j) = w2_distance(x, y, return_plan=True)[1], optimal_pairs(x, y)
        assert plan.shape == (6, 6)
        return (x[i] - y[j]).square().sum() / 6

    expected = torch.func.grad(W2Loss(squared=True))(x, y)
    torch.testing.assert_close(torch.func.grad(by_pairs)(x), expected)


def test_vmap_of_a_function_without_an_operator_is_refused_with_advice():
    with pytest.raises(RuntimeError, match="pass a batch"):
        torch.func.vmap(pairwise_wasserstein)(torch.randn(3, 2, 5, 2))


def test_one_tensor_may_be_both_sides_or_feed_the_weights(rng):
    def loss(x):
        return w2_distance(x, x.flip(1) ** 2, x[:, 0].exp())

    x = torch.randn(6, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, x)
    assert torch.autograd.gradgradcheck(loss, x)


@pytest.mark.parametrize("twice", [False, True])
def test_float32_gradients_are_summed_in_float64(rng, twice):
    x, target = torch.rand(2_000_000, 1) + 3, torch.zeros(1, 1, requires_grad=True)
    (slope,) = torch.autograd.grad(WassersteinLoss(1)(x, target), target, create_graph=twice)
    assert slope.item() == -1

    count = 300_000  # So many problems share one matrix and one weight vector.
    C, b = torch.tensor([[1.0, 4.0]], requires_grad=True), torch.ones(2, requires_grad=True)
    cost = transport_cost(C, torch.ones(count, 1), b)
    found = torch.autograd.grad(cost, (C, b), create_graph=twice)
    assert [gradient.flatten().tolist() for gradient in found] == [[0.5, 0.5], [-0.75, 0.75]]


@pytest.mark.parametrize("spoilt", ["points", "weights"])
@pytest.mark.parametrize("mass", [None, 0.7])
def test_a_nan_problem_leaves_the_second_derivatives_of_the_others(rng, spoilt, mass):
    x, y, a = (
        torch.randn(3, 5, 2).double(),
        torch.randn(3, 4, 2).double(),
        torch.rand(3, 5).double(),
    )

    def second(x, a):
        given = x.clone().requires_grad_(), a.clone().requires_grad_()
        loss = w2_distance(
            given[0], y, given[1], reduction="sum", nan_policy="propagate", mass=mass
        )
        first = torch.autograd.grad(loss, given, create_graph=True)
        return torch.autograd.grad(sum(g.square().sum() for g in first), given)

    expected = second(x, a)
    (x if spoilt == "points" else a)[1, 2] = torch.nan
    for found, wanted in zip(second(x, a), expected, strict=True):
        assert found[1].isnan().all()
        torch.testing.assert_close(found[::2], wanted[::2])


@pytest.mark.filterwarnings("error::UserWarning")
def test_compiling_many_kinds_of_call_hits_no_recompile_limit(rng, caplog):
    torch.compiler.reset()
    loss, logger = W2Loss(), logging.getLogger("torch._dynamo")
    calls = [
        lambda x: loss(x, x + 1),
        lambda x: loss(x, x[:3], x[:, 0].exp(), key=1),
        lambda x: loss([x, x[:2]], x),
        lambda x: w2_distance(x, x + 1),
        lambda x: w2_distance(x, x + 1, squared=True),
        lambda x: transport_cost(x),
        lambda x: pairwise_wasserstein([x, x + 1]),
        lambda x: optimal_pairs(x, x)[1],
        lambda x: linear_sum_assignment(x)[1],
        lambda x: solve(x.numpy()).value,
        lambda x: solve_sample(x.numpy(), x.numpy() + 1).value,
        lambda x: round_plan(np.eye(2) / 2),
    ]
    logger.addHandler(caplog.handler)
    try:
        for call in calls:
            x = torch.randn(5, 2)
            torch.testing.assert_close(torch.compile(call, backend="eager")(x), call(x))
    finally:
        logger.removeHandler(caplog.handler)
    assert "_limit" not in caplog.text


def test_padding_that_is_not_finite_has_no_second_derivatives(rng):
    x, y, a = torch.randn(6, 2).double(), torch.randn(5, 2).double(), torch.rand(6).double()
    x[5], a[5] = torch.nan, 0
    padded, plain = (
        torch.autograd.functional.hessian(lambda a, n=n: w2_distance(x[:n], y, a), a[:n])
        for n in (6, 5)
    )
    torch.testing.assert_close(padded, torch.nn.functional.pad(plain, (0, 1, 0, 1)))
