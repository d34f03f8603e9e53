"""Systems with several parameters, the parameters' names, and what a run prints and draws."""

import itertools
import json
import logging
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.text import Text
from scipy import special, stats

from benchmarks import langevin
from rbcd_torch.deep_particle import (
    DeepParticle,
    ParticleData,
    Settings,
    WeightedNetwork,
    load_run,
    read_particles,
    train,
)
from rbcd_torch.deep_particle.cli import main
from rbcd_torch.deep_particle.networks.frames import frames_from_ends
from rbcd_torch.deep_particle.run import density_figure
from rbcd_torch.deep_particle.run.fitting import build_modules
from rbcd_torch.deep_particle.run.measures import Measure

from ..conftest import ROOT

pytestmark = pytest.mark.usefixtures("one_thread")

TINY = {"period": None, "steps": 20, "width": 4, "depth": 1, "batch_size": 40}
GRID = list(itertools.product([1.0, 2.0, 4.0], [-1.0, 1.0]))
CLOUD = np.random.default_rng(0).normal(size=(100, 2))
CLOUDS = {value: CLOUD + value for value in GRID}


@pytest.fixture
def small_figures(monkeypatch):
    monkeypatch.setattr(density_figure, "_SAMPLES", 2000)


def test_the_shares_of_two_wells_follow_temperature_and_tilt(tmp_path):
    system = langevin.SYSTEMS["double-well"]
    values = itertools.product([0.35, 0.55, 0.9], [-0.4, 0.0, 0.4])
    clouds = {v: langevin.draw_exactly(system, v, 10_000, seed) for seed, v in enumerate(values)}
    settings = Settings.quick(period=None, steps=300, width=32, batch_size=1000)
    train(tmp_path, settings, particles=clouds, progress=False)
    x = np.linspace(-3, 3, 600)
    for temperature, tilt in [(0.45, 0.2), (0.7, -0.2)]:
        # Integrating y out of exp(-V/T) leaves this density of x.
        density = np.exp(-((x**2 - 1) ** 2 + tilt * x) / temperature)
        points = load_run(tmp_path).sample((temperature, tilt), 20_000, 0)
        assert stats.wasserstein_distance(points[:, 0], x, v_weights=density) < 0.04
        across_valley = points[:, 1] - points[:, 0] ** 2 / 2
        assert across_valley.std() == pytest.approx(temperature**0.5 / 2, rel=0.1)


def test_scattered_values_of_four_parameters_give_a_quadratic_trend_exactly(rng):
    def centre(value):
        return np.array([value[0] * value[1] + value[2], value[3] ** 2])

    values = list(map(tuple, rng.uniform(-1, 1, (30, 4))))
    model = DeepParticle(values, [-5, -5], [5, 5], width=4)
    model.start_near({value: CLOUD + centre(value) for value in values})
    for value in [(0.1, 0.5, -0.3, 0.2), (1.2, -0.2, 0.0, 0.1)]:
        shift = model.sample(value, 5, 0) - model.sample((0, 0, 0, 0), 5, 0)
        np.testing.assert_allclose(shift - centre(value), 0, atol=1e-3)


@pytest.mark.parametrize(
    "codes",
    [
        list(itertools.product([-1, -0.3, 0.4, 1], repeat=2)),
        list(itertools.product([-1, 0, 1], repeat=4)),
        [(c, c) for c in (-1, -0.5, 0, 1)],
        [(c, 0) for c in (-1, 0, 1e-3, 0.5, 1)],
        [(0, 0, 0)],
    ],
    ids=["grid", "large grid", "line", "near repeat", "one value"],
)
def test_the_terms_are_orthonormal_and_stay_small_in_the_range(rng, codes):
    network = WeightedNetwork(1, codes, periodic=False, width=4)
    terms = network.terms(torch.tensor(codes).float())
    torch.testing.assert_close(
        terms.T @ terms / len(codes), torch.eye(terms.shape[1]), atol=1e-4, rtol=0
    )
    in_range = torch.tensor(rng.uniform(-1, 1, (200, len(codes[0])))).float()
    assert network.terms(in_range).abs().max() < 20


