"""The kernel that solves a problem with an index whole, and what it leaves to the driver."""

import numpy as np
import pytest
import torch

from benchmarks import workloads
from rbcd_torch import GridWassersteinLoss, W2Loss, WassersteinLoss, solve_sample
from rbcd_torch.solver import batch, route

from ..certificate import cost_matrix, verify
from ..references import by_pot

#: With any limit, a problem goes to the driver.
BY_DRIVER = {"max_iter": 10**9}


def weights(rng, n, kind):
    match kind:
        case "uniform":
            return None
        case "masked":
            chosen = rng.permutation(n) >= 30
        case "Dirichlet":
            chosen = rng.dirichlet(np.ones(n)) * (rng.random(n) > 0.05)
    return chosen / chosen.sum()


@pytest.mark.parametrize("period", [None, (3.0, np.inf)])
@pytest.mark.parametrize("p", [1, 2, 2.5])
@pytest.mark.parametrize(
    ("n", "m", "kind"),
    [(601, 601, "uniform"), (350, 700, "uniform"), (600, 600, "masked"), (610, 500, "Dirichlet")],
)
def test_it_is_certified_cold_and_warm_without_the_driver(rng, no_driver, n, m, kind, p, period):
    x, y = rng.uniform(-1.4, 1.4, (n, 2)), rng.normal(0, 0.3, (m, 2))
    a, b = weights(rng, n, kind), weights(rng, m, kind)
    found = None
    for step in range(3):
        found = solve_sample(x, y, a, b, p, period, init=found)
        verify(found, cost_matrix(x, y, p, period and np.array(period)), a, b)
        assert found.route.startswith("start: warm") == (step > 0)
        assert "pricing: index" in found.route
        x = x + 10.0 ** (step - 3) * np.sin(3 * x[:, ::-1])
        if kind == "Dirichlet":
            a = a * rng.uniform(1, 1.02, n)
            a /= a.sum()


@pytest.mark.parametrize("p", [1, 2])
def test_a_ragged_batch_has_the_drivers_gradients_on_any_threads(rng, p):
    sizes = [(30, 40), (800, 760), (700, 900), (2600, 90)]
    xs = [torch.randn(n, 3, dtype=torch.float64, requires_grad=True) for n, _ in sizes]
    ys = [torch.rand(m, 3, dtype=torch.float64, requires_grad=True) for _, m in sizes]
    masses = [(torch.rand(n).double() * (torch.rand(n) > 0.1)).requires_grad_() for n, _ in sizes]

    def results(**options):
        losses = WassersteinLoss(p, reduction="none", **options)(xs, ys, masses)
        return losses, torch.autograd.grad(losses.sum(), [*xs, *ys, *masses])

    one = results(threads=1)
    torch.testing.assert_close(results(threads=2), one, rtol=0, atol=0)
    torch.testing.assert_close(one, results(**BY_DRIVER), rtol=1e-9, atol=1e-12)


def test_a_kept_batch_is_warm_and_a_fresh_or_reshuffled_one_is_not(rng, no_driver):
    loss = W2Loss()
    for x, y in torch.randn(2, 2, 3, 500, 2):
        for step in range(3):
            loss(x + 1e-3 * step * x.flip(2), y)
    loss(x.flip(1), y)
    assert loss.warm_stats()[:2] == (21, 12)


def test_padding_may_be_nan_and_longer_than_the_kernels_limit(rng, no_driver):
    x, y = torch.randn(2, route.INDEXED_SIZE + 100, 2, dtype=torch.float64)
    mask = torch.arange(len(x)) < 500
    expected = by_pot(cost_matrix(x[mask], y[mask]))
    x[~mask] = torch.nan
    assert W2Loss(squared=True)(x, y, mask, mask).item() == pytest.approx(expected, rel=1e-12)


def test_heat_maps_with_faint_tails_need_no_driver(rng, monkeypatch):
    logits, b = workloads.heat_maps(rng, "nearly right", 2, 32)
    a = torch.tensor(logits).flatten(1).softmax(1).view(b.shape).requires_grad_()

    def results(**options):
        loss = GridWassersteinLoss(2, **options)(a, torch.tensor(b).double())
        return loss, a * torch.autograd.grad(loss, a)[0]

    expected = results(**BY_DRIVER)
    monkeypatch.setattr(batch, "solve_problem", None)
    torch.testing.assert_close(results(), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("case", ["light points", "equal clouds"])
def test_the_driver_finishes_what_the_kernel_cannot_prove(rng, monkeypatch, case):
    x, y = rng.normal(size=(2, 500, 2))
    a = b = None
    if case == "light points":
        a, b = (w / w.sum() for w in 10.0 ** -rng.integers(40, size=(2, 500)))
    else:
        y = x[::-1]
    resumed = []
    solve = batch.solve_problem
    monkeypatch.setattr(batch, "solve_problem", lambda *z: resumed.append(z[-1]) or solve(*z))
    cold = solve_sample(x, y, a, b)
    warm = solve_sample(x, y, a, b, init=cold)
    for found in (cold, warm):
        verify(found, cost_matrix(x, y), a, b)
    assert [start is not None for start in resumed] == [True, True]
    assert not cold.route.startswith("start: warm")
    assert warm.route.startswith("start: warm")


def test_the_driver_resumes_from_the_kernels_solution(rng):
    x, y = rng.normal(size=(2, 500, 2))
    found = solve_sample(x + 1e-4 * y, y, init=solve_sample(x, y), **BY_DRIVER)
    assert found.route == "start: warm; pricing: index; rule: arbcd with priced arcs"
    verify(found, cost_matrix(x + 1e-4 * y, y))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("x", np.nan, "x must be finite"), ("y", np.inf, "y must be finite"), ("a", -1, "negative")],
)
def test_bad_input_in_a_batch_is_named(rng, name, value, message):
    given = {"x": torch.randn(3, 500, 2), "y": torch.randn(3, 500, 2), "a": torch.ones(3, 500)}
    given[name][1, 7] = value
    with pytest.raises(ValueError, match=f"{message}.*problem 1"):
        W2Loss()(**given)


def test_a_faint_point_that_is_far_away_counts_and_one_at_nan_is_named(rng):
    x, y = torch.randn(2, 600, 2, dtype=torch.float64)
    a = torch.ones(600, dtype=torch.float64)
    a[0] = 1e-30
    x[0, 0] = 1e20
    assert W2Loss(squared=True)(x, y, a).item() == pytest.approx(1e10 / 599, rel=1e-6)
    x[0, 0] = torch.nan
    with pytest.raises(ValueError, match="x must be finite"):
        W2Loss()(x, y, a)


def test_a_start_from_far_larger_costs_is_dropped(rng, no_driver):
    x, y = rng.normal(size=(2, 500, 2))
    a, b = rng.dirichlet(np.full(500, 5), 2)
    found = solve_sample(1e6 * x, 1e6 * y, a, b)
    for _ in range(2):
        found = solve_sample(x, y, a, b, init=found)
        verify(found, cost_matrix(x, y), a, b)
    assert found.route.startswith("start: warm")


def test_another_metric_does_not_compile_this_kernel(rng):
    x, y = rng.normal(size=(2, 800, 3))
    assert "in one kernel" not in solve_sample(x, y[1:], metric="angular").route
