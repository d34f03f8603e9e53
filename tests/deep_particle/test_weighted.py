"""The network of method 3, the stratified simulations that it trains on, and their judge."""

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.fourier import Density, invariant_density
from benchmarks.judge import Judge
from rbcd_torch import solve_sample
from rbcd_torch.deep_particle import Settings, WeightedNetwork, load_run, simulate, train
from rbcd_torch.deep_particle.networks.weighted import _quantiles
from rbcd_torch.deep_particle.simulations.flows import FLOWS
from rbcd_torch.deep_particle.torus import PERIOD

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.fixture(scope="module")
def density():
    return invariant_density(FLOWS["cellular"], 0.125, modes=32)


def test_the_fourier_solution_has_the_known_eigenvalues(density):
    assert density.eigenvalue == pytest.approx(2.92447, abs=2e-4)
    in_space = invariant_density(FLOWS["kolmogorov"], 0.25, modes=16)
    assert in_space.eigenvalue == pytest.approx(2.94937, abs=1e-3)


def test_the_judge_sees_a_tail_that_is_cut_off():
    x = np.arange(32) * PERIOD / 32
    bump = np.exp(2.5 * np.cos(x))[:, None] * np.ones(32)
    judge = Judge(Density(bump / bump.mean(), 0))

    def clipped(n, seed):
        points = stats.vonmises(2.5).rvs((n, 2), seed).clip(-2.2, 2.2)
        return np.column_stack([points[:, 0] % PERIOD, judge.sample(n, seed)[:, 1]])

    assert judge.tail_error(judge.sample) < 0.15
    assert judge.tail_error(clipped) > 0.9


def test_stratified_simulations_have_the_same_measure_with_less_noise(density):
    nodes = np.indices(density.values.shape).reshape(2, -1).T * PERIOD / 32

    def moments(points, weights=None):
        return np.average(np.hstack([np.sin(points), np.cos(points)]), 0, weights)

    exact, errors = moments(nodes, density.values.ravel()), {}
    for stratified in (False, True):
        options = {"n_particles": 2001, "periods": 30, "keep": 10, "stratified": stratified}
        runs = [simulate("cellular", 0.125, seed=seed, **options) for seed in range(4)]
        errors[stratified] = np.std([moments(x) - exact for run in runs for x in run.snapshots])
        assert np.mean([run.eigenvalue for run in runs]) == pytest.approx(2.92447, abs=0.01)
    assert errors[True] < 0.6 * errors[False]


@pytest.mark.parametrize(("dim", "n"), [(1, 2000), (20, 2000), (3, 1)])
def test_stratified_particles_diffuse_as_each_would_alone(dim, n):
    still, init = (lambda points, t: 0 * points), np.full((n, dim), np.pi)
    run = simulate(still, 0.02, lam=0, init=init, periods=3, seed=0, stratified=True)
    assert run.eigenvalue == pytest.approx(1)
    if n > 1:
        assert np.mean((run.particles - np.pi) ** 2) == pytest.approx(2 * 0.02 * 3, rel=0.15)


def test_quantiles_invert_a_triangular_law():
    ends, levels = torch.tensor([0, 0.3, 1.0]), torch.linspace(0, 1, 50)
    cell, fraction = _quantiles(torch.tensor([0, 7.0, 0]), ends.diff(), levels)
    found = ends[cell] + fraction * ends.diff()[cell]
    np.testing.assert_allclose(found, stats.triang(0.3).ppf(levels), atol=1e-3)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("dim", [1, 3, 5])
def test_the_weighted_map_has_true_and_finite_gradients(rng, dim, periodic):
    network = WeightedNetwork(dim, [-1, 0, 1], periodic, width=4, depth=1).double()
    for tensor in network.parameters():
        torch.nn.init.normal_(tensor, std=0.7)
    codes = torch.tensor([-1.0, 2.0]).double()
    noise = torch.tensor(rng.uniform(-1, 1, (1, 4, dim)))
    assert torch.autograd.gradcheck(network, (noise.requires_grad_(), codes.requires_grad_()))
    torch.testing.assert_close(network(noise, codes), network(noise.repeat(2, 1, 1), codes))
    corners = torch.tensor([-1.0, 1.0])[None, :, None].expand(1, 2, dim)
    network.float()(corners, codes.float()).sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in network.parameters())


def test_a_turn_moves_points_smoothly_across_the_cut():
    network = WeightedNetwork(1, [0], periodic=True, width=4)
    noise, code = torch.linspace(-0.99, 0.99, 200)[None, :, None], torch.zeros(1)
    before = network(noise, code)
    network.weights_last[0].bias.data[0] = 3
    torch.testing.assert_close(network(noise, code), before + 0.6, atol=1e-3, rtol=0)


def _trained(folder, cloud):
    settings = Settings.quick(period=PERIOD, predict=(), steps=300, width=32)
    train(folder, settings, particles={k: cloud(k, 8000) for k in (1, 2, 3)}, progress=False)
    return load_run(folder)


def test_weights_learn_a_tail_that_winds_round_the_torus(tmp_path, rng):
    def cloud(value, n):
        along = rng.uniform(0, PERIOD, n)
        return np.column_stack([along, along + rng.vonmises(0, 1 + value / 2, n)])

    points = _trained(tmp_path, cloud).sample(2.5, 100_000, 0)
    across = (points[:, 1] - points[:, 0] + np.pi) % PERIOD - np.pi
    counts, edges = np.histogram(across, 16, (-np.pi, np.pi))
    expected = len(points) * np.diff(stats.vonmises(2.25).cdf(edges))
    assert np.abs(np.log(counts / expected)).max() < 0.5  # The density spans a factor of 90.


def test_a_small_cloud_on_a_torus_is_learnt_without_weights(tmp_path, rng):
    def cloud(value, n):
        return (np.array([6, 3]) + 0.15 * value + 0.05 * rng.normal(size=(n, 2))) % PERIOD

    points = _trained(tmp_path, cloud).sample(1.5, 2000, 0)
    assert solve_sample(points, cloud(1.5, 2000), p=1, period=PERIOD).value < 0.03
