"""`mass=`, in the solver and in the losses."""

import pickle
import tracemalloc

import numpy as np
import ot
import pytest
import torch
from scipy.optimize import linprog

from rbcd_torch import W2Loss, WassersteinLoss, solve, solve_sample, transport_cost, w2_distance

from ..certificate import cost_matrix, verify_partial
from ..references import transport_constraints, uniform


def by_highs(C, a, b, mass):
    A, everything = transport_constraints(*C.shape), np.ones((1, C.size))
    return linprog(C.ravel(), A, np.append(a, b), everything, [mass]).fun


@pytest.mark.parametrize("seed", range(30))
def test_values_match_pot_and_highs(seed):
    rng = np.random.default_rng(seed)
    (n, m), d, p = rng.integers(1, 30, 2), rng.integers(1, 4), rng.choice([1, 2, 3])
    x, y, a, b = rng.normal(size=(n, d)), rng.normal(size=(m, d)), rng.random(n), 2 * rng.random(m)
    C, mass = cost_matrix(x, y, p), min(a.sum(), b.sum()) * rng.choice([0.01, 0.5, 0.9, 1])
    for found in (solve(C, a, b, mass=mass), solve_sample(x, y, a, b, p, mass=mass)):
        verify_partial(found, C, a, b, mass)
        assert found.value == pytest.approx(by_highs(C, a, b, mass))
        assert found.value == pytest.approx(
            ot.partial.partial_wasserstein2(a, b, C, mass * (1 - 1e-14))
        )
        assert found.history[-1].cost == found.value
    assert solve(C - 5, a, b, mass=mass).value == pytest.approx(found.value - 5 * mass)


@pytest.mark.parametrize(
    ("d", "p", "period"), [(1, 2, None), (2, 2, None), (2, 1, 3.0), (30, 2, None)]
)
def test_large_clouds_are_certified_cold_and_warm(rng, d, p, period):
    x, y, found = rng.normal(size=(700, d)), rng.random((601, d)), "auto"
    for start in ("", "start: warm"):
        x = x + 1e-5 * rng.normal(size=x.shape)
        found = solve_sample(x, y, p=p, period=period, mass=0.8, init=found)
        verify_partial(found, cost_matrix(x, y, p, period), None, None, 0.8)
        assert found.route.startswith(start)
    again = solve_sample(x, y, p=p, period=period, mass=0.8, init=pickle.loads(pickle.dumps(found)))
    assert again.value == pytest.approx(found.value, rel=1e-12)


def test_the_certificate_check_catches_false_duals(rng):
    C = rng.random((6, 5))
    found = solve(C, mass=0.5)
    found.u[found.u.argmin()] -= 0.01
    with pytest.raises(AssertionError, match="gap"):
        verify_partial(found, C, None, None, 0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"time_limit": 0},
        {"init": "product", "max_iter": 0},
        {"init": np.full((40, 30), 0.6 / 1200)},
        {"pricing": False, "block_size": 8, "max_iter": 20},
        {"backend": "highs", "init": "product"},
    ],
)
def test_every_option_leaves_a_feasible_plan_and_a_true_gap(rng, options):
    C = rng.random((40, 30))
    verify_partial(solve(C, mass=0.6, **options), C, None, None, 0.6, optimal=False)


def test_a_tiny_mass_takes_the_cheapest_pair_and_inf_forbids(rng):
    C = 1 + rng.random((9, 8))
    assert solve(C, mass=1e-200).value == pytest.approx(1e-200 * C.min(), rel=1e-12, abs=0)
    assert transport_cost(C, mass=1e-20).item() == pytest.approx(1e-20 * C.min(), rel=1e-12, abs=0)
    C[:, 4:] = np.inf
    assert solve(C, mass=0.5).value == pytest.approx(
        by_highs(C[:, :4], uniform(9), uniform(8)[:4], 0.5)
    )
    with pytest.raises(ValueError, match="no plan of finite cost"):
        solve(C, mass=0.6)


def test_the_full_mass_gives_the_balanced_result(rng):
    x, y = rng.normal(size=(2, 300, 2))
    assert solve_sample(x, y, mass=1).value == solve_sample(x, y).value
    assert w2_distance(x, y, mass=1) == w2_distance(x, y)


def test_points_need_no_matrix(rng):
    x, y = rng.random((2, 12_000, 2))
    solve_sample(x[:600], y[:600], mass=0.8)
    tracemalloc.start()
    assert solve_sample(x, y + 0.1, mass=0.8).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000**2 / 3


@pytest.mark.parametrize("limit", [{}, {"max_iter": 10**9}], ids=["kernel", "general"])
def test_gradients_pass_gradcheck_twice(rng, limit):
    shapes = (2, 6, 2), (5, 2), (2, 6), (5,), (6, 5)
    x, y, a, b, C = (torch.tensor(rng.random(shape), requires_grad=True) for shape in shapes)
    for loss, given in (
        (WassersteinLoss(1.5, mass=0.7, **limit), (x, y, a, b)),
        (lambda *t: transport_cost(*t, mass=0.45, **limit), (C, a, b)),
    ):
        assert torch.autograd.gradcheck(loss, given)
        assert torch.autograd.gradgradcheck(loss, given)


@pytest.mark.parametrize("n", [10, 400])
def test_outliers_stay_and_get_no_pull(rng, n):
    y, loss = torch.randn(n, 2).double(), pickle.loads(pickle.dumps(W2Loss(squared=True, mass=0.9)))
    x = y + 1e-6
    x[: n // 10] += 100
    y[: n // 10] -= 100
    value = loss([x.requires_grad_(), x[-3:]], [y, y[-3:]])
    value.backward()
    assert repr(loss) == "W2Loss(squared=True, mass=0.9)"
    assert value.item() == pytest.approx(0.9 * 2e-12, rel=1e-6, abs=0)
    assert x.grad.any(1).tolist() == [False] * (n // 10) + [True] * (n - n // 10)


@pytest.mark.parametrize("mass", [0, -1, 3.5, np.nan, "half"])
def test_a_bad_mass_is_named_with_the_totals(mass):
    with pytest.raises(ValueError, match="a sums to 3.0 and b to 4.0"):
        solve(np.eye(2), [1, 2], [2, 2], mass=mass)
    with pytest.raises(ValueError, match="mass must be a number above 0 and at most 1"):
        W2Loss(mass=mass)


def test_a_tiny_mass_among_many_points_is_moved_in_full(rng):
    found = solve_sample(*rng.random((2, 2050, 2)), mass=1e-7)
    assert found.plan.sum() == pytest.approx(1e-7, rel=1e-14, abs=0)