def test_clouds_share_a_frame_only_along_an_axis_with_fixed_modes(rng):
    def cloud(share):
        noise = rng.normal(size=(3, 5000))
        mode = np.where(rng.random(5000) < share, 9, 0)
        return np.column_stack([noise[0] + mode, noise[1] + 9 * share, noise[2] * (1 + 9 * share)])

    shares = np.array([0, 0.1, 0.6])
    centres, spreads = frames_from_ends([cloud(share) for share in shares])
    np.testing.assert_allclose(centres[:, 0], 4.5, atol=0.3)
    np.testing.assert_allclose(centres[:, 1], 9 * shares, atol=0.3)
    np.testing.assert_allclose(spreads[:, 2], 1 + 9 * shares, rtol=0.1)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_map_has_true_gradients_in_several_parameters(rng, periodic):
    codes = list(itertools.product([-1, 0, 1], repeat=2))
    network = WeightedNetwork(2, codes, periodic, width=4, depth=1).double()
    for tensor in network.parameters():
        torch.nn.init.normal_(tensor, std=0.5)
    noise = torch.tensor(rng.uniform(-1, 1, (1, 3, 2)), requires_grad=True)
    at = torch.tensor([[0.0, -0.4], [1.5, 0.2]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(network, (noise, at))


def test_two_parameters_are_learnt_on_a_torus(tmp_path, rng):
    values = itertools.product([1.0, 2.0], [-0.5, 0.0, 0.5])
    clouds = {(k, mean): rng.vonmises(mean, k, (5000, 1)) for k, mean in values}
    settings = Settings.quick(period=2 * np.pi, steps=200, width=16)
    train(tmp_path, settings, particles=clouds, progress=False)
    angles = load_run(tmp_path).sample((1.5, -0.25), 20_000, 0)
    assert -np.pi <= angles.min() < angles.max() < np.pi
    expected = special.i1(1.5) / special.i0(1.5) * np.exp(-0.25j)
    assert abs(np.exp(1j * angles).mean() - expected) < 0.04


def test_many_tuples_share_the_points_of_a_batch():
    values = list(itertools.product(range(4), repeat=3))
    measures = dict.fromkeys(values, Measure(CLOUD[None], CLOUD[None]))
    _, data = build_modules(Settings(kappas=values, **TINY), measures)
    kappas, _, particles = next(iter(data.train_dataloader()))
    assert (kappas.shape, particles.shape) == ((64, 3), (64, 10, 2))


def test_one_parameter_that_float32_blurs_gives_float64_batches():
    clouds = {(1e9 + step, 1e9 * step): CLOUD for step in range(3)}
    kappas, _, _ = next(iter(ParticleData(clouds, clouds).train_dataloader()))
    assert kappas.tolist() == list(map(list, clouds))


def test_a_killed_run_resumes_to_the_same_network_in_silence(tmp_path, monkeypatch, capfd, caplog):
    def run(folder, clouds=CLOUDS, names=("T", "tilt")):
        settings = Settings(names=names, predict=np.array([[3, 0]]), **TINY)
        return train(tmp_path / folder, settings, particles=clouds, progress=False)

    step = DeepParticle.training_step

    def dying(self, batch):
        if self.global_step == 11:
            raise MemoryError
        return step(self, batch)

    logger = logging.getLogger("pytorch_lightning")
    caplog.set_level(logging.INFO, logger.name)
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(DeepParticle, "training_step", dying)
        run("killed")
    with pytest.raises(ValueError, match=r"names was \('T', 'tilt'\)"):
        run("killed", names=("tilt", "T"))
    metrics = run("killed", dict(reversed(CLOUDS.items())))
    assert run("killed") == metrics  # This reads the finished run's file.
    run("whole")
    killed, whole = (load_run(tmp_path / folder) for folder in ("killed", "whole"))
    torch.testing.assert_close(killed.state_dict(), whole.state_dict())
    again = pickle.loads(pickle.dumps(killed))
    np.testing.assert_array_equal(
        again.sample([3, 0], 5, 0), killed.sample(torch.tensor([3, 0]), 5, 0)
    )
    assert (capfd.readouterr(), caplog.messages) == (("", ""), [])
    assert logger.level == logging.INFO


@pytest.mark.figures
def test_the_command_takes_tuples_and_names(tmp_path, capsys, small_figures):
    files = []
    for index, (first, second) in enumerate(itertools.product([-1, 0.5], [-2, 2])):
        np.save(tmp_path / f"{index}.npy", CLOUD[:, :1] + first + second)
        files.append(f"{first},{second}={tmp_path}/{index}.npy")
    flags = "--steps 4 --width 4 --predict -0.5,1 (0,0)".split()  # noqa: SIM905
    for names in (["T", "tilt"], ["T,tilt"]):  # The second command finds the same run finished.
        main(["train", "--out", str(tmp_path), "--particles", *files, *flags, "--names", *names])
        heading, first_row, *_ = capsys.readouterr().out.splitlines()
        assert heading.split()[:3] == ["T", "tilt", "W2"]
        assert first_row.split()[:3] == ["0.5", "2", "trained"]
    stored = json.loads((tmp_path / "settings.json").read_text())["settings"]
    assert stored["predict"] == [[-0.5, 1], [0, 0]]
    main(["sample", str(tmp_path), "--kappa", "-0.5,1", "--out", str(tmp_path / "x.npz")])
    assert read_particles(tmp_path / "x.npz").mean() == pytest.approx(0.5, abs=0.3)
    assert np.load(tmp_path / "x.npz")["kappa"].tolist() == [-0.5, 1]


def test_a_stored_run_of_format_4_gives_the_same_samples_and_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "released" / "run_4", tmp_path / "run")
    expected = read_particles(folder / "sample.npz")
    np.testing.assert_allclose(load_run(folder).sample((1.5, 0), 20, 0), expected, atol=1e-4)
    cloud = np.load(folder / "cloud.npy")
    settings = Settings(names=("T", "tilt"), predict=[(1.5, 0)], learning_rate=1e-3, **TINY)
    train(folder, settings, particles={v: cloud * v[0] + v[1] for v in GRID + [(3, 0)]})
    expected = np.load(folder / "sample_when_finished.npy")  # It had no correction of moments.
    np.testing.assert_allclose(load_run(folder).sample((1.5, 0), 20, 0), expected, atol=0.3)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([(1, 2), (1, 2, 3)], {}, r"equally many .* 2 in \(1, 2\) and 3 in \(1, 2, 3\)"),
        ([1, (1, 2)], {}, "equally many"),
        ([(1, 2, 3, 4, 5)], {}, "1 to 4 parameters"),
        ([()], {}, "1 to 4 parameters"),
        ([(1, "hot")], {}, "neither a number nor a tuple"),
        ([(1, np.nan)], {}, "must be finite"),
        ([1, (1,)], {}, "two clouds for one value"),
        (GRID, {"predict": (2, 0)}, "sequence of tuples"),
        (GRID, {"predict": [(2, 0, 1)]}, "predict must have 2 parameters"),
        ([1, 2], {"predict": [(2, 0)]}, "predict must have 1 parameter "),
        (GRID, {"predict": [(0, 0)]}, "predict must be positive"),
        (GRID, {"names": "T"}, "one entry for each parameter"),
        (GRID, {"names": ["T", "T"]}, "distinct"),
        (GRID, {"names": ["T", 2]}, "strings"),
        (GRID, {"method": 1}, "method=1 takes one parameter"),
    ],
)
def test_bad_values_and_names_are_named_and_leave_nothing(tmp_path, values, options, message):
    with pytest.raises(ValueError, match=message):
        train(tmp_path, Settings(**TINY, **options), particles=dict.fromkeys(values, CLOUD))
    assert not list(tmp_path.iterdir())


