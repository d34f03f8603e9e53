"""Weights in the far tail of a softmax: right values, and gradients that are right or finite."""

import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from benchmarks.faint_tails import check_faint_tails
from rbcd_torch import (
    GridWassersteinLoss,
    WassersteinLoss,
    gromov_wasserstein,
    pairwise_wasserstein,
    transport_cost,
)

BINS = torch.arange(100.0, dtype=torch.float64)
EXACT_TARGET = (1.0, math.inf)


def bump(centre):
    return (-((BINS - centre) ** 2) / 2).softmax(0)


def leaf(value, dtype=torch.float64):
    return torch.tensor(value, dtype=dtype, requires_grad=True)


def test_the_slopes_of_far_bumps_are_those_of_differences():
    loss = GridWassersteinLoss(1, power=True)

    def value(centre, rho):
        return loss(bump(centre), bump(50), unbalanced=(rho, math.inf))

    given = leaf(5.0), leaf(1.0)
    for slopes in (
        torch.autograd.grad(value(*given), given),
        torch.func.grad(value, (0, 1))(*given),
        torch.func.jacfwd(value, (0, 1))(*given),
    ):
        assert [slope.item() for slope in slopes] == pytest.approx([-30, 450], rel=1e-3)
    assert torch.autograd.gradcheck(value, given)
    assert torch.autograd.gradgradcheck(value, given)


def test_a_single_target_has_its_closed_form_down_to_subnormal_weights():
    """All mass goes to it, so the value is `sum(a) - 1 - log sum(a exp(-cost))`."""
    a = bump(5).numpy()
    expected = -logsumexp(np.log(a[a > 0]) - (BINS.numpy()[a > 0] - 90) ** 2)
    loss = GridWassersteinLoss(1, power=True, unbalanced=EXACT_TARGET)
    assert loss(a, (BINS == 90).double()).item() == pytest.approx(expected, rel=1e-12)
    assert expected < loss(a, bump(90)) < expected + 2


@pytest.mark.parametrize("faint", [1e-200, 1e-308, 1e-315, 5e-324])
def test_a_faint_point_that_ships_everything_pays_its_logarithm(faint):
    a = leaf([1, faint])
    value = WassersteinLoss(1, unbalanced=EXACT_TARGET)([0.0, 1000], [1000.0], a, [1.0])
    value.backward()
    assert value.item() == pytest.approx(-math.log(faint), rel=1e-12)
    assert a.grad.isfinite().all() and a.grad[0] == 1
    assert faint < 1e-308 or a.grad[1].item() == pytest.approx(-1 / faint, rel=1e-9)


def test_a_faint_cloud_may_face_a_heavy_one():
    value = WassersteinLoss(1, unbalanced=EXACT_TARGET)([0.0], [0.0], [1e-310], [10.0])
    assert value.item() == pytest.approx(10 * (math.log(10) - math.log(1e-310) - 1))


@pytest.mark.parametrize("seed", range(60))
def test_softmax_outputs_have_the_gradients_of_a_certified_plan(seed):
    check_faint_tails(seed)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("factor", [1, 3])
def test_a_gradient_beyond_the_dtype_leaves_the_logits_finite(dtype, factor):
    logits = (-((BINS - 51) ** 2) / 2).to(dtype).requires_grad_()
    loss = GridWassersteinLoss(1, unbalanced=EXACT_TARGET)

    def value(logits):
        return factor * loss(logits.softmax(0), bump(26).to(dtype))

    for gradient in (*torch.autograd.grad(value(logits), logits), torch.func.grad(value)(logits)):
        assert gradient.isfinite().all()
        assert gradient.argmin() < 51  # The bump is drawn towards its target.


LINE = BINS[:, None]
CUBES = {
    "grid": lambda a, b: GridWassersteinLoss(1, 3, power=True)(a, b),
    "points": lambda a, b: WassersteinLoss(3, power=True)(LINE, LINE, a, b),
    "list": lambda a, b: WassersteinLoss(3, power=True)([LINE, LINE[:2]], LINE, [a, None], b),
    "costs": lambda a, b: transport_cost((LINE - BINS).abs() ** 3, a, b),
    "pairs": lambda a, b: pairwise_wasserstein([LINE], [LINE], [a], [b], p=3, power=True).sum(),
    "gromov": lambda a, b: gromov_wasserstein(LINE / 4, LINE / 4, a, b),
}


@pytest.mark.parametrize("call", CUBES)
def test_balanced_losses_stay_finite_in_half_precision_and_hide_nothing_from_a_scaler(rng, call):
    def gradient(dtype, factor=1):
        logits = torch.zeros(100, dtype=dtype, requires_grad=True)
        value = CUBES[call](logits.softmax(0), (BINS == 50).to(dtype))
        return torch.autograd.grad(factor * value, logits)[0].double()

    half, exact = gradient(torch.float16), gradient(torch.float64)
    assert torch.cosine_similarity(half, exact, dim=0) > 0.95
    assert not gradient(torch.float16, 1024).isfinite().all()
