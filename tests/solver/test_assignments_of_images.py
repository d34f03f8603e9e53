"""Matching on lower bounds, and the auction that starts long dense paths, are exact."""

import numpy as np
import pytest
import scipy.optimize
import torch

from benchmarks import stress, workloads
from rbcd_torch import W2Loss, WassersteinLoss, linear_sum_assignment, optimal_pairs, solve_sample
from rbcd_torch._common.budget import Budget
from rbcd_torch.solver import by_bounds
from rbcd_torch.solver.ground.euclidean import SQUARED
from rbcd_torch.solver.kernels.lower_bounds import bound_costs

from ..certificate import cost_matrix, verify

BY_BOUNDS = "shortest paths on lower bounds"


def optimum(C):
    return C[scipy.optimize.linear_sum_assignment(C)].mean()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("n", "side", "p", "metric"),
    [(38, 32, 2, "euclidean"), (97, 13, 1, "euclidean"), (75, 17, 1.5, "angular")],
)
def test_images_are_matched_exactly(rng, n, side, p, metric, dtype):
    x, y = (points.astype(dtype) for points in workloads.noise_to_patches(rng, n, side))
    found = solve_sample(x, y, p=p, metric=metric)
    assert found.route.endswith(BY_BOUNDS)
    C = cost_matrix(x.astype(float), y.astype(float), p, None, metric)
    assert found.value == pytest.approx(optimum(C), rel=1e-12)
    if metric == "euclidean":
        verify(found, C)


@pytest.mark.parametrize("seed", range(40))
def test_degenerate_images_have_true_bounds_and_exact_values(seed):
    rng = np.random.default_rng(seed)
    scale = 10.0 ** rng.choice([0, 0, -25, -19, -8, 8])
    dtype = rng.choice([np.float32, np.float64])
    x, y = ((scale * stress.cloud(rng, 67, 1001)).astype(dtype) for _ in "xy")
    C = cost_matrix(x.astype(float), y.astype(float))
    with np.errstate(all="ignore"):
        bounds, *squares = by_bounds._sum_products(x, y, Budget(1))
    if np.isfinite(bound_costs(SQUARED, bounds, *squares, 1001)):
        assert (bounds[:, :67] <= C).all()
    verify(solve_sample(x, y), C)


def test_costs_that_float32_cannot_tell_apart_are_ranked_exactly(rng):
    y = workloads.patches(rng, 64).astype(float)
    x = y[0] + 1e-7 * rng.normal(size=y.shape)
    found = solve_sample(x, y)
    assert found.route.endswith(BY_BOUNDS)
    expected = scipy.optimize.linear_sum_assignment(-(x - y[0]) @ y.T)[1]
    np.testing.assert_array_equal(found.plan.toarray().argmax(1), expected)


def test_threads_and_memory_do_not_change_the_result(rng):
    x, y = workloads.noise_to_patches(rng, 300, 16)
    one, two = (solve_sample(x, y, threads=threads) for threads in (1, 2))
    assert one.route.endswith(BY_BOUNDS)
    verify(one, cost_matrix(x.astype(float), y.astype(float)))
    np.testing.assert_array_equal(one.v, two.v)
    without_matrix = solve_sample(x, y, table_memory=0)
    assert not without_matrix.route.endswith(BY_BOUNDS)
    assert without_matrix.value == pytest.approx(one.value, rel=1e-12)


def test_every_entrance_agrees_with_the_descent(rng):
    clouds = [tuple(map(torch.from_numpy, workloads.noise_to_patches(rng, n))) for n in (40, 48)]
    xs = [x.requires_grad_() for x, _ in clouds]
    ys = [y for _, y in clouds]
    found = []
    for limit in (None, 999):  # A limit sends a problem to the descent.
        values, plans = WassersteinLoss(reduction="none", max_iter=limit)(xs, ys, return_plan=True)
        found.append([values, plans[0].to_dense(), *torch.autograd.grad(values.sum(), xs)])
    torch.testing.assert_close(*found)
    _, j = optimal_pairs(xs[0], ys[0].t().contiguous().t())
    assert j.tolist() == found[1][1].argmax(1).tolist()


def test_bad_and_equal_images_are_left_to_the_descent(rng):
    x, y = map(torch.from_numpy, workloads.noise_to_patches(rng, 48))
    assert W2Loss()(y.flip(0), y) == 0
    for bad in (torch.nan, torch.inf):
        for point in (0, 47):
            broken = x.clone()
            broken[point, -1] = bad
            with pytest.raises(ValueError, match=rf"x must be finite.*\[{point}, 3071"):
                W2Loss()(broken, y)
            values = W2Loss(nan_policy="propagate", reduction="none")(y, torch.stack([x, broken]))
            assert values.isnan().tolist() == [False, True]


@pytest.mark.parametrize("mask", [None, 1e30, np.inf])
@pytest.mark.parametrize("n", [111, 112, 250])
def test_long_dense_paths_stay_exact_beside_masks_and_ties(rng, n, mask):
    for make in workloads.PLANES.values():
        C = cost_matrix(*make(rng, n, n))
        for costs in (C, np.round(8 * C), C.astype(np.float32)):
            allowed = (rng.random((n, n)) < 0.4) | np.eye(n, dtype=bool) | (mask is None)
            i, j = linear_sum_assignment(np.where(allowed, costs, costs.dtype.type(mask or 0)))
            assert allowed[i, j].all()
            expected = optimum(np.where(allowed, costs.astype(float), np.inf))
            assert costs[i, j].mean(dtype=float) == pytest.approx(expected, rel=1e-12)
