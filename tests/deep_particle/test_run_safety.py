"""A run among signals, schedulers, other runs and other people's Trainers."""

import json
import os
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

from rbcd_torch.deep_particle import (
    DeepParticle,
    ParticleData,
    Settings,
    WeightedNetwork,
    load_run,
    train,
)
from rbcd_torch.deep_particle.cli import main

from ..conftest import ROOT

SMALL = {"n_particles": 200, "periods": 3, "steps": 20, "batch_size": 50, "width": 4, "depth": 1}
SMALL |= {"kappas": (0.25, 0.125), "predict": ()}
SLURM = {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}


def test_numpy_scalars_in_the_settings_give_an_ordinary_run(tmp_path):
    odd = {"learning_rate": np.float64(1e-3), "seed": np.int64(1), "width": np.int32(4)}
    odd |= {"torus_loss": np.True_, "lam": np.float32(2)}
    train(tmp_path, Settings(**SMALL | odd), progress=False)
    stored = torch.load(tmp_path / "checkpoint.ckpt", weights_only=True)
    assert stored["hyper_parameters"]["learning_rate"] == 1e-3
    assert json.loads((tmp_path / "settings.json").read_text())["settings"]["seed"] == 1


@pytest.mark.parametrize("thing", [np.arange(2), np.str_("text"), pickle.loads])
def test_a_checkpoint_with_other_objects_is_refused(tmp_path, thing):
    torch.save({"format_version": 1, "thing": thing}, tmp_path / "checkpoint.ckpt")
    with pytest.raises(ValueError, match="more than tensors and plain data"):
        load_run(tmp_path)


@pytest.mark.parametrize(("sent", "devices"), [(signal.SIGTERM, 2), (signal.SIGINT, 1)])
def test_a_signal_ends_training_with_its_status_and_says_how_to_resume(tmp_path, sent, devices):
    words = "--kappas 0.25 0.2 --n-particles 200 --periods 3 --steps 99999 --batch-size 20"
    command = f"-m rbcd_torch.deep_particle train --out {tmp_path} --devices {devices} {words}"
    with subprocess.Popen(
        [sys.executable, *command.split()],
        cwd=ROOT,
        env=os.environ | SLURM | {"GLOO_SOCKET_IFNAME": "lo"},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while not (tmp_path / "checkpoint.ckpt").exists():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.1)
            process.send_signal(sent)
            printed = process.communicate()[1]  # Until the workers have gone too.
        finally:
            process.kill()
    assert process.returncode == 128 + sent
    assert "To resume it" in printed
    assert "Traceback" not in printed


def test_a_script_of_several_ddp_runs_skips_the_finished_ones(tmp_path, python):
    train(tmp_path / "a", Settings(**SMALL), progress=False)
    (tmp_path / "script.py").write_text(
        "from rbcd_torch.deep_particle import Settings, train\n"
        "import rbcd_torch.deep_particle.run.training as run; run.save_figures = lambda *_: None\n"
        f"for name in 'abc': print(name, len(train(name, Settings(**{SMALL}), devices=2)['loss']))"
    )
    printed = python("script.py", cwd=tmp_path, GLOO_SOCKET_IFNAME="lo")
    results = [line for line in printed.splitlines() if line[:2] in ("a ", "b ", "c ")]
    assert results == ["a 20", "b 20", "c 20"]


def _fit(clouds, model, **options):
    seen, quiet = (
        [],
        dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False),
    )
    watch = pl.callbacks.LambdaCallback(on_train_batch_start=lambda *given: seen.append(given[2]))
    trainer = pl.Trainer(accelerator="cpu", max_steps=3, callbacks=[watch], **quiet, **options)
    trainer.fit(model, ParticleData(clouds, clouds, batch_size=30, hold=2))
    return seen


def test_micro_batches_differ_and_each_is_held(rng):
    model = DeepParticle([1], [0, 0], [1, 1], width=4)
    seen = _fit({1: rng.random((99, 2))}, model, accumulate_grad_batches=2)
    firsts = [noise[0, 0, 0].item() for _, noise, _ in seen]
    assert firsts[:2] == firsts[2:4]
    assert len(set(firsts)) == 4


@pytest.mark.parametrize(
    ("module", "offset", "expected"),
    [(torch.float32, 0, torch.float32), (torch.float64, 0, torch.float64)]
    + [(torch.float32, 1e9, torch.float64)],
)
def test_batches_follow_the_modules_dtype_unless_it_blurs_them(rng, module, offset, expected):
    model = DeepParticle([1], [offset], [offset + 1], width=np.int64(4)).to(module)
    kappas, noise, particles = _fit({1: offset + rng.random((99, 1))}, model)[0]
    assert kappas.dtype == particles.dtype == model(noise, kappas).dtype == expected
    assert len(np.unique(model.sample(1, 50, 0))) == 50
    assert abs(model.sample(1, 500, 0).mean() - offset - 0.5) < 0.1
    assert type(model.hparams["width"]) is int


def test_help_usage_errors_and_simulate_import_neither_lightning_nor_matplotlib(python):
    script = (
        "import contextlib, sys; from rbcd_torch.deep_particle.cli import main\n"
        "for words in ('--help', 'train', 'train --out x --steps 0',"
        " 'simulate --kappa 1 --n-particles 9 --periods 2'):\n"
        "    with contextlib.suppress(SystemExit): main(words.split())\n"
        "print('loaded:', {'pytorch_lightning', 'matplotlib'} & set(sys.modules))"
    )
    assert "loaded: set()" in python("-c", script)


def test_a_trend_takes_values_that_float32_cannot_tell_apart():
    assert np.isfinite(DeepParticle((0, 1e-8, 1e-4, 1), [0], [1]).sample(0, 3)).all()


def test_a_new_run_does_not_resume_under_another_method(tmp_path):
    train(tmp_path, Settings(**SMALL, method=1), progress=False)
    with pytest.raises(ValueError, match="method was 1"):
        train(tmp_path, Settings(**SMALL), progress=False)


def test_a_run_resumes_from_its_stored_settings(tmp_path, capsys):
    metrics = train(tmp_path, Settings(**SMALL), progress=False)
    (tmp_path / "metrics.json").unlink()
    assert train(tmp_path, progress=False)["loss"] == metrics["loss"]
    main(["train", "--out", str(tmp_path), "--steps", "20"])
    assert (
        "keeps its stored settings: kappas=(0.25, 0.125), n_particles=200"
        in capsys.readouterr().err
    )


def test_method_2_trains_nothing(tmp_path):
    with pytest.raises(ValueError, match="method 2 no longer trains"):
        train(tmp_path / "run", Settings(**SMALL, method=2))
    assert not (tmp_path / "run").exists()
    with pytest.raises(ValueError, match="method 2 no longer trains"):
        _fit({1: np.eye(2)}, DeepParticle([1], [0, 0], [1, 1], method=2))


def test_a_loss_of_ones_own_is_called_at_every_step_of_the_default_method(rng):
    calls = []

    def loss(points, target):
        calls.append(True)
        return (points.mean(1) - target.mean(1)).abs().sum()

    model = DeepParticle([1], [0, 0], [1, 1], width=4, loss=loss)
    _fit({1: rng.random((99, 2))}, model)
    assert isinstance(model.network, WeightedNetwork) and len(calls) == 3
