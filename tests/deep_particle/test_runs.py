import json
import shutil

import numpy as np
import pytest
import torch

from rbcd_torch import solve_sample
from rbcd_torch.deep_particle import (
    DeepParticle,
    Settings,
    load_run,
    read_particles,
    simulate,
    train,
)
from rbcd_torch.deep_particle.files.storage import write_atomically
from rbcd_torch.deep_particle.run import measures

from .conftest import run

# With a larger step size, training would magnify the rounding in which two runs differ.
TINY = (
    "--kappas 0.25 0.2 0.125 --n-particles 600 --periods 6 --steps 60 --batch-size 200 --width 16 "
    "--learning-rate 0.0003"
)


def weights(folder):
    return torch.load(folder / "checkpoint.ckpt", weights_only=True)["state_dict"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    run("train --out", folder, TINY)
    return folder


@pytest.mark.figures
def test_the_quick_run_predicts_the_measure_at_a_new_kappa(tmp_path, rng, monkeypatch):
    monkeypatch.setattr("rbcd_torch.deep_particle.run.density_figure._SAMPLES", 20_000)
    run("train --out", tmp_path, "--quick")
    run("sample", tmp_path, "--kappa 0.0625 -n 2000 --out", tmp_path / "x.npy")
    predicted = np.load(tmp_path / "x.npy")
    truth = simulate("cellular", 0.0625, n_particles=2000, periods=12, seed=5).particles
    assert 0 <= predicted.min() < predicted.max() < 2 * np.pi
    assert solve_sample(predicted, truth, period=2 * np.pi).value ** 0.5 < 0.35  # Uniform: 1.2.
    start = json.loads((tmp_path / "metrics.json").read_text())["head_starts"][0]
    assert start["network"][3] == pytest.approx(2.63170, rel=0.02)
    assert start["growth"]["uniform"][0] < 0.9 * start["growth"]["nearest"][0]
    farthest = json.loads((tmp_path / "metrics.json").read_text())["distances"][-1]
    assert farthest["kappa"] == 2**-5
    assert farthest["network"] < 0.9 * farthest["baseline"]
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "densities.png",
        "loss.png",
        "eigenvalue.png",
    }


def test_a_killed_run_resumes_to_the_same_network_without_simulating_again(
    finished, tmp_path, monkeypatch
):
    step = DeepParticle.training_step

    def dying(self, batch):
        if self.global_step == 33:
            raise MemoryError
        return step(self, batch)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(DeepParticle, "training_step", dying)
        run("train --out", tmp_path, TINY)
    assert torch.load(tmp_path / "checkpoint.ckpt", weights_only=True)["global_step"] == 30
    monkeypatch.delattr(measures, "simulate")
    for _ in range(2):  # The second time, it dies between the last checkpoint and the metrics.
        run("train --out", tmp_path, TINY)
        torch.testing.assert_close(weights(tmp_path), weights(finished))
        assert len(json.loads((tmp_path / "metrics.json").read_text())["loss"]) == 60
        (tmp_path / "metrics.json").unlink()


@pytest.mark.parametrize("accelerator", ["abacus", "tpu"])
def test_an_accelerator_that_is_not_there_is_refused_before_the_run_begins(tmp_path, accelerator):
    with pytest.raises(SystemExit, match=f"accelerator='{accelerator}' with devices=1 cannot"):
        run("train --out", tmp_path / "run", TINY, "--accelerator", accelerator)
    assert not (tmp_path / "run").exists()


