import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.autograd import gradcheck, gradgradcheck

from rbcd_torch import W2Loss, WassersteinLoss, optimal_pairs, transport_cost, w2_distance

from ..certificate import cost_matrix
from ..references import by_pot


def leaves(*shapes):
    return [(torch.rand(shape, dtype=torch.float64) + 0.1).requires_grad_() for shape in shapes]


LOSSES = {
    "W2": W2Loss,
    "W2 squared": lambda: W2Loss(squared=True, reduction="none"),
    "torus": lambda: W2Loss(period=[0.5, 0.7]),
    "W1": lambda: WassersteinLoss(1),
    "W3": lambda: WassersteinLoss(3, reduction="sum"),
    "W1.5 to the power": lambda: WassersteinLoss(1.5, power=True),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(
    "shapes",
    [
        [(5, 2), (5, 2)],
        [(4, 2), (6, 2), 4, 6],
        [(2, 5, 2), (3, 2), (2, 5), 3],
        [(1, 3, 2), (2, 4, 2), 3],
    ],
)
def test_first_and_second_derivatives_match_finite_differences(rng, name, shapes):
    assert gradcheck(LOSSES[name](), leaves(*shapes))
    assert gradgradcheck(LOSSES[name](), leaves(*shapes))


@pytest.mark.parametrize("shapes", [[(4, 5), 4, 5], [(2, 4, 3), (2, 4), 3], [(4, 3), (2, 4)]])
def test_a_cost_tensor_and_its_weights_have_two_derivatives(rng, shapes):
    assert gradcheck(transport_cost, leaves(*shapes))
    assert gradgradcheck(transport_cost, leaves(*shapes))


def test_the_gradient_in_the_costs_is_the_plan(rng):
    (C,) = leaves((6, 9))
    cost, plan = transport_cost(C, return_plan=True)
    assert cost.item() == pytest.approx(by_pot(C.detach().numpy()), rel=1e-12)
    torch.testing.assert_close(torch.autograd.grad(cost, C)[0], plan.to_dense())


def test_a_shift_has_its_length_as_distance(rng):
    x = torch.randn(50, 3, dtype=torch.float64)
    assert W2Loss()(x, x + torch.tensor([3, 0, 4])).item() == pytest.approx(5)
    assert W2Loss(squared=True)(x[:, 0], x[:, 0] + 3).item() == pytest.approx(9)


@pytest.mark.parametrize("p", [1, 1.5, 2, 3])
def test_at_distance_zero_every_gradient_is_zero(rng, p):
    x, a = leaves((20, 2), 20)
    loss = WassersteinLoss(p)(x, x.detach().flip(0), a, a.detach().flip(0))
    assert loss.item() == 0
    assert not any(gradient.any() for gradient in torch.autograd.grad(loss, (x, a)))


def test_on_a_torus_the_gradient_crosses_the_seam():
    x = torch.tensor([0.1], requires_grad=True)
    loss = W2Loss(period=1.0)(x, torch.tensor([7.9]))
    loss.backward()
    assert loss.item() == pytest.approx(0.2, abs=1e-6)
    assert x.grad.item() == pytest.approx(1)


def test_a_batch_gives_each_problems_value_and_plan(rng):
    x, y, a = torch.randn(3, 300, 2), torch.randn(200, 2), torch.rand(3, 300)
    losses, plans = W2Loss(squared=True, reduction="none")(x, y, a, return_plan=True)
    assert (plans.layout, plans.shape, plans.dtype) == (torch.sparse_coo, (3, 300, 200), x.dtype)
    for cloud, weights, loss, plan in zip(x, a.double(), losses, plans.to_dense(), strict=True):
        C, weights = cost_matrix(cloud, y), (weights / weights.sum()).numpy()
        assert loss.item() == pytest.approx(by_pot(C, weights), rel=1e-6)
        assert (plan.numpy() * C).sum() == pytest.approx(loss.item(), rel=1e-6)
        np.testing.assert_allclose(plan.sum(1), weights, rtol=1e-5)
    assert w2_distance(x, y, a).item() == pytest.approx(losses.sqrt().mean().item())
    assert w2_distance(x, y, a, squared=True, reduction="sum").item() == pytest.approx(
        losses.sum().item()
    )


def test_a_loss_that_is_stopped_early_warns(rng):
    with pytest.warns(RuntimeWarning, match="stopped early.*max_iter"):
        W2Loss(init="product", max_iter=0)(torch.randn(90, 2), torch.randn(70, 2))


@pytest.mark.parametrize("shape", [(30,), (30, 3, 4, 4), (300, 2)])
def test_optimal_pairs_match_scipy(rng, shape):
    x, y = torch.randn(2, *shape)
    i, j = optimal_pairs(x, y)
    assert i.tolist() == list(range(len(x)))
    assert j.tolist() == linear_sum_assignment(cost_matrix(x, y))[1].tolist()


def test_pairs_of_repeated_points_are_still_a_permutation(rng):
    _, j = optimal_pairs(torch.randint(3, (400, 2)), torch.randint(4, (400, 2)))
    assert sorted(j.tolist()) == list(range(400))


ONES = torch.ones(3, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: W2Loss()(torch.ones(2, 3, 4, 4), ONES), r"image.*flatten\(1\).*batch axes"),
        (lambda: W2Loss()(torch.eye(2).to_sparse(), ONES), "x must be a dense array"),
        (lambda: W2Loss()(np.ma.masked_equal([1, 2], 2), [1]), "no masked entries"),
        (lambda: W2Loss()(ONES, torch.ones(3, 4)), "x has 2 and y has 4"),
        (lambda: W2Loss()(ONES, ONES[:0]), "y is empty"),
        (lambda: W2Loss()(ONES, ONES, torch.ones(4)), r"a must have shape \(3,\)"),
        (lambda: W2Loss()(ONES, ONES, None, -torch.ones(3)), "b has a negative weight"),
        (lambda: W2Loss()(ONES, ONES, torch.eye(3) * torch.arange(3)), "a sums to zero.*problem 0"),
        (lambda: W2Loss()(torch.ones(2, 3, 2), torch.ones(4, 3, 2)), "x has 2, y has 4"),
        (lambda: W2Loss()(ONES * 1j, ONES), "x must be a dense tensor that holds real"),
        (lambda: W2Loss()(ONES, "points"), "y must hold real numbers"),
        (lambda: W2Loss(reduction="max"), "reduction must be one of"),
        (lambda: W2Loss(period=-1), "period must be"),
        (lambda: WassersteinLoss(0.5), "p must be"),
        (lambda: transport_cost(torch.ones(3)), "C must have shape"),
        (lambda: optimal_pairs(ONES, ONES[:, :1]), "same shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_repr_shows_what_is_not_default():
    assert repr(W2Loss(period=2, seed=3)) == "W2Loss(squared=False, period=2.0, seed=3)"


def test_the_loss_can_be_scaled_in_place():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    loss = W2Loss()(x, x.detach() + 3)
    loss *= 2
    assert torch.autograd.grad(loss, x)[0].item() == -2
