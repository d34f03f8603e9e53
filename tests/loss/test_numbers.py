"""Input whose size or precision is awkward."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch

from rbcd_torch import (
    W2Loss,
    WassersteinLoss,
    optimal_pairs,
    solve,
    solve_sample,
    transport_cost,
    w2_distance,
)

from ..certificate import cost_matrix, verify
from ..references import by_highs, by_pot


def close(expected, rel=1e-9):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e-8, 1e12, 1e200])
@pytest.mark.parametrize("shape", [(50, 2), (400, 2), (400, 40)])
def test_scaled_clouds_give_the_scaled_value_and_the_same_gradient(rng, scale, shape):
    x, y = torch.from_numpy(rng.normal(size=(2, *shape)))
    scaled = (x * scale).requires_grad_()
    loss = W2Loss()(scaled, y * scale)
    assert loss.item() == close(scale * by_pot(cost_matrix(x, y)) ** 0.5)
    gradient = torch.func.grad(w2_distance)(x, y)
    torch.testing.assert_close(torch.autograd.grad(loss, scaled)[0], gradient)


@pytest.mark.parametrize("shape", [(300, 2), (400, 40)])
def test_float32_clouds_far_from_the_origin_keep_their_value(rng, shape):
    x, y = torch.from_numpy(rng.normal(size=(2, *shape)) + 1e4).float()
    assert W2Loss(squared=True)(x, y).item() == close(by_pot(cost_matrix(x, y)), 1e-6)


@pytest.mark.parametrize("far", [1e6, 1e12, 1e30])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(
    ("n", "m", "d"), [(60, 60, 2), (400, 400, 2), (400, 400, 40), (300, 410, 2)]
)
def test_an_outlier_does_not_spoil_the_rest_of_the_plan(rng, far, side, n, m, d):
    clouds = [rng.normal(size=(n, d)), rng.normal(size=(m, d))]
    clouds[side][7] = far
    plan, C = solve_sample(*clouds).plan.toarray(), cost_matrix(*clouds)
    plan, C = np.delete(plan, 7, side), np.delete(C, 7, side)
    assert (plan * C).sum() == close(by_pot(C, plan.sum(1), plan.sum(0)))


@pytest.mark.parametrize("huge", [1e30, 1e308, np.inf])
@pytest.mark.parametrize("shape", [(30, 30), (24, 36), (300, 300)])
def test_forbidden_pairs_leave_the_true_optimum(rng, huge, shape):
    C = np.where(rng.random(shape) < 0.6, huge, rng.normal(size=shape))
    assert solve(C).value == close(by_highs(C))
    verify(solve(C), C)


@pytest.mark.parametrize("huge", [1e30, np.inf])
@pytest.mark.parametrize("seed", range(10))
def test_blocks_that_balance_only_to_rounding_use_no_forbidden_pair(huge, seed):
    rng = np.random.default_rng(seed)
    a, b = (
        np.append(0.3 * rng.dirichlet(np.ones(k)), 0.7 * rng.dirichlet(np.ones(k))) for k in (5, 7)
    )
    C = np.full((10, 14), huge)
    C[:5, :7], C[5:, 7:] = rng.random((2, 5, 7))
    expected = by_pot(C[:5, :7], a[:5], b[:7]) + by_pot(C[5:, 7:], a[5:], b[7:])
    assert solve(C, a, b).value == close(expected)


def test_no_finite_plan_is_an_error():
    C = np.array([[1, np.inf, np.inf], [2, np.inf, np.inf], [1, 1, 1]])
    with pytest.raises(ValueError, match="no plan of finite cost"):
        solve(C)
    with pytest.raises(ValueError, match="no plan of finite cost"):
        transport_cost(torch.full((2, 2), torch.inf))


def test_float32_weights_agree_with_float64_ones_to_their_rounding(rng):
    C, a, b = rng.random((500, 40)), rng.dirichlet(np.ones(500)), rng.dirichlet(np.ones(40))
    for pair in ((a.astype("f"), b), (a.astype("f"), b.astype("f"))):
        assert solve(C, *pair).value == close(by_pot(C, a, b), 1e-6)


def test_very_light_points_keep_their_mass_and_their_cost(rng):
    a = 10.0 ** -np.arange(31)
    a /= a.sum()
    C = rng.random((31, 9))
    solution = solve(C, a)
    np.testing.assert_allclose(solution.plan.sum(axis=1), a, rtol=1e-12)
    assert solution.value == close(by_pot(C, a))
    assert solve_sample([0, 1e15], [0], [1, 1e-30]).value == close(1)


@pytest.mark.parametrize("far", [1e3, 1e30])
def test_padding_changes_nothing_and_gets_no_gradient(rng, far):
    x, y = torch.randn(2, 20, 2), torch.randn(2, 25, 2)
    a, b = torch.ones(2, 20), torch.ones(2, 25)
    x[1, 12:], a[1, 12:], y[1, 9:], b[1, 9:] = far, 0, -far, 0
    for tensor in (x, y, a):
        tensor.requires_grad_()
    losses = W2Loss(reduction="none")(x, y, a, b)
    assert losses[1].item() == close(
        by_pot(cost_matrix(x[1, :12].detach(), y[1, :9].detach())) ** 0.5, 1e-6
    )
    losses.sum().backward()
    assert not x.grad[1, 12:].any()
    assert not y.grad[1, 9:].any()
    assert all(tensor.grad.isfinite().all() for tensor in (x, y, a))


@pytest.mark.parametrize("p", [8, 30, 100])
def test_high_powers_match_the_closed_form(rng, p):
    x, y = 1e4 * rng.normal(size=(2, 80))
    moves = np.abs(np.sort(x) - np.sort(y))
    expected = moves.max() * np.mean((moves / moves.max()) ** p) ** (1 / p)
    x, y = (torch.from_numpy(np.outer(line, [0.6, 0.8])) for line in (x, y))
    assert WassersteinLoss(p)(x, y).item() == close(expected)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_non_finite_points_raise_or_propagate_and_the_next_call_is_right(rng, bad):
    x, y = torch.randn(2, 30, 2, dtype=torch.float64)
    broken = x.clone()
    broken[3, 1] = bad
    broken.requires_grad_()
    strict, lenient = W2Loss(), W2Loss(nan_policy="propagate")
    for loss in (strict, lenient):
        loss(x, y)
    with pytest.raises(ValueError, match=r"x must be finite.*\[3, 1\]"):
        strict(broken, y)
    value = lenient(broken, y)
    value.backward()
    assert value.isnan()
    assert broken.grad.isnan().all()
    for loss in (strict, lenient):
        assert loss(x, y).item() == close(by_pot(cost_matrix(x, y)) ** 0.5)
    batch = w2_distance(torch.stack([x, broken]), y, reduction="none", nan_policy="propagate")
    assert batch.isnan().tolist() == [False, True]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.int64])
def test_every_dtype_is_solved_in_full_precision(rng, dtype):
    x, y = (5 * torch.randn(2, 40, 3)).to(dtype)
    loss = W2Loss()(x.requires_grad_(dtype.is_floating_point), y)
    exact = by_pot(cost_matrix(x.detach().double(), y.double())) ** 0.5
    assert loss.dtype == (dtype if dtype.is_floating_point else torch.float32)
    assert loss.item() == close(exact, torch.finfo(loss.dtype).eps)
    if dtype.is_floating_point:
        assert torch.autograd.grad(loss, x)[0].dtype == dtype


def test_autocast_gives_a_float32_loss(rng):
    layer, y = torch.nn.Linear(2, 2), torch.randn(30, 2).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        x = layer(torch.randn(30, 2))
        loss = W2Loss(squared=True)(x, y)
    loss.backward()
    assert loss.item() == close(by_pot(cost_matrix(x.detach().double(), y.double())), 1e-6)
    assert layer.weight.grad.abs().sum() > 0


def test_strided_and_read_only_input_is_read_and_left_alone(rng):
    x, y = rng.normal(size=(3, 80)).T[::2], rng.normal(size=(40, 3))
    y.flags.writeable = False
    expected = by_pot(cost_matrix(x, y))
    assert solve_sample(x, y).value == close(expected)
    assert W2Loss(squared=True)(torch.from_numpy(x), y).item() == close(expected)


def test_half_precision_padding_keeps_the_weights_gradient_finite(rng):
    x, logits = torch.randn(6, 2).half(), torch.zeros(6).half().requires_grad_()
    x[5] = 1e3
    a = logits.masked_fill(torch.arange(6) == 5, -torch.inf).softmax(0)
    W2Loss(squared=True)(x, torch.randn(4, 2).half(), a).backward()
    assert logits.grad.isfinite().all()
    assert logits.grad.any()


def test_a_loss_too_large_for_its_dtype_warns():
    with pytest.warns(RuntimeWarning, match="overflows torch.float16"):
        W2Loss(squared=True)(torch.tensor([300.0]).half(), torch.zeros(1).half())


def test_rtol_does_not_stop_on_a_forbidden_pair():
    found = solve([[1, np.inf], [1, 1]], [0.01, 0.99], [0.5, 0.5], pricing=False, rtol=0.1)
    assert found.value == close(1)


def test_highs_subproblems_keep_a_very_light_row():
    a = np.array([2 / 3, 1e-30, 1 / 3])
    found = solve(1 - np.eye(3), a, [0.1, 0.6, 0.3], pricing=False, backend="highs")
    np.testing.assert_allclose(found.plan.sum(axis=1), a, rtol=1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1, 1e4), (1e-12, 0), (1e-36, 0), (1e36, 0)])
@pytest.mark.parametrize(("n", "p"), [(20, 2), (130, 2), (20, 1)])
def test_float32_images_are_matched_in_float64(rng, scale, shift, n, p):
    x, y = (scale * rng.normal(size=(2, n, 301)) + shift).astype(np.float32)
    for target in (y, y[np.arange(n) % 3], np.nextafter(x[::-1], np.inf)):
        verify(solve_sample(x, target, p=p), cost_matrix(x, target, p))


def test_python_floats_keep_64_bits_in_every_argument():
    early, late = [1.7e9 + 1, 1.7e9 + 5], [1.7e9 + 11, 1.7e9 + 15]
    assert WassersteinLoss(p=1)(early, late).item() == 10
    assert transport_cost([early, late[::-1]]).item() == 1.7e9 + 6
    assert optimal_pairs(early, late[::-1])[1].tolist() == [1, 0]
    assert WassersteinLoss(p=1)([0.0, 1], [0], [1, 1e-60]).item() == close(1e-60)
    beside_a_tensor = WassersteinLoss(p=1)(torch.tensor([1.7e9]), late)
    assert (beside_a_tensor.item(), beside_a_tensor.dtype) == (13, torch.float32)


@pytest.mark.parametrize(
    "read",
    [
        pd.DataFrame,
        lambda rows: pd.DataFrame(rows).astype({0: "Float64", 1: bool}),
        lambda rows: np.array(rows, ">f4"),
        lambda rows: np.array(rows, np.longdouble),
        lambda rows: np.array(rows, np.uint64),
        lambda rows: np.array(rows[::-1])[::-1],
        lambda rows: memoryview(np.array(rows)),
        lambda rows: [[Fraction(value) for value in row] for row in rows],
    ],
)
def test_the_losses_read_what_numpy_reads(read):
    x, y = read([[0, 0], [1, 0], [2, 0]]), read([[1, 1], [2, 1], [3, 1]])
    a = pd.Series([1 / 3] * 3, index=[7, 8, 9])
    assert w2_distance(x, y, a).item() == close(2**0.5, 1e-6)
    assert solve_sample(x, y, a).value == close(2)
    assert transport_cost(y).item() == close(7 / 6, 1e-6)


def test_a_light_point_ships_its_own_weight():
    x, y, a, b = [[0, 0], [1e10, 0]], [[0, 0], [1, 0], [1, 1]], [1, 3e-18], [1, 1e-30, 1e-30]
    found = solve_sample(x, y, a, b)
    assert found.value == found.history[-1].cost == close(300)
    verify(found, cost_matrix(x, y), a, b)


@pytest.mark.parametrize("unit", [1e-17, 1e-25, 1e-200])
def test_light_points_are_weighed_against_each_other(rng, unit):
    """The heavy points stay put, so the value is that of the light ones alone."""
    x, y = 50 + rng.normal(size=(2, 13, 2))
    a, b = rng.dirichlet(np.ones(12), 2)
    x[0] = y[0] = 0
    C, heavy_a, heavy_b = cost_matrix(x, y), np.append(1, unit * a), np.append(1, unit * b)
    found = solve_sample(x, y, heavy_a, heavy_b)
    assert found.value == close(unit * by_pot(C[1:, 1:], a, b))
    verify(found, C, heavy_a, heavy_b)


@pytest.mark.parametrize("junk", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("period", [None, 100])
def test_padding_may_hold_anything(junk, period):
    x, y, b = (torch.tensor(row).requires_grad_() for row in ([0.0, 1], [2, 3, junk], [1.0, 1, 0]))
    loss = w2_distance(x, y, None, b, period=period)
    assert loss.item() == 2
    assert solve_sample([0, 1], [2, 3, junk], None, [0.5, 0.5, 0], period=period).value == 4
    loss.backward()
    assert y.grad.tolist() == [0.5, 0.5, 0]
    assert b.grad.isfinite().all()
    assert b.grad[2] == 0
    C = torch.tensor([[1, 5, junk], [4, 2, 0], [junk, 0, junk]], requires_grad=True)
    transport_cost(C, b, b).backward()
    assert C.grad.tolist() == [[0.5, 0, 0], [0, 0.5, 0], [0, 0, 0]]
    assert b.grad.isfinite().all()
    with pytest.raises(ValueError, match=r"y must be finite.*\[2, 0\]"):
        w2_distance(x, y, None, [0, 1, 1])


@pytest.mark.parametrize(("n", "m", "p"), [(30, 20, 1), (600, 600, 2), (600, 500, 2)])
def test_an_infinite_period_leaves_its_axis_flat(rng, n, m, p):
    x, y, period = 9 * rng.normal(size=(n, 2)), 9 * rng.random((m, 2)), (np.inf, 2 * np.pi)
    verify(solve_sample(x, y, p=p, period=period), cost_matrix(x, y, p, (1e3, 2 * np.pi)))
    x, y = torch.from_numpy(x), torch.from_numpy(y)
    cylinder, torus = (
        torch.func.grad(WassersteinLoss(p, period=lengths))(x, y)
        for lengths in (period, (1e3, 2 * np.pi))
    )
    torch.testing.assert_close(cylinder, torus)
    assert w2_distance(x, y, period=np.inf) == w2_distance(x, y)


def test_the_overflow_warning_sees_past_nan_and_judges_the_reduced_value():
    x, y = torch.tensor([torch.nan, 300, 200, 200]).half().view(4, 1, 1), torch.zeros(1).half()
    with pytest.warns(RuntimeWarning, match="overflows"):
        w2_distance(x, y, squared=True, reduction="none", nan_policy="propagate")
    with pytest.warns(RuntimeWarning, match="overflows"):
        w2_distance(x[2:], y, squared=True, reduction="sum")