def test_two_processes_train_the_same_network_as_one(finished, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    run("train --devices 2 --out", tmp_path, TINY)
    torch.testing.assert_close(weights(tmp_path), weights(finished), atol=1e-3, rtol=0)
    two, one = (
        json.loads((folder / "metrics.json").read_text()) for folder in (tmp_path, finished)
    )
    np.testing.assert_allclose(two["validation"], one["validation"], rtol=1e-3)


def test_nothing_is_overwritten_unasked(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "run")
    (folder / "notes.txt").write_text("mine")
    before = (folder / "checkpoint.ckpt").read_bytes()
    run("train --out", folder, TINY)
    with pytest.raises(SystemExit, match="steps was 60.*--overwrite"):
        run("train --out", folder, TINY, "--steps 7")
    assert (folder / "checkpoint.ckpt").read_bytes() == before
    run("train --out", folder, TINY, "--steps 7 --overwrite --torus-loss")
    assert load_run(folder).hparams["steps"] == 7
    assert (folder / "notes.txt").read_text() == "mine"
    sample = "sample", folder, "--kappa 0.1 -n 5 --out", tmp_path / "x.csv"
    run(*sample)
    with pytest.raises(SystemExit, match="exists"):
        run(*sample)
    assert np.array_equal(read_particles(tmp_path / "x.csv"), load_run(folder).sample(0.1, 5, 0))


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(ZeroDivisionError):
        write_atomically(tmp_path / "file", lambda file: file.write(b"new") / 0)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_own_particles_teach_the_trend_between_values(tmp_path, rng):
    for value in (-1, 0, 2):
        np.savetxt(tmp_path / f"{value}.txt", 1e3 + 5 * value + rng.normal(size=(600, 1)))
    files = [f"--particles={value}={tmp_path}/{value}.txt" for value in (-1, 0, 2)]
    command = "train --quick --out", tmp_path / "run", *files
    run(*command)
    between = load_run(tmp_path / "run").sample(1, 4000, 0)
    assert between.mean() == pytest.approx(1005, abs=1)
    assert between.std() == pytest.approx(1, abs=0.4)
    np.savetxt(tmp_path / "0.txt", rng.normal(size=600))
    with pytest.raises(SystemExit, match="the particles differ"):
        run(*command)


def test_simulate_saves_particles_that_can_start_another_run(tmp_path, capsys):
    run("simulate --kappa 0.25 --n-particles 3000 --periods 9 --out", tmp_path / "a.npz")
    run("simulate --kappa 0.25 --periods 3 --burn-in 0 --init", tmp_path / "a.npz")
    eigenvalue = float(capsys.readouterr().out.splitlines()[-1].split()[1])
    assert eigenvalue == pytest.approx(3.40933, rel=0.02)
    assert np.load(tmp_path / "a.npz")["format_version"] == 1


def test_a_mixture_that_moves_is_predicted_better_than_by_its_neighbours(tmp_path, rng):
    def cloud(value):
        modes = rng.choice([[-1, 0], [1, 0], [0, 2]], 3000) * (2 + value)
        return 1e-9 * (modes + (0.2 + 0.1 * value) * rng.normal(size=(3000, 2)))

    settings = Settings.quick(period=None, predict=(), steps=400)
    train(tmp_path, settings, particles={k: cloud(k) for k in (0, 1, 2)}, progress=False)
    truth, predicted = cloud(0.5), load_run(tmp_path).sample(0.5, 3000, 0)
    ours, *nearest = (solve_sample(x, truth, p=1).value for x in (predicted, cloud(0), cloud(1)))
    assert ours < 0.6 * min(nearest)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sample {} --kappa 0.1 --out {}/x.npy", "has no checkpoint"),
        ("sample {} --kappa 0.1 --out {}/x.mat", "must end in"),
        ("train --out {}/run --particles a.csv", "VALUE=FILE"),
        ("train --out {}/run --particles 1={}/none.csv", "No such file"),
        ("train --out {}/run --kappas -1", "kappa must be a positive"),
        ("train --out {}/run --steps 0", "steps must be"),
        ("train --out {}/run --devices 9", "cannot share out 8"),
    ],
)
def test_a_bad_command_is_named_and_leaves_nothing(tmp_path, words, message):
    with pytest.raises(SystemExit, match=message):
        run(words.replace("{}", str(tmp_path)))
    assert not list(tmp_path.iterdir())


def test_a_damaged_or_newer_checkpoint_is_named(tmp_path):
    (tmp_path / "checkpoint.ckpt").write_bytes(b"PK half a file")
    with pytest.raises(ValueError, match="damaged"):
        load_run(tmp_path)
    torch.save({"format_version": 99}, tmp_path / "checkpoint.ckpt")
    with pytest.raises(ValueError, match="Upgrade"):
        load_run(tmp_path)
