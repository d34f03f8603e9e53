"""The debiased loss is its formula, with SciPy's assignments for the four terms."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import load_digits

from rbcd_torch import W2Loss, WassersteinLoss, w2_distance
from rbcd_torch.loss.debias import _shuffled_halves

from ..conftest import ROOT


def by_formula(x, y, plain):
    x1, x2 = x[_shuffled_halves(len(x), side=0)]
    y1, y2 = y[_shuffled_halves(len(y), side=1)]
    harmonic_mean = 2 / (1 / plain(x1, x2) + 1 / plain(y1, y2))
    return (plain(x1, y1) + plain(x2, y2)) / 2 - harmonic_mean


def w2_by_scipy(x, y):
    costs = (x[:, None] - y).square().sum(-1)
    return costs[linear_sum_assignment(costs.detach())].mean().sqrt()


def clouds(*shape):
    return [torch.randn(shape, dtype=torch.float64, requires_grad=True) for _ in range(2)]


@pytest.mark.parametrize(("n", "d"), [(2, 3), (3, 2), (9, 1), (41, 5), (600, 2), (601, 20)])
@pytest.mark.parametrize("loss", [W2Loss(debias=True), lambda *xy: w2_distance(*xy, debias=True)])
def test_the_value_and_gradients_are_the_formulas(rng, loss, n, d):
    x, y = clouds(n, d)
    found = loss(x, y)
    expected = by_formula(x, y, w2_by_scipy)
    torch.testing.assert_close(found, expected)
    gradients = torch.autograd.grad(found, (x, y))
    torch.testing.assert_close(gradients, torch.autograd.grad(expected, (x, y)))
    assert [int(gradient.any(1).sum()) for gradient in gradients] == [n - n % 2] * 2


def test_second_derivatives_agree_with_differences(rng):
    assert torch.autograd.gradgradcheck(W2Loss(debias=True), clouds(2, 5, 2))


@pytest.mark.parametrize("reduction", ["none", "mean", "sum"])
@pytest.mark.parametrize("kind", ["batch", "shared x", "shared y", "list", "odd and even", "one"])
def test_each_problem_of_a_batch_is_halved_alone(rng, kind, reduction):
    sizes = {"list": (8, 3, 21), "odd and even": (8, 9), "one": (8,)}.get(kind, (8, 8, 8))
    xs, ys = zip(*(clouds(n, 2) for n in sizes), strict=True)
    xs = xs[:1] * 3 if kind == "shared x" else xs
    ys = ys[:1] * 3 if kind == "shared y" else ys
    given = {"shared x": (xs[0], ys), "shared y": (xs, ys[0][None])}
    found = W2Loss(debias=True, reduction=reduction)(*given.get(kind, (xs, ys)))
    each = torch.stack([by_formula(*pair, w2_by_scipy) for pair in zip(xs, ys, strict=True)])
    expected = each if reduction == "none" else getattr(each, reduction)()
    torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(value.sum(), [*xs, *ys]) for value in (found, expected)]
    torch.testing.assert_close(*gradients)


def test_a_learned_metric_gets_its_gradient(rng):
    x, y = torch.randn(2, 20, 3)
    layer = torch.nn.Linear(3, 2, bias=False)
    found = W2Loss(debias=True, metric=lambda x, y: torch.cdist(layer(x), layer(y)))(x, y)
    expected = by_formula(layer(x), layer(y), w2_by_scipy)
    gradients = [torch.autograd.grad(value, layer.weight) for value in (found, expected)]
    torch.testing.assert_close(*gradients)


def test_it_ranks_the_true_law_above_a_shrunken_one_as_the_plain_loss_does_not(rng):
    x, y = torch.randn(2, 200, 64, 8)
    assert W2Loss()(0.6 * x, y) < W2Loss()(x, y)
    loss = W2Loss(debias=True)
    assert abs(loss(x, y)) < 0.02 < 0.1 < loss(0.6 * x, y)


@pytest.mark.parametrize("squared", [False, True])
def test_it_rises_without_bound_as_the_halves_part(rng, squared):
    x, y = torch.randn(2, 64, 8)
    first_half = _shuffled_halves(64, side=0)[0]
    sides = -torch.ones(64, 1).index_fill(0, torch.from_numpy(first_half), -1)
    values = [W2Loss(squared, debias=True)(x + far * sides, y) for far in (0, 10, 100, 1000)]
    assert values == sorted(values) and values[-1] > 2000


@pytest.mark.parametrize("squared", [False, True])
def test_free_points_learn_the_variance_of_the_digits(rng, squared):
    digits = torch.tensor(load_digits().data).float() / 16
    points = torch.nn.Parameter(torch.rand(128, 64))
    optimiser = torch.optim.Adam([points], 0.01)
    loss = W2Loss(squared, debias=True)
    for _ in range(600):
        optimiser.zero_grad()
        loss(points, digits[torch.randint(len(digits), (128,))]).backward()
        optimiser.step()
    assert 0.75 < points.var(0).sum() / digits.var(0).sum() < 1.25


def test_collapsed_clouds_have_the_plain_loss_and_its_gradient():
    x = torch.zeros(4, 1, requires_grad=True)
    (value := W2Loss(debias=True)(x, torch.full((4, 1), 3.0))).backward()
    assert value == 3 and x.grad.flatten().tolist() == [-0.25] * 4


def test_data_that_is_sorted_by_class_is_shuffled(rng):
    x, y = torch.randn(2, 400, 2) + 10 * (torch.arange(400) >= 200)[:, None]
    assert abs(WassersteinLoss(p=1, debias=True)(x, y)) < 2  # Unshuffled halves give -14.


def test_the_shuffle_neither_reads_nor_changes_torchs_global_state(rng):
    x, y = clouds(30, 2)
    expected = by_formula(x, y, w2_by_scipy)
    _shuffled_halves.cache_clear()
    torch.manual_seed(1)
    before = torch.get_rng_state()
    with torch.device("meta"):
        found = W2Loss(debias=True)(x, y)
    assert torch.equal(torch.get_rng_state(), before)
    torch.testing.assert_close(found, expected)


def test_training_goes_on_after_inference_at_the_same_size(rng):
    x, y = clouds(17, 2)
    loss = W2Loss(debias=True)
    with torch.inference_mode():
        value = loss(x, y)
    loss(x, y).backward()
    torch.testing.assert_close(x.grad, torch.autograd.grad(by_formula(x, y, w2_by_scipy), x)[0])
    assert value == loss(x, y)


def test_half_precision_is_rounded_once(rng):
    x, y = torch.randn(2, 64, 100).bfloat16()
    expected = by_formula(x.double(), y.double(), w2_by_scipy)
    assert W2Loss(debias=True)(x, y) == expected.bfloat16()


def test_kept_batches_start_warm_under_their_keys(rng):
    loss = W2Loss(debias=True)
    batches = [clouds(800, 2) for _ in range(2)]
    for step in range(2):
        for key, (x, y) in enumerate(batches):
            moved = x + 1e-3 * step * x.flip(0)
            found = loss(moved, y, key=key)
            torch.testing.assert_close(found, by_formula(moved, y, w2_by_scipy))
    assert loss.warm_stats()[:2] == (16, 8)


@pytest.mark.parametrize("bad", range(5))
def test_any_point_that_is_not_finite_is_named_or_propagates(rng, bad):
    x, y = torch.randn(2, 2, 5, 2)
    y[1, bad, 0] = torch.inf
    with pytest.raises(ValueError, match=rf"y must be finite.*\[1, {bad}, 0\]"):
        W2Loss(debias=True)(x, y)
    x.requires_grad_()
    values = W2Loss(debias=True, nan_policy="propagate", reduction="none")(x, y)
    values.sum().backward()
    assert values.isnan().tolist() == x.grad.isnan().flatten(1).any(1).tolist() == [False, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": torch.ones(5, 2)}, "equally large clouds, but x has 4 points and y has 5"),
        ({"x": [torch.ones(4, 2), torch.ones(6, 2)]}, r"y has 4 \(problem 1 of the batch"),
        ({"x": torch.ones(1, 2), "y": torch.ones(1, 2)}, "at least 2 points.*drop_last"),
        ({"x": torch.ones(0, 2)}, "x is empty"),
        ({"y": torch.ones(4, 3)}, "same dimension"),
        ({"a": torch.ones(4)}, "debias=True does not go with the weights"),
        ({"b": torch.ones(4)}, "debias=True does not go with the weights"),
        ({"unmatched": 1.0}, "debias=True does not go with mass, unmatched"),
        ({"unbalanced": 1.0}, "debias=True does not go with mass, unmatched or unbalanced"),
        ({"return_plan": True}, "debias=True does not go with return_plan"),
    ],
)
def test_a_bad_call_is_refused_by_name(arguments, message):
    arguments = {"x": torch.ones(4, 2), "y": torch.ones(4, 2)} | arguments
    with pytest.raises(ValueError, match=message):
        W2Loss(debias=True)(**arguments)
    with pytest.raises(ValueError, match=message):
        w2_distance(**arguments, debias=True)


@pytest.mark.parametrize(
    ("name", "value"), [("mass", 0.5), ("unmatched", 1), ("unbalanced", 1), ("init", np.eye(2))]
)
def test_an_option_is_refused_in_either_order(name, value):
    with pytest.raises(ValueError, match=f"debias.*{name}"):
        W2Loss(debias=True, **{name: value})
    with pytest.raises(ValueError, match=f"debias.*{name}"):
        setattr(W2Loss(debias=True), name, value)
    loss = W2Loss(**{name: value})
    with pytest.raises(ValueError, match=f"debias.*{name}"):
        loss.debias = True
    assert loss.debias is False


def test_it_is_an_attribute_that_copies_keep_and_old_pickles_lack(rng):
    x, y = clouds(10, 2)
    loss = W2Loss()
    loss.debias = True
    for copied in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        assert repr(copied) == "W2Loss(squared=False, debias=True)"
        torch.testing.assert_close(copied(x, y), by_formula(x, y, w2_by_scipy))
    with pytest.raises(ValueError, match="debias must be True or False"):
        loss.debias = "no"
    for name in ("w2_loss", "2e07437/w2_loss", "ccae1e9/w2_loss", "loss_of_format_3"):
        old = pickle.loads((ROOT / "tests" / "released" / f"{name}.pickle").read_bytes())
        assert old.debias is False
        assert old.warm_stats() == (0, 0, 0)
