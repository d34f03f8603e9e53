"""The forms that arguments come in, and options that are set on a module."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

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

from ..certificate import cost_matrix
from ..references import by_pot

TIMES = np.array([[1_700_000_000], [1_700_000_010]])


def test_a_narrow_item_of_a_list_does_not_round_its_neighbours():
    narrow = np.zeros((3, 1), "f4")
    assert pairwise_wasserstein([TIMES, TIMES + 30, narrow], p=1)[0, 1] == 30
    assert WassersteinLoss(1, reduction="none")([TIMES, narrow], TIMES + 30)[0] == 30
    rows = [torch.tensor([1_700_000_000]), torch.zeros(1).half()]
    assert WassersteinLoss(1)(rows, np.array([[1_700_000_030], [0.0]])) == 15
    C = torch.tensor([[1, 0], [0, 1]]) + 2**40
    assert linear_sum_assignment([C, torch.empty(2, 0)])[1][0].tolist() == [1, 0]
    assert (
        transport_cost([C - 2**40 + 2049, torch.zeros(1, 1).half().float()], reduction="sum")
        == 2049
    )
    weights = [torch.tensor([2**40, 2**40 + 2**15]), torch.ones(2)]
    values = WassersteinLoss(1, reduction="none")(np.array([[0], [1.0]]), [[0], [1]], weights)
    assert values[0].item() == pytest.approx(2.0**-27, rel=1e-6)


def test_each_listed_weight_vector_keeps_a_gradient_that_its_own_dtype_holds():
    x = torch.tensor([[0.0], [1e3]])
    narrow, wide = (
        torch.tensor([1.0, 0], dtype=t, requires_grad=True) for t in (torch.half, torch.double)
    )
    w2_distance(x, torch.zeros(1), [narrow, None, wide], squared=True, reduction="sum").backward()
    assert narrow.grad.isfinite().all()
    assert wide.grad.tolist() == pytest.approx([0, 1e6], rel=1e-13)


def test_parameters_and_columns_of_clouds_are_ragged_batches(rng):
    clouds, y = [rng.normal(size=(n, 2)) for n in (3, 5)], rng.normal(size=(4, 2))
    expected = sum(by_pot(cost_matrix(x, y)) ** 0.5 for x in clouds) / 2
    parameters = nn.ParameterList(map(torch.from_numpy, clouds))
    weights = nn.ParameterList(torch.ones(len(x)) for x in clouds)
    for batch in (parameters, pd.Series(clouds, index=[7, 3]), np.array(clouds, object)):
        assert w2_distance(batch, y, weights).item() == pytest.approx(expected)
        assert pairwise_wasserstein(batch, [y]).mean().item() == pytest.approx(expected)
        assert [len(j) for j in linear_sum_assignment(batch)[1]] == [2, 2]
    w2_distance(parameters, y, weights).backward()
    assert all(parameter.grad.any() for parameter in (*parameters, *weights))


@pytest.mark.parametrize("sizes", [(2, 3), (2, 2)])
def test_a_nested_tensor_of_vectors_holds_clouds_on_a_line(sizes):
    lines = [torch.full((n,), k + 1.0) for k, n in enumerate(sizes)]
    nested = torch.nested.nested_tensor(lines, layout=torch.jagged)
    assert w2_distance(nested, torch.zeros(1), reduction="none").tolist() == [1, 2]


@pytest.mark.parametrize("wrap", [torch.tensor, np.array])
def test_any_number_may_be_a_0d_tensor_or_array(rng, wrap):
    x, y = rng.normal(size=(2, 9, 2))
    numbers = {"p": 1.5, "mass": 0.5, "period": 2.0, "rtol": 0.0, "max_iter": 99, "seed": 1}
    numbers |= {"time_limit": 60.0, "threads": 1, "table_memory": 0.25, "block_size": 4}
    wrapped = {name: wrap(number) for name, number in numbers.items()}
    assert solve_sample(x, y, **wrapped).value == solve_sample(x, y, **numbers).value
    loss = WassersteinLoss(**wrapped)
    assert loss(x, y, key=wrap(1)) == WassersteinLoss(**numbers)(x, y)
    assert repr(loss) == repr(WassersteinLoss(**numbers))
    assert optimal_pairs(x, y, p=wrap(1))[1].equal(optimal_pairs(x, y, p=1)[1])
    assert pairwise_wasserstein([x, y], p=wrap(1))[0, 1] == WassersteinLoss(1)(x, y)


def test_a_number_that_would_get_no_gradient_is_refused():
    with pytest.raises(ValueError, match="mass gets no gradient"):
        W2Loss(mass=torch.tensor(0.5, requires_grad=True))


@pytest.mark.parametrize(("n", "m"), [(0, 3), (3, 0), (0, 0)])
def test_an_empty_side_has_no_pairs(n, m):
    for x in (torch.ones(n, 3, 2), [[[1, 1]] * 3] * n):
        i, j = optimal_pairs(x, torch.ones(m, 3, 2))
        assert (i.shape, j.shape, j.dtype) == ((0,), (0,), torch.int64)


@pytest.mark.parametrize("mass", [None, 0.6])
@pytest.mark.parametrize("form", ["one", "batch", "list"])
def test_a_loss_starts_from_its_own_plan(rng, form, mass):
    y = torch.randn(9, 2)
    x = {
        "one": torch.randn(7, 2),
        "batch": torch.randn(3, 7, 2),
        "list": [torch.randn(7, 2), y[:4] + 1],
    }[form]
    value, plan = w2_distance(x, y, mass=mass, return_plan=True)
    assert w2_distance(x, y, mass=mass, init=plan).item() == pytest.approx(value.item())
    firsts = []  # Each problem's first step has the optimal cost already.
    each = W2Loss(
        True, "none", mass=mass, init=plan, callback=lambda s: s.iteration or firsts.append(s.cost)
    )(x, y)
    assert firsts == pytest.approx(each.flatten().tolist(), rel=1e-4)
    if form == "one":
        assert solve(cost_matrix(x, y), mass=mass, init=plan).value == pytest.approx(value**2)
        assert round_plan(plan).sum() == pytest.approx(1)
    else:
        with pytest.raises(ValueError, match="plans for 1 problems"):
            w2_distance(x[0], y, init=plan)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("p", 1),
        ("power", True),
        ("squared", True),
        ("mass", 0.5),
        ("reduction", "none"),
        ("period", 1.5),
        ("warm_start", False),
        ("nan_policy", "propagate"),
        ("rtol", 0.25),
    ],
)
@pytest.mark.parametrize("make", [WassersteinLoss, W2Loss])
def test_setting_an_option_takes_effect_and_is_kept(rng, make, name, value):
    x, y, loss = torch.randn(2, 300, 2).double(), torch.randn(290, 2).double(), make()
    loss(x, y)
    assert getattr(loss, name) != value
    setattr(loss, name, value)
    expected = WassersteinLoss(**{name: value})(x, y)
    for same in (loss, copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        assert getattr(same, name) == value
        torch.testing.assert_close(same(x, y), expected, rtol=max(loss.rtol, 1e-12), atol=0)
    assert repr(loss) != repr(make())


@pytest.mark.parametrize(
    ("name", "value"),
    [("mass", 2), ("p", 0), ("reduction", "max"), ("max_iter", -1), ("squared", True)],
)
def test_a_bad_option_is_refused_and_changes_nothing(name, value):
    loss = WassersteinLoss(1, mass=0.5)
    with pytest.raises(ValueError, match=name):
        setattr(loss, name, value)
    assert repr(loss) == "WassersteinLoss(p=1, power=False, mass=0.5)"
    assert loss([0.0, 5], [2.0, 9]) == 1


def test_costs_that_overflow_into_an_infeasible_problem_propagate_nan():
    C = torch.tensor([[[1.0, 2], [3, 1]], [[1, 2], [300, 400]]]).half().requires_grad_()
    costs = transport_cost(C * C, reduction="none", nan_policy="propagate")
    costs.sum().backward()
    assert costs[0] == 1 and costs[1].isnan()
    assert C.grad[0].isfinite().all() and C.grad[1].isnan().any()


def test_channel_first_clouds_get_one_warning_that_names_the_cure(rng):
    x, y = torch.randn(2, 4, 3, 1024)
    loss = W2Loss()
    with pytest.warns(UserWarning, match=r"3 points of 1024 coordinates.*\.mT"):
        value = loss(x, y)
    assert loss(x, y) == value
    assert W2Loss()(x.mT, y.mT) < value
    with pytest.warns(UserWarning, match=r"\.mT"):
        w2_distance(x[0], y[0])
    with pytest.raises(ValueError, match=r"same dimension.*\.mT"):
        loss(x, y[..., :500])


def test_the_limit_on_points_holds_on_a_line_too():
    many = torch.zeros(1, 1).expand(10_000_001, 1)
    for call in (w2_distance, lambda x, y: pairwise_wasserstein(x[None], y[None])):
        with pytest.raises(ValueError, match="10,000,001 points, over the limit"):
            call(many[:5], many)
