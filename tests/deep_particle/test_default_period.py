"""Own particles are never wrapped in silence by a period that nobody chose."""

import copy
import dataclasses
import json
import pickle

import numpy as np
import pytest

from rbcd_torch.deep_particle import Settings, load_run, train
from rbcd_torch.deep_particle.cli import main
from rbcd_torch.deep_particle.own_particles import own_measures, read_clouds
from rbcd_torch.deep_particle.torus import PERIOD

pytestmark = pytest.mark.filterwarnings("error:.*default period")

TINY = {"predict": (), "steps": 2, "width": 4, "depth": 1}
NORMAL = np.random.default_rng(0).normal(size=(200, 1))
COPIES = [
    copy.copy,
    copy.deepcopy,
    lambda settings: dataclasses.replace(settings, seed=1),
    lambda settings: pickle.loads(pickle.dumps(settings)),
]


def read(particles, settings):
    own_measures(read_clouds(particles), dataclasses.replace(settings, kappas=particles), None)


def test_the_default_period_warns_and_gives_the_run_of_a_chosen_one(tmp_path):
    with pytest.warns(UserWarning, match="period=None") as caught:
        metrics = train(tmp_path, Settings.quick(**TINY), particles={1: NORMAL}, progress=False)
    assert [w.filename for w in caught if "period=None" in str(w.message)] == [__file__]
    stored = json.loads((tmp_path / "settings.json").read_text())["settings"]
    assert stored["period"] == 2 * np.pi
    assert list(stored) == [field.name for field in dataclasses.fields(Settings)]
    chosen = Settings.quick(period=2 * np.pi, **TINY)
    assert train(tmp_path, chosen, particles={1: NORMAL}, progress=False) == metrics


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_copy_of_the_settings_knows_whether_the_period_was_chosen(duplicate):
    default, chosen = duplicate(Settings()), duplicate(Settings(period=PERIOD))
    assert (default, hash(default), repr(default)) == (chosen, hash(chosen), repr(chosen))
    assert type(default.period) is float
    for outside in (-np.abs(NORMAL) * 1e-9, NORMAL + 10):
        with pytest.warns(UserWarning, match="cloud at 2 .*period=None"):
            read({1: np.abs(NORMAL), 2: outside}, default)
        read({2: outside}, chosen)
        read({2: outside}, dataclasses.replace(default, period=2 * np.pi))


def test_particles_that_fill_the_default_period_in_float32_give_no_warning():
    read({1: np.linspace(0, PERIOD, 20, dtype=np.float32)}, Settings())


@pytest.mark.parametrize(("flags", "period"), [([], None), (["--period", repr(PERIOD)], PERIOD)])
def test_the_command_wraps_own_particles_only_when_asked(tmp_path, flags, period):
    np.save(tmp_path / "a.npy", NORMAL)
    files = ["--out", str(tmp_path / "run"), "--particles", f"1={tmp_path / 'a.npy'}"]
    main(["train", "--quick", "--steps", "2", "--width", "4", *files, *flags])
    model = load_run(tmp_path / "run")
    assert model.period == period
    assert (model.sample(1, 500, 0).min() < 0) == (period is None)
