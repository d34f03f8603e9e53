"""With `skip_empty`, a batch gives what its items with mass give alone."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from rbcd_torch import (
    GridWassersteinLoss,
    TransportLoss,
    W2Loss,
    WassersteinLoss,
    transport_cost,
    w2_distance,
)

FULL = [0, 3]


def leaves(*shapes):
    return [torch.rand(shape, dtype=torch.float64).requires_grad_() for shape in shapes]


def masked(a, b):
    """Take the mass from item 1 of one side, and from item 2 of the other."""
    mask = 1 - torch.eye(4).view(4, 4, *[1] * (a.ndim - 1))
    return a * mask[1], b * mask[2]


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize(
    ("make", "shapes"),
    [
        (W2Loss, [(4, 6, 2), (4, 5, 2), (4, 6), (4, 5)]),
        (lambda **k: WassersteinLoss(1, mass=0.5, **k), [(4, 6, 1), (4, 5, 1), (4, 6), (4, 5)]),
        (lambda **k: W2Loss(metric=torch.cdist, **k), [(4, 6, 2), (4, 5, 2), (4, 6), (4, 5)]),
        (TransportLoss, [(4, 6, 5), (4, 6), (4, 5)]),
        (lambda **k: GridWassersteinLoss(2, **k), [(4, 3, 5), (4, 3, 5)]),
        (lambda **k: GridWassersteinLoss(1, **k), [(4, 9), (4, 9)]),
    ],
)
def test_items_without_weight_are_left_out(make, shapes, reduction):
    given = leaves(*shapes)
    arguments = *given[:-2], *masked(*given[-2:])
    found = make(reduction=reduction, skip_empty=True)(*arguments)
    expected = make(reduction=reduction)(*(leaf[FULL] for leaf in given))
    if reduction == "none":
        expected = expected.new_zeros(4).index_copy(0, torch.tensor(FULL), expected)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(value.square().sum(), given) for value in (found, expected)))
    with pytest.raises(ValueError, match="(problem 1 |a.1. has no).*skip_empty=True"):
        make()(*arguments)


@pytest.mark.parametrize("debias", [False, True])
def test_clouds_without_points_are_left_out(debias):
    xs = leaves((6, 2), (0, 2), (4, 2), (8, 2))
    ys = leaves((6, 2), (4, 2), (0, 2), (8, 2))
    found = w2_distance(xs, ys, skip_empty=True, debias=debias)
    assert_close(found, w2_distance(xs[::3], ys[::3], debias=debias))
    found.backward()
    assert not xs[2].grad.any()
    with pytest.raises(ValueError, match="skip_empty=True"):
        w2_distance(xs, ys, debias=debias)


@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_a_batch_of_only_empty_items_gives_zero_with_a_graph(reduction):
    x = torch.full((2, 3, 2), torch.nan, requires_grad=True)
    loss = W2Loss(skip_empty=True, reduction=reduction)(x, torch.rand(4, 2), torch.zeros(2, 3))
    assert loss.shape == ((2,) if reduction == "none" else ())
    loss.sum().backward()
    assert not loss.any()
    assert not x.grad.any()
    assert transport_cost(torch.empty(0, 3), skip_empty=True) == 0


def test_plans_and_warm_starts_keep_their_places():
    x, y, a, b = leaves((4, 300, 2), (4, 280, 2), (4, 300), (4, 280))
    loss = W2Loss(skip_empty=True)
    plans = loss(x, y, *masked(a, b), return_plan=True)[1].to_dense()
    assert_close(plans[FULL], w2_distance(x, y, a, b, return_plan=True)[1].to_dense()[FULL])
    assert not plans[1:3].any()
    assert_close(loss(x, y, a, b), w2_distance(x, y, a, b))
    assert (loss.warm_stats().problems, loss.warm_stats().warm) == (6, 2)


def test_bad_input_is_not_taken_for_empty():
    x, y = leaves((2, 2, 2), (3, 2))
    for bad, cause in (([1.0, -1.0], "negative"), ([0.0, np.nan], "NaN")):
        with pytest.raises(ValueError, match=f"{cause}.*problem 1 of the batch"):
            w2_distance(x, y, torch.tensor([[0.0, 0.0], bad]), skip_empty=True)
    for name in ("unmatched", "unbalanced"):
        with pytest.raises(ValueError, match=f"skip_empty.*{name}"):
            W2Loss(skip_empty=True, **{name: 1.0})


def test_another_p_points_to_the_loss_that_takes_it():
    for call in (lambda: W2Loss(p=1), lambda: w2_distance([0.0], [1.0], p=1)):
        with pytest.raises(TypeError, match="WassersteinLoss"):
            call()
