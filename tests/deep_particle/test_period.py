"""Own particles are never wrapped by a period that nobody chose."""

import json

import numpy as np
import pytest

from rbcd_torch.deep_particle import Settings, load_run, train
from rbcd_torch.deep_particle.cli import main

TINY = {"steps": 2, "width": 4, "depth": 1}
NORMAL = np.random.default_rng(0).normal(size=(200, 1))


def stored_settings(folder):
    return json.loads((folder / "settings.json").read_text())["settings"]


def test_own_particles_lie_in_flat_space_and_are_predicted_nowhere_by_default(tmp_path):
    assert Settings().period is Settings().predict is None
    train(tmp_path, Settings(**TINY), particles={1: 10 + NORMAL}, progress=False)
    assert (stored_settings(tmp_path)["period"], stored_settings(tmp_path)["predict"]) == (None, [])
    assert load_run(tmp_path).sample(1, 5000, 0).mean() == pytest.approx(10, abs=0.3)
    with pytest.raises(ValueError, match="torus_loss needs a period"):
        train(tmp_path / "new", Settings(torus_loss=True), particles={1: NORMAL})


def test_a_flow_has_its_own_torus_and_predictions(tmp_path):
    settings = Settings(kappas=[0.25], n_particles=30, periods=2, **TINY)
    train(tmp_path, settings, progress=False)
    assert load_run(tmp_path).period == stored_settings(tmp_path)["period"] == 2 * np.pi
    assert stored_settings(tmp_path)["predict"] == [2**-4, 2**-4.5, 2**-5]
    with pytest.raises(ValueError, match="the flows have period 2π"):
        train(tmp_path / "new", Settings(period=1))


@pytest.mark.parametrize(("flags", "period"), [([], None), (["--period", "6"], 6)])
def test_the_command_wraps_own_particles_only_when_asked(tmp_path, flags, period):
    np.save(tmp_path / "a.npy", NORMAL)
    files = ["--out", str(tmp_path / "run"), "--particles", f"1={tmp_path / 'a.npy'}"]
    main(["train", "--quick", "--steps", "2", "--width", "4", *files, *flags])
    model = load_run(tmp_path / "run")
    assert model.period == period
    assert period is None or np.ptp(model.sample(1, 500, 0)) < period
