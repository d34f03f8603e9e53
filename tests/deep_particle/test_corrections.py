"""Systems on which a plain map goes wrong, and the table that shows it."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks import systems
from rbcd_torch.deep_particle import DeepParticle, ParticleData, Settings, load_run, train
from rbcd_torch.deep_particle.networks import model as model_file
from rbcd_torch.deep_particle.networks.reweighing import sample_by_rejection
from rbcd_torch.deep_particle.networks.units import axis_factors
from rbcd_torch.deep_particle.run import correcting
from rbcd_torch.deep_particle.run.scores import moment_errors
from rbcd_torch.deep_particle.run.summary import format_metrics

pytestmark = pytest.mark.usefixtures("one_thread")

SMALL = {"steps": 120, "width": 16, "depth": 2, "batch_size": 600}
FLAT = np.full(3, np.inf)


def learn(folder, clouds, **changes):
    metrics = train(folder, Settings(**SMALL | changes), particles=clouds, progress=False)
    return load_run(folder), metrics


def mixed_clouds():
    return {value: systems.mixed_units(value, 10_000, value) for value in (1, 2, 3)}


def two_wells(temperature, n, seed):
    """The wells are at ±3, and the right one lies higher by 1."""
    rng = np.random.default_rng(seed)
    is_right = rng.random(n) < 1 / (1 + np.exp(1 / temperature))
    return np.where(is_right, 3, -3) + 0.3 * rng.normal(size=n)


def test_axes_in_mixed_units_keep_their_variances_and_correlations(tmp_path):
    model, metrics = learn(tmp_path, mixed_clouds(), steps=300)
    found, true = model.sample(1.5, 20_000, 0), systems.mixed_units(1.5, 50_000, 9)
    np.testing.assert_allclose(found.var(0), true.var(0), rtol=0.1)
    np.testing.assert_allclose(np.corrcoef(found.T), np.corrcoef(true.T), atol=0.05)
    assert [row["off"] for row in metrics["distances"]] == [[], [], []]
    assert metrics["held_out"]["off"] == []


def test_the_table_flags_a_network_that_ignores_the_small_axes(tmp_path, monkeypatch):
    monkeypatch.setattr(model_file, "axis_factors", lambda *_: np.ones(3))
    monkeypatch.setattr(correcting, "match_moments", lambda *_: None)
    monkeypatch.setattr(correcting, "fit_reweighing", lambda *_: None)
    _, metrics = learn(tmp_path, mixed_clouds())
    assert all("correlation" in row["off"] for row in metrics["distances"])
    table = format_metrics(metrics)
    assert "The network is wrong in" in table
    assert table.splitlines()[-1].startswith("The prediction was worse than a rival, in W2")


def test_a_cloud_in_many_dimensions_does_not_shrink_unless_uncorrected(tmp_path, rng):
    mixing = np.eye(12) + 0.7 * np.eye(12, k=1)
    clouds = {value: value * rng.normal(size=(4000, 12)) @ mixing for value in (1, 2)}
    model, _ = learn(tmp_path, clouds)
    true = 1.5**2 * mixing.T @ mixing
    np.testing.assert_allclose(np.cov(model.sample(1.5, 20_000, 0).T), true, rtol=0.1, atol=0.2)
    model.affine = None
    assert (model.sample(1.5, 20_000, 0).var(0) / true.diagonal()).mean() < 0.85


@pytest.fixture(scope="module")
def wells(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wells")
    clouds = {value: two_wells(value, 4000, seed) for seed, value in enumerate((0.4, 0.6, 1, 2))}
    return folder, clouds, *learn(folder, clouds, steps=400)


def test_mass_passes_between_wells_without_a_bridge(wells):
    *_, model, metrics = wells
    assert metrics["held_out"]["reweighs"]
    for temperature in (0.33, 0.8):
        points = model.sample(temperature, 20_000, 0)
        assert (points > 0).mean() == pytest.approx(1 / (1 + np.exp(1 / temperature)), abs=0.02)
        assert (np.abs(points) < 1.5).mean() < 0.005


def test_a_corrected_model_is_the_same_however_it_is_stored(wells):
    folder, clouds, model, _ = wells
    expected = model.sample(0.8, 50, 0)
    fresh = DeepParticle(**model.hparams)
    fresh.load_state_dict(model.state_dict())
    copies = [fresh, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)]
    copies.append(DeepParticle.load_from_checkpoint(folder / "checkpoint.ckpt"))
    (folder / "metrics.json").unlink()  # The run was killed after it had stored its corrections.
    copies.append(learn(folder, clouds, steps=400)[0])
    for other in copies:
        np.testing.assert_allclose(other.sample(0.8, 50, 0), expected, atol=1e-5)


def test_a_cloud_that_moves_by_many_widths_is_followed_and_not_reweighed(tmp_path, rng):
    def mean(value):
        return [value**2 / 10, 1000 / value, 0]

    clouds = {value: rng.normal(mean(value), 1, (2000, 3)) for value in (10, 20, 40, 80)}
    model, metrics = learn(tmp_path, clouds)
    assert (metrics["held_out"]["reweighs"], metrics["held_out"]["verdict"]) == (False, "better")
    for value in (14, 60, 90):
        np.testing.assert_allclose(model.sample(value, 5000, 0).mean(0), mean(value), atol=0.15)


def test_a_small_cloud_does_not_shrink_the_others_batches(rng):
    clouds = {1.0: rng.normal(size=(500, 2)), 2.0: rng.normal(size=(20, 2))}
    for even in (True, False):
        data = ParticleData(clouds, clouds, batch_size=400, even=even)
        _, _, particles = next(iter(data.train_dataloader()))
        assert [len(cloud.unique(dim=0)) for cloud in particles] == [400, 20]
    model = DeepParticle([2, 1], [-3, -3], [3, 3])
    model.start_near(clouds)
    assert model._distinct_shares(torch.tensor([1.0, 2.0]), 400).tolist() == pytest.approx(
        [1, 0.05]
    )


@pytest.mark.parametrize("values", [(1, 2, 3), ((1, 0), (2, 0), (1, 1), (2, 1))])
@pytest.mark.parametrize("period", [None, (8, np.inf)])
def test_a_loaded_network_can_be_exported(tmp_path, rng, values, period):
    clouds = {value: rng.normal(5 * np.sum(value), 1, (100, 2)) for value in values}
    model, _ = learn(tmp_path, clouds, steps=4, period=period)
    kappas = torch.tensor(values[:2]).float()
    for module, second in ((model, kappas + 0.25), (model.network, kappas / 3)):
        program = torch.export.export(module, (torch.zeros(2, 7, 2), second)).module()
        noise = torch.rand(2, 7, 2) * 2 - 1
        torch.testing.assert_close(program(noise, second), module(noise, second))


def test_rejection_draws_from_the_weighted_law(rng):
    def propose():
        points = rng.normal(0, 2, (5000, 1))
        return points, stats.norm(1).logpdf(points[:, 0]) - stats.norm(0, 2).logpdf(points[:, 0])

    assert stats.kstest(sample_by_rejection(propose, 8000, rng)[:, 0], stats.norm(1).cdf)[1] > 0.01


def test_scores_do_not_depend_on_the_units_and_leave_out_a_constant_axis(rng):
    true = np.column_stack([rng.normal(size=(500, 2)), np.full(500, 0.1)])
    for units in ([1, 1, 1], [1e-6, 1e5, 7]):
        errors = moment_errors(true * [0.5, -1, 1] * units, true * units, FLAT)
        correlation = abs(np.corrcoef(true[:, :2].T)[0, 1])
        assert errors == pytest.approx({"variance": 0.75, "correlation": 2 * correlation})
        spreads = (true * units * axis_factors([true * units], FLAT)).std(0)
        assert spreads[0] == pytest.approx(spreads[1])


@pytest.mark.parametrize(
    ("means", "value"),
    [
        ({0.1: 0, 1: 10, 10: 9.99}, 5),
        ({0: 0, 1: 10, 10: 10.01}, 5),
        ({0: 0, 1: 10, 10: 10.01}, 12),
        ({0.01: 0.1, 0.1: 1, 1: 7.6, 10: 10, 100: 9.99}, 50),
    ],
)
def test_a_mean_that_saturates_is_not_overshot(rng, means, value):
    model = DeepParticle(list(means), [-1], [11], width=4)
    model.start_near({key: rng.normal(mean, 0.3, 2000) for key, mean in means.items()})
    assert model.sample(value, 2000, 0).mean() == pytest.approx(10, abs=0.15)


def test_a_flat_loss_reflects_in_the_walls_at_the_origin(rng):
    model = DeepParticle([1], [-180], [180], period=360, origin=[-180], width=4)
    model.start_near({1: rng.normal(-90, 10, 500)})
    assert model.sample(1, 500, 0).mean() == pytest.approx(-90, abs=3)


def test_the_trial_holds_out_an_inner_value_even_if_its_cloud_is_small(tmp_path, rng):
    clouds = {value: rng.normal(size=size) for value, size in {1: 500, 9: 30, 10: 500}.items()}
    _, metrics = learn(tmp_path, clouds, steps=2)
    assert (metrics["held_out"]["kappa"], metrics["held_out"]["is_inner"]) == (9, True)
