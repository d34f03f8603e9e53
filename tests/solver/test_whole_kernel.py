"""Problems of some hundreds of points, which one kernel solves whole, cold or warm."""

import numpy as np
import pytest
import torch

from benchmarks import workloads
from rbcd_torch import GridWassersteinLoss, W2Loss, WassersteinLoss, solve, solve_sample
from rbcd_torch.solver import refinement

from ..certificate import cost_matrix, verify, verify_partial, verify_penalised

DEMANDS = [
    {},
    {"mass": 0.7},
    {"unmatched": 0.4},
    {"unbalanced": 2.0},
    {"unbalanced": (np.inf, 1.0)},
]


def check(found, C, a, b, demand):
    if "mass" in demand:
        verify_partial(found, C, a, b, demand["mass"])
    elif demand:
        verify_penalised(found, C, a, b, **demand)
    else:
        verify(found, C, a, b)


@pytest.mark.parametrize("demand", DEMANDS, ids=str)
@pytest.mark.parametrize(("n", "m", "kind"), [(300, 300, "uniform"), (270, 310, "mild")])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_moved_points_start_warm_and_fresh_ones_cold(rng, no_driver, demand, n, m, kind, as_matrix):
    a, b = (workloads.weights(rng, count, kind) for count in (n, m))
    x, y, found = rng.normal(size=(n, 2)), rng.random((m, 2)), None
    for move, is_warm in ((0, False), (1e-3, True), (3e-2, True), (None, False)):
        x = rng.normal(size=x.shape) if move is None else x + move * rng.normal(size=x.shape)
        C = cost_matrix(x, y)
        if as_matrix:
            found = solve(C, a, b, init=found, **demand)
        else:
            found = solve_sample(x, y, a, b, init=found, **demand)
        check(found, C, a, b, demand)
        assert found.route.startswith("start: warm") == is_warm


def test_each_problem_of_a_changing_list_keeps_its_own_start(rng):
    clouds = {n: torch.randn(n, 2).double() for n in (20, 300, 330, 900)}
    targets = {n: torch.rand(n, 2).double() for n in clouds}
    loss = W2Loss(reduction="none")
    for sizes, warm in (((20, 300, 900), 0), ((330, 300, 900), 2), ((330, 20), 1)):
        before = loss.warm_stats().warm
        x, y = [clouds[n].add_(1e-4) for n in sizes], [targets[n] for n in sizes]
        expected = W2Loss(reduction="none", max_iter=10**6)(x, y)
        torch.testing.assert_close(loss(x, y), expected, rtol=1e-12, atol=0)
        assert loss.warm_stats().warm - before == warm


@pytest.mark.parametrize("n", [300, 800])
@pytest.mark.parametrize("weighted", [False, True])
def test_cold_and_warm_results_do_not_depend_on_the_threads(rng, n, weighted):
    x, y = torch.randint(12, (2, 5, n, 3)).double()  # These have many optimal plans.
    a = torch.rand(5, n).double() if weighted else None
    results = []
    for threads in (1, 2):
        loss = WassersteinLoss(1, reduction="none", threads=threads)
        for step in range(2):
            moved = (x * (1 + step / 1024)).requires_grad_()
            values = loss(moved, y, a)
            results += [values, *torch.autograd.grad(values.sum(), moved)]
    assert all(map(torch.equal, results[:4], results[4:]))


@pytest.mark.parametrize("rho", [0.03, 1.0, (np.inf, 0.5), (30.0, 0.2)])
def test_small_kl_problems_have_the_driver_s_values_and_gradients(rng, rho):
    given = [*torch.randn(2, 6, 40, 3).double(), *torch.rand(2, 6, 40).double()]
    given[2][:, :5] = 0
    found = []
    for limit in (None, 10**6):
        leaves = [tensor.clone().requires_grad_() for tensor in given]
        values = W2Loss(True, "none", unbalanced=rho, max_iter=limit)(*leaves)
        found.append([values, *torch.autograd.grad(values.sum(), leaves)])
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-10)
    assert "in one kernel" in solve_sample(*(tensor[0] for tensor in given), unbalanced=rho).route


def bump(centre, width):
    squares = np.square(np.indices((40, 40)).T - centre).sum(-1)
    return torch.tensor(-squares / (2 * width**2)).flatten()


@pytest.mark.parametrize("p", [1, 2])
def test_tails_that_change_no_digit_need_few_finer_solves(monkeypatch, p):
    logits, b = bump((25.3, 18.1), 1).requires_grad_(), bump((14, 20), 1.2).softmax(0).view(40, 40)
    loss = GridWassersteinLoss(2, p, True, warm_start=False)
    whole, _ = loss(logits.softmax(0).view(40, 40), b, return_plan=True)
    finer, solve_cold = [], refinement.solve_cold
    monkeypatch.setattr(refinement, "solve_cold", lambda *a: finer.append(1) or solve_cold(*a))
    trimmed = loss(logits.softmax(0).view(40, 40), b)
    assert len(finer) <= 2
    torch.testing.assert_close(trimmed, whole, rtol=1e-14, atol=0)
    gradients = (torch.autograd.grad(value, logits) for value in (trimmed, whole))
    torch.testing.assert_close(*gradients, rtol=1e-9, atol=1e-12)


def test_a_faint_point_that_makes_up_the_value_is_not_left_out():
    x = torch.rand(700, 2).double()
    y = torch.cat([x[:-1], x[-1:] + 3])
    weights = torch.ones(700).double()
    weights[-1] = 1e-40
    found = W2Loss(True, metric="cityblock")(x, y, weights, weights)
    cheapest = solve_sample(x, y, weights, weights, metric="cityblock").value / 699
    assert found.item() == pytest.approx(cheapest, rel=1e-9, abs=0)
    assert 1e-43 < found < 36e-40 / 699 * 1.001