def test_the_flows_and_the_command_refuse_what_they_cannot_take(tmp_path):
    with pytest.raises(ValueError, match="tuples are for your own particles"):
        train(tmp_path, Settings(kappas=GRID))
    with pytest.raises(ValueError, match="one entry for each parameter"):
        train(tmp_path, Settings(names=("a", "b")))
    command = ["train", "--out", str(tmp_path), "--particles"]
    with pytest.raises(SystemExit, match="equally many"):
        main([*command, "1,2=a.csv", "3=b.csv"])
    with pytest.raises(SystemExit, match="decimal point"):
        main([*command, f"0,5={tmp_path}/a.csv", f"0,25={tmp_path}/b.csv"])
    with pytest.raises(ValueError, match="kappa must have 2 parameters"):
        DeepParticle(GRID, [0], [1], width=4, method=3).sample(2, 5)


@pytest.mark.parametrize(
    ("trained", "near", "far"),
    [
        (Settings.kappas, 2**-5, 2**-6),
        ([-1, 1], 2, 3),
        (GRID, (2, -2), (2, -3)),
        (GRID, (0.7, 0), (100, 0)),
        ([(0, 0), (1, 1), (2, 2)], (1, 1.5), (0, 2)),
        ([(0, 5), (1, 5)], (0.5, 5), (0.5, 5.1)),
    ],
)
def test_only_a_value_far_outside_the_trained_ones_warns(trained, near, far):
    model = DeepParticle(trained, [0], [1], width=4, method=3)
    model.sample(near, 1)
    with pytest.warns(UserWarning, match="far outside the trained values") as caught:
        model.sample(far, 1)
    assert caught[0].filename == __file__


@pytest.mark.figures
def test_figures_have_no_holes_and_show_names_as_plain_text(tmp_path, monkeypatch, small_figures):
    figures = []

    def record(*arguments):
        figures.append(density_figure.draw_densities(*arguments))
        return figures[-1]

    monkeypatch.setattr("rbcd_torch.deep_particle.run.figures.draw_densities", record)
    names = (r"$\broken{$", "_b")
    columns = [r"$\q$", "cost in $"]
    frames = {value: pd.DataFrame(cloud, columns=columns) for value, cloud in CLOUDS.items()}
    settings = Settings(names=names, predict=[(3, 0), (3, 9)], **TINY)
    with pytest.warns(UserWarning, match="_b = 9 is far outside .* _b from -1 to 1") as caught:
        train(tmp_path, settings, particles=frames, progress=False)
    assert [w.filename for w in caught if "far outside" in str(w.message)] == [__file__]
    panels = [ax for ax in figures[0].axes if ax.get_title()]
    assert len(panels) == 12
    assert all(ax.has_data() and ax.get_visible() for ax in panels)
    texts = {text.get_text() for text in figures[0].findobj(Text)}
    assert {*columns, r"$\broken{$ = 3, _b = 0" + "\nNetwork, predicted"} <= texts
