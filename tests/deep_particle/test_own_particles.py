"""Weights, a period for each axis, and the columns' names, from the files to the samples."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from benchmarks import systems
from rbcd_torch.deep_particle import Settings, load_run, read_particles, train
from rbcd_torch.deep_particle.run import density_figure
from rbcd_torch.deep_particle.run.measures import Measure

from .conftest import run

TINY = {"steps": 2, "width": 4, "depth": 1}
POINTS = np.random.default_rng(0).normal(0, 2, (3000, 2))
#: They turn the points into a normal law with the mean (1, 0) and the variances (1, 4).
WEIGHTS = np.exp(POINTS[:, 0] ** 2 / 8 - (POINTS[:, 0] - 1) ** 2 / 2)
FRAME = pd.DataFrame({"x": POINTS[:, 0], "weight": WEIGHTS, "y": POINTS[:, 1]})


def learn(folder, cloud, weights=None, **changes):
    settings = Settings(**TINY | changes)
    train(folder, settings, particles={1: cloud}, weights=weights, progress=False)
    return load_run(folder)


def test_every_way_to_give_weights_learns_the_weighted_measure(tmp_path):
    np.savez(tmp_path / "a.npz", particles=POINTS, weights=WEIGHTS)
    FRAME.to_csv(tmp_path / "a.csv", index=False, float_format="%.17e")
    ways = [
        (POINTS, {1: WEIGHTS}),
        (tmp_path / "a.npz", None),
        (FRAME, "weight"),
        (FRAME.to_numpy(), 2),
        (tmp_path / "a.csv", 2),
    ]
    models = [learn(tmp_path / str(index), *way) for index, way in enumerate(ways)]
    flags = "--weights weight --columns x y --steps 2 --width 4 --depth 1"
    run("train --out", tmp_path / "run", f"--particles 1={tmp_path / 'a.csv'}", flags)
    expected = load_run(tmp_path / "run").sample(1, 5000, 0)
    np.testing.assert_allclose([expected.mean(0), expected.std(0)], [[1, 0], [1, 2]], atol=0.15)
    for model in models:
        np.testing.assert_allclose(model.sample(1, 5000, 0), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("cloud", "weights", "message"),
    [
        (POINTS, {1: -WEIGHTS}, "weights of the cloud at 1 must not be negative"),
        (POINTS, {1: np.nan * WEIGHTS}, "weights of the cloud at 1.*NaN"),
        (POINTS, {1: 0 * WEIGHTS}, "weights of the cloud at 1 are all zero"),
        (POINTS, {1: WEIGHTS[1:]}, "one number for each of 3000"),
        (POINTS, {1: np.arange(3000) < 3}, "an effective 3.0 particles"),
        (POINTS, {2: WEIGHTS}, "weights has the values"),
        (POINTS, WEIGHTS, "map values to arrays"),
        (POINTS, "w", "no names"),
        (FRAME, "mass", r"no column 'mass'.*\['x', 'weight', 'y'\]"),
        (FRAME, None, "--weights.*--columns"),
    ],
)
def test_bad_weights_are_named_before_anything_is_written(tmp_path, cloud, weights, message):
    with pytest.raises(ValueError, match=message):
        learn(tmp_path / "run", cloud, weights)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("torus_loss", [None, False])
def test_a_pendulum_has_one_period_and_keeps_its_range_of_angles(tmp_path, torus_loss):
    cloud = systems.pendulum(1, 4000, 0)
    model = learn(tmp_path, cloud, period=[360, np.inf], steps=40, torus_loss=torus_loss)
    points = model.sample(1, 20_000, 0)
    assert -180 <= points[:, 0].min() < -170 < 170 < points[:, 0].max() < 180
    np.testing.assert_allclose(points.std(0), cloud.std(0), rtol=0.1)


@pytest.mark.parametrize(
    ("period", "message"), [([1, 2, 3], "3 numbers.*2 axes"), ([1, 0], "positive on each axis")]
)
def test_bad_periods_are_named(tmp_path, period, message):
    with pytest.raises(ValueError, match=message):
        learn(tmp_path, POINTS, period=period)


def test_a_csv_of_samples_has_the_names_as_text(tmp_path):
    model = learn(tmp_path, pd.DataFrame(POINTS, columns=["φ, in °", "=1+1"]))
    run("sample", tmp_path, "--kappa 1 -n 9 --out", tmp_path / "x.csv")
    assert list(pd.read_csv(tmp_path / "x.csv")) == ["φ, in °", "'=1+1"]
    np.testing.assert_array_equal(read_particles(tmp_path / "x.csv"), model.sample(1, 9, 0))


def test_the_figure_shows_every_axis_in_its_range_and_clips_no_label(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(density_figure, "_SAMPLES", 2000)
    names = [f"the {k}th coordinate, which has a long name and a unit (kg m/s)" for k in range(4)]
    cloud = rng.uniform(-180, 180, (200, 4))
    model = learn(tmp_path, pd.DataFrame(cloud, columns=names), period=(np.inf,) * 3 + (360,))
    measures = {1: Measure(cloud[None], cloud[None])}
    figure: Figure = density_figure.draw_densities(model, measures, [], ["T"])
    figure.draw_without_rendering()
    ranges = {ax.get_xlabel().replace("\n", " "): ax.get_xlim() for ax in figure.axes}
    assert set(names) <= ranges.keys()
    assert ranges[names[3]] == (-180, 180)
    for ax in figure.axes:
        for label in (ax.xaxis.label, ax.yaxis.label, ax.title):
            corners = label.get_window_extent().corners()
            assert not label.get_text() or all(figure.bbox.contains(*xy) for xy in corners)
