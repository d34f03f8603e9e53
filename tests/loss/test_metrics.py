"""Named metrics, against SciPy's and scikit-learn's distances with POT."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch

from benchmarks.peers import distances
from benchmarks.workloads import points_for
from rbcd_torch import (
    W2Loss,
    WassersteinLoss,
    optimal_pairs,
    pairwise_wasserstein,
    solve_sample,
    w2_distance,
)
from rbcd_torch._common.arrays import block_of, ids
from rbcd_torch.solver.ground.named import read_named

from ..certificate import cost_matrix, verify, verify_partial
from ..references import by_pot

METRICS = ["cityblock", "chebyshev", "cosine", "angular", "haversine"]


def tensors(*arrays):
    return [torch.tensor(array, dtype=torch.float64, requires_grad=True) for array in arrays]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("p", [1, 1.7, 2])
@pytest.mark.parametrize(
    ("n", "m", "d"), [(9, 9, 3), (30, 41, 20), (300, 260, 2), (800, 800, 3), (420, 400, 40)]
)
def test_each_route_agrees_with_pot_and_is_certified(rng, metric, p, n, m, d):
    x, y = points_for(metric, rng, n, m, d)
    a = None if n == m else rng.dirichlet(np.ones(n))
    C = cost_matrix(x, y, p, metric=metric)
    found = solve_sample(x, y, a, p=p, metric=metric)
    verify(found, C, a)
    assert found.value == pytest.approx(by_pot(distances(x, y, metric) ** p, a), rel=1e-9)
    loss = WassersteinLoss(p, metric=metric)(x, y, a)
    assert loss.item() == pytest.approx(found.value ** (1 / p), rel=1e-10)
    # These duals are so near zero that the last bit of a unit vector shows beside them.
    part = solve_sample(x, y, a, p=p, metric=metric, mass=0.6)
    named = read_named(metric, p, None)
    placed = (named.embed_array("x", points, None) for points in (x, y))
    own_costs = block_of(partial(named.ground.pairs, *placed), ids(n), ids(m))
    np.testing.assert_allclose(own_costs, C, rtol=1e-9)
    verify_partial(part, own_costs, a, None, 0.6)


@pytest.mark.parametrize("metric", ["cityblock", "chebyshev"])
@pytest.mark.parametrize("d", [1, 2])
def test_a_period_goes_with_the_norms_and_ties_do_no_harm(rng, metric, d):
    x, y = rng.integers(20, size=(2, 500, d)).astype(float)
    for period in (None, 13.0):
        found = solve_sample(x, y + 0.5, p=1, period=period, metric=metric)
        verify(found, cost_matrix(x, y + 0.5, 1, period, metric))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("options", [{"p": 1}, {"p": 2}, {"p": 3, "power": True, "mass": 0.7}])
def test_first_and_second_derivatives_are_those_of_finite_differences(rng, metric, options):
    given = tensors(*points_for(metric, rng, 5, 4, 3), rng.random(5) + 0.2, rng.random(4) + 0.2)
    loss = WassersteinLoss(metric=metric, **options)
    assert torch.autograd.gradcheck(loss, given)
    assert torch.autograd.gradgradcheck(loss, given, atol=1e-4)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("create_graph", [False, True])
def test_gradients_are_zero_at_distance_zero_and_finite_opposite(rng, metric, p, create_graph):
    x = points_for(metric, rng, 6, 1, 3)[0]
    opposite = [-x[0, 0], x[0, 1] + np.pi] if metric == "haversine" else -x[0]
    loss = WassersteinLoss(p, metric=metric)
    for first, second in ((x, x[::-1].copy()), (x[:1], np.array([opposite]))):
        value = loss(*(given := tensors(first, second)))
        slopes = torch.cat(torch.autograd.grad(value, given, create_graph=create_graph))
        assert slopes.isfinite().all() and (value > 0 or not slopes.any())
        assert (value == 0) == (len(first) > 1)


def test_tied_axes_share_the_chebyshev_slope():
    for create_graph in (False, True):
        x, y = tensors([[1.0, -1.0, 0.5]], [[0.0, 0.0, 0.0]])
        value = WassersteinLoss(1, metric="chebyshev")(x, y)
        assert torch.autograd.grad(value, x, create_graph=create_graph)[0].tolist() == [
            [0.5, -0.5, 0]
        ]


@pytest.mark.parametrize("angle", [1e-12, 1e-7, 0.3, 1.6, 2.8, 2.9, np.pi - 1e-7, np.pi - 1e-12])
@pytest.mark.parametrize("limit", [None, 99])
def test_near_and_opposite_points_keep_their_digits(angle, limit):
    x, y = [[3.0, 0.0]], [[np.cos(angle), np.sin(angle)]]
    cases = {
        "angular": (x, y, angle),
        "cosine": (x, y, 2 * np.sin(angle / 2) ** 2),
        "haversine": ([[0.0, 0.0]], [[0.0, angle]], angle),
    }
    for metric, (x, y, expected) in cases.items():
        found = solve_sample(x, y, p=1, metric=metric, max_iter=limit).value
        assert found == pytest.approx(expected, rel=2e-15, abs=0)


def test_nearly_opposite_clouds_get_the_best_plan_through_the_index(rng):
    x, y = (sign * np.eye(3)[0] + 1e-6 * rng.normal(size=(800, 3)) for sign in (1, -1))
    found = solve_sample(x, y, p=1, metric="angular")
    assert "index" in found.route
    verify(found, C := cost_matrix(x, y, 1, metric="angular"))
    assert np.pi - found.value == pytest.approx(-by_pot(1e6 * (C - np.pi)) / 1e6, rel=1e-7)


@pytest.mark.parametrize("metric", METRICS)
def test_pairs_all_pairs_and_warm_steps_use_the_metric(rng, metric):
    x, y = points_for(metric, rng, 300, 300, 2)
    for n in (20, 300):
        C = distances(x[:n], y, metric) ** 2
        i, j = optimal_pairs(x[:n], y, metric=metric)
        best = C[scipy.optimize.linear_sum_assignment(C)].sum()
        assert C[i, j].sum() == pytest.approx(best, rel=1e-9)
    clouds = [x[:7], x[7:20], y[:9]]
    matrix = pairwise_wasserstein(clouds, metric=metric, mass=0.5)
    each = [[w2_distance(u, v, metric=metric, mass=0.5) for v in clouds] for u in clouds]
    torch.testing.assert_close(matrix, torch.tensor(each))
    loss = pickle.loads(pickle.dumps(W2Loss(True, metric=metric)))
    for step in range(3):
        moved = x * (1 - 1e-3 * step * np.array([1, 2]))
        assert loss(moved, y).item() == pytest.approx(by_pot(distances(moved, y, metric) ** 2))
    loss.metric = "euclidean"
    assert loss(x, y).item() == pytest.approx(by_pot(cost_matrix(x, y)))


@pytest.mark.parametrize("metric", METRICS)
def test_padding_may_hold_anything_and_nan_propagates(rng, metric):
    x, y = points_for(metric, rng, 6, 5, 2)
    padded, y = tensors(np.vstack([x, [0, 0], [np.nan, 1], [90, 1]]), y)
    a = torch.tensor([1.0] * 6 + [0] * 3, dtype=torch.float64, requires_grad=True)
    value = w2_distance(padded, y, a, metric=metric)
    value.backward()
    torch.testing.assert_close(value, w2_distance(x, y, metric=metric))
    assert not padded.grad[6:].any() and a.grad.isfinite().all()
    (lost,) = tensors(x * np.nan)
    w2_distance(lost, y, metric=metric, nan_policy="propagate").backward()
    assert lost.grad.isnan().all()
    for at in range(2):
        x[0] = np.roll([np.nan, 0.5], at)
        with pytest.raises(ValueError, match="x must be finite"):
            w2_distance(x, y, metric=metric)


ONE, ZERO = np.ones((3, 2)), np.array([[1.0, 0], [0, 0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: w2_distance(ONE, ZERO, metric="cosine"), r"y\[1\] is a zero vector"),
        (lambda: solve_sample(ZERO, ONE, metric="angular"), r"x\[1\] is a zero vector"),
        (lambda: optimal_pairs(ZERO, ONE, metric="cosine"), "zero vector"),
        (lambda: pairwise_wasserstein([ONE, ZERO], metric="cosine"), r"xs\[1\]\[1\] is a zero"),
        (lambda: w2_distance(48 * ONE, ONE, metric="haversine"), "latitude.*degrees"),
        (lambda: w2_distance(np.ones((2, 3)), ONE, metric="haversine"), "2 coordinates"),
        (lambda: W2Loss(metric="cosine", period=1), "period does not go with"),
        (lambda: W2Loss(metric="manhattan"), "metric must be one of.*'cityblock'"),
        (lambda: solve_sample(ONE, ONE, metric=torch.cdist), "metric must be a name"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
