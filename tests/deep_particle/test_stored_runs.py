"""The run folders of every release open, give the same samples, and resume."""

import json
import shutil

import numpy as np
import pytest

from rbcd_torch.deep_particle import DeepParticle, Settings, load_run, read_particles, train
from rbcd_torch.deep_particle.run.fitting import stored_curves
from rbcd_torch.deep_particle.run.folder import RunFolder

from ..conftest import ROOT
from .conftest import run

STORED = ROOT / "tests" / "released"


def copy_of(name, tmp_path):
    return shutil.copytree(STORED / name, tmp_path / "run")


def assert_ends_as_it_would_have(folder, value, atol=1e-3):
    expected = np.load(folder / "sample_when_finished.npy")
    np.testing.assert_allclose(load_run(folder).sample(value, 20, 0), expected, atol=atol)


@pytest.mark.parametrize(
    ("name", "version", "value"),
    [
        ("run", 1, 0.1),
        ("run_2", 2, 0.1),
        ("run_3", 3, 0.1),
        ("run_4", 4, (1.5, 0)),
        ("8db4384/flow_run", 4, 0.1),
        ("8db4384/own_run", 4, 1.5),
        ("8db4384/default_period_run", 4, 1.5),
        ("8db4384/finished_run", 4, 1.5),
        ("8db4384/method_2_run", 4, 1.5),
        ("format_5/run", 5, 1.5),
    ],
)
def test_a_stored_run_gives_the_same_samples(name, version, value):
    folder = STORED / name
    assert json.loads((folder / "settings.json").read_text())["format_version"] == version
    expected, checkpoint = read_particles(folder / "sample.npz"), folder / "checkpoint.ckpt"
    for model in (load_run(folder), DeepParticle.load_from_checkpoint(checkpoint)):
        found = model.sample(value, len(expected), 0)
        np.testing.assert_allclose(found, expected, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "value"), [("quick_run", 0.2), ("quick_run_3", 0.2), ("8db4384/flow_run", 0.1)]
)
def test_an_unfinished_run_resumes_with_the_command_that_began_it(tmp_path, name, value):
    folder = copy_of(name, tmp_path)
    words = (folder / "flags.txt").read_text()
    with pytest.raises(SystemExit, match=r"other settings \(seed was 0\)"):
        run("train --out", folder, words, "--seed 1")
    for _ in range(2):  # The second time, it is finished.
        run("train --out", folder, words)
    assert_ends_as_it_would_have(folder, value)


@pytest.mark.filterwarnings("ignore:.*far outside")  # One stored the flows' values of `predict`.
@pytest.mark.parametrize("name", ["own_run", "default_period_run"])
def test_an_unfinished_run_on_own_particles_resumes_from_its_stored_settings(tmp_path, name):
    folder = copy_of(f"8db4384/{name}", tmp_path)
    clouds = np.load(STORED / "8db4384" / "clouds.npy").astype(float)
    stored = stored_curves(RunFolder(folder))["loss"]
    particles = dict(zip((1.0, 2.0, 3.0), clouds, strict=True))
    losses = train(folder, particles=particles, progress=False)["loss"]
    assert (losses[:16], len(losses)) == (stored, 20)
    assert load_run(folder).period == (None if name == "own_run" else 2 * np.pi)
    if name == "own_run":  # It ends with the corrections of today's method.
        assert_ends_as_it_would_have(folder, 1.5, atol=0.8)


def test_an_unfinished_run_whose_method_is_gone_samples_and_says_how_to_train_again(tmp_path):
    folder = copy_of("quick_run_2", tmp_path)
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert np.isfinite(load_run(folder).sample(0.2, 20, 0)).all()
    with pytest.raises(SystemExit, match="method 2 no longer trains.*--overwrite"):
        run("train --out", folder, (folder / "flags.txt").read_text())
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_a_stored_run_with_numpy_scalars_opens_and_resumes(tmp_path):
    folder = copy_of("numpy_run", tmp_path)
    assert load_run(folder).hparams["learning_rate"] == 1e-3
    stored = json.loads((folder / "settings.json").read_text())["settings"]
    train(folder, Settings(**stored | {"learning_rate": np.float64(1e-3), "method": 1}))
    assert_ends_as_it_would_have(folder, 0.2)


def test_method_2_takes_values_that_float32_cannot_tell_apart():
    assert np.isfinite(DeepParticle((0, 1e-8, 1e-4, 1), [0], [1], method=2).sample(0, 3)).all()
