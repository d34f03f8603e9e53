"""The kernel that solves whole batches on a line or a circle."""

import numpy as np
import ot
import pytest
import torch

from benchmarks import stress
from rbcd_torch import (
    GridWassersteinLoss,
    W2Loss,
    WassersteinLoss,
    pairwise_wasserstein,
    solve_sample,
)

from ..certificate import cost_matrix, verify

SAMPLES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "ties": lambda rng, n: rng.integers(5, size=n).astype(float),
    "equal": lambda rng, n: np.ones(n),
    "descending": lambda rng, n: -np.arange(n) / n,
    "heavy tails": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "all scales": lambda rng, n: 10 ** rng.uniform(-320, 3, n),
}


@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_a_batch_of_samples_has_the_loss_and_the_gradient_of_sorting(rng, no_driver, kind, p):
    for n in (1, 2, 30, 3000):
        x = torch.tensor(np.array([SAMPLES[kind](rng, n) for _ in range(4)])).requires_grad_()
        y = torch.rand(4, n).double() + 2
        ours = WassersteinLoss(p, True, "none")(x[..., None], y[..., None])
        by_sorting = (x.sort(stable=True).values - y.sort().values).abs().pow(p).mean(1)
        torch.testing.assert_close(ours, by_sorting, rtol=1e-13, atol=0)
        torch.testing.assert_close(*(torch.autograd.grad(v.sum(), x) for v in (ours, by_sorting)))


@pytest.mark.parametrize("p", [1, 2, 3.5])
def test_padded_ragged_and_shared_clouds_agree_with_pot(rng, no_driver, p):
    sizes = (1500, 3, 700)
    xs, y = [torch.randn(n, 1).double() for n in sizes], torch.rand(900, 1).double()
    a, b = [torch.rand(n).double() for n in sizes], torch.rand(900).double()
    expected = torch.stack(
        [
            ot.wasserstein_1d(x, y, w / w.sum(), b / b.sum(), p)[0]
            for x, w in zip(xs, a, strict=True)
        ]
    )
    padded = torch.nn.utils.rnn.pad_sequence(xs, True, torch.nan)
    loss = WassersteinLoss(p, True, "none")
    for found in (
        loss(xs, y, a, b),
        loss(y, xs, b, a),
        loss(padded, y, torch.nn.utils.rnn.pad_sequence(a, True), b),
        pairwise_wasserstein(xs, [y], a, [b], p=p, power=True)[:, 0],
    ):
        torch.testing.assert_close(found, expected, rtol=1e-11, atol=0)


@pytest.mark.parametrize("seed", range(6))
def test_light_points_outliers_and_empty_points_get_a_certificate(seed):
    rng, in_kernel = np.random.default_rng(seed), 0
    for _ in range(100):
        n, m = rng.integers(1, 60, 2)
        x, y = stress.cloud(rng, n, 1), stress.cloud(rng, m, 1)
        a, b, p = stress.weights(rng, n), stress.weights(rng, m), rng.choice([1, 1.3, 2, 3])
        found = solve_sample(x, y, a, b, p)
        verify(found, cost_matrix(x, y, p), a, b, w1=p == 1)
        in_kernel += "monotone plan" in found.route
    assert in_kernel > 80


def test_an_empty_point_s_gradient_is_the_slope_of_adding_weight(rng, no_driver):
    x, y = torch.randn(40).double(), torch.randn(30).double()
    a, b = (torch.rand(n).double() * (torch.rand(n) > 0.5) for n in (40, 30))
    loss, step = W2Loss(True), 1e-8 * torch.eye(40).double()
    (found,) = torch.autograd.grad(loss(x, y, a.requires_grad_(), b), a)
    slopes = (W2Loss(True, "none")(x, y, a + step, b) - loss(x, y, a, b)) / 1e-8
    torch.testing.assert_close(found, slopes, rtol=0, atol=1e-5)


def test_mass_does_not_leak_across_a_wide_gap_by_rounding(rng, no_driver):
    """Both sides have a third of their mass far away, in weights that round differently."""
    near = rng.random(3000)
    x = np.append(near[:2000], 1e12 + near[2000:])
    y = np.repeat(x, 3) + 0.5
    a, b = np.full(3000, 0.1), np.full(9000, 0.7)
    assert W2Loss()(x, y, a, b).item() == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_circles_of_all_kinds_get_a_certificate(seed):
    rng, in_kernel = np.random.default_rng(seed), 0
    for _ in range(100):
        n, m = rng.integers(1, 60, 2)
        m = n if rng.random() < 0.5 else m
        x, y = (rng.vonmises(rng.normal(0, 2), 3, k).round(rng.choice([1, 9])) for k in (n, m))
        a, b, p = stress.weights(rng, n), stress.weights(rng, m), rng.choice([1, 1.3, 2, 3])
        found = solve_sample(x, y, a, b, p, 2 * np.pi)
        verify(found, cost_matrix(x, y, p, 2 * np.pi), a, b, w1=p == 1)
        in_kernel += "monotone plan" in found.route
    assert in_kernel > 85


@pytest.mark.parametrize("sharpness", [1, 30])
@pytest.mark.parametrize("p", [1, 2])
def test_histograms_on_a_circle_have_pot_s_value_and_gradient(rng, no_driver, p, sharpness):
    bins = 45
    angles = 2 * torch.pi * (torch.arange(bins) / bins - torch.rand(8, 1)).double()
    logits = torch.randn(8, bins).double().requires_grad_()
    b = (sharpness * angles.cos()).softmax(1)
    C = torch.from_numpy(cost_matrix(np.arange(bins), np.arange(bins), p, bins))
    ours = GridWassersteinLoss(1, p, True, period=bins, reduction="none")(logits.softmax(1), b)
    theirs = torch.stack([ot.emd2(*pair, C) for pair in zip(logits.softmax(1), b, strict=True)])
    torch.testing.assert_close(ours, theirs, rtol=1e-11, atol=0)
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), logits) for v in (ours, theirs)))
