"""The Lightning modules, `train` and the Lightning example on a device."""

import logging
import runpy
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import AcceleratorRegistry, CPUAccelerator

from rbcd_torch.deep_particle import DeepParticle, ParticleData, Settings, load_run, train
from rbcd_torch.deep_particle.run import correcting
from rbcd_torch.deep_particle.run.measures import Measure

KAPPAS = (1.0, 2.0, 3.0)
#: Eight pairs give the trend terms of every kind.
PAIRS = [(first, second) for first in (1.0, 1.5, 2.0, 3.0) for second in (-1.0, 1.0)]
logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)


def accelerator_of(device):
    """Name the device for Lightning, which gives an accelerator's device only to its own names."""
    if device.type != "sim":
        return device.type

    class Simulated(CPUAccelerator):
        def setup_device(self, device):
            assert device.type == "sim"

        @staticmethod
        def get_parallel_devices(devices):
            return [device] * devices

    AcceleratorRegistry.register("cuda", Simulated, override=True)
    return "cuda"


def make_trainer(device, steps):
    accelerator = accelerator_of(device)
    return pl.Trainer(accelerator=accelerator, devices=1, max_steps=steps, barebones=True)


def make_model(method, values=KAPPAS):
    """Give the same weights on every default device, whose random numbers differ."""
    model = DeepParticle(values, [0, 0], [5, 5], width=4, depth=1, method=method, refresh=2)
    rng = np.random.default_rng(0)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.copy_(torch.from_numpy(rng.normal(0, 0.1, parameter.shape)).float())
    return model


def fit_and_sample(t, method, values=KAPPAS):
    seen, unseen = (
        {value: t.fixed(40, 2) + float(np.sum(value)) for value in values} for _ in "ab"
    )
    between = np.mean(values[:3], axis=0) * 0.75
    model = make_model(method, values)
    model.start_near(seen)
    untrained = model.sample(between, 10, seed=0)
    data = ParticleData(seen, unseen, batch_size=16, even=method > 1)
    make_trainer(t.device, steps=3).fit(model, data)
    return untrained, model.to(t.device).sample(between, 10, seed=0)


def sample_corrected(t):
    """Sample a model on a cylinder, with a path, an affine map and a reweighing."""
    clouds = {value: t.array(40, 2) + 50 * value for value in KAPPAS}
    measures = {value: Measure(cloud[None], cloud[None]) for value, cloud in clouds.items()}
    with torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        model = DeepParticle(KAPPAS, [0, 0], [5, 50], period=(5, np.inf), torus_loss=True, width=4)
        model.start_near(clouds)
        correcting.correct(model, Settings(steps=4), measures, reweigh=True)
    return model.to(t.device).sample(np.mean(KAPPAS), 10, seed=0)


def batches_of_fit(device, offset=0.0):
    """Train on clouds at this distance from the origin, and give the batch of each step."""
    rng = np.random.default_rng(0)
    clouds = {kappa: rng.random((40, 2)) + offset for kappa in KAPPAS}
    data = ParticleData(clouds, clouds, batch_size=16, even=True)
    step = DeepParticle.training_step
    batches = []

    def record(self, batch):
        batches.append(batch)
        return step(self, batch)

    with mock.patch.object(DeepParticle, "training_step", record):
        make_trainer(device, 2).fit(make_model(3), data)
    return batches


def check_batches(device, widest):
    (_, noise, target), (_, _, next_target) = batches_of_fit(device)
    assert (noise.device, noise.stride(0)) == (device, 0)
    assert next_target is target  # The kept batch did not travel again.
    clouds = dict.fromkeys(KAPPAS, np.eye(4, 2))
    data = ParticleData(clouds, clouds, even=True)
    _, noise, _ = data.transfer_batch_to_device(next(iter(data.train_dataloader())), device, 0)
    assert (noise.device, noise.stride(0)) == (device, 0)

    if widest == torch.float64:
        assert {tensor.dtype for tensor in batches_of_fit(device, offset=1e5)[0]} == {widest}
    else:
        with pytest.raises(ValueError, match="no float64, and float32 blurs"):
            batches_of_fit(device, offset=1e5)


@mock.patch("rbcd_torch.deep_particle.run.training.save_figures", mock.Mock())
def check_resuming(device, values=KAPPAS):
    """A run that moves to the device and back ends with the network of a run on the CPU."""
    rng = np.random.default_rng(0)
    clouds = {value: rng.random((40, 2)) + value for value in values}
    between = np.mean(values, axis=0)
    settings = Settings(period=None, predict=(), steps=6, width=4, depth=1, batch_size=16)
    step = DeepParticle.training_step
    devices = []

    def run(folder, accelerator, last_step=None):
        def record(self, batch):
            if self.global_step == last_step:
                raise MemoryError
            devices.append(self.network.first.weight.device.type)
            return step(self, batch)

        with mock.patch.object(DeepParticle, "training_step", record):
            train(folder, settings, particles=clouds, accelerator=accelerator, progress=False)

    with tempfile.TemporaryDirectory() as name:
        moved = Path(name, "moved")
        with pytest.raises(MemoryError):
            run(moved, "cpu", last_step=2)
        with pytest.raises(MemoryError):
            run(moved, accelerator_of(device), last_step=4)
        stored = torch.load(moved / "checkpoint.ckpt", weights_only=True)
        assert all(tensor.is_cpu for tensor in stored["state_dict"].values())
        run(moved, "cpu")
        # The steps after those train the network that is scored on a held-out value.
        assert devices[:6] == ["cpu"] * 2 + [device.type] * 2 + ["cpu"] * 2

        run(Path(name, "there"), accelerator_of(device))
        run(Path(name, "here"), "cpu")
        expected = load_run(Path(name, "here")).sample(between, 10, seed=0)
        for folder in (moved, Path(name, "there")):
            found = load_run(folder).sample(between, 10, seed=0)
            np.testing.assert_allclose(found, expected, atol=1e-2)


def check_lightning_example(device):
    """The script runs as written, where Lightning's default accelerator is this device."""
    example = runpy.run_path("examples/lightning_trainer.py")
    generator = example["Generator"]
    step = generator.training_step
    devices = set()

    def record(self, batch):
        loss = step(self, batch)
        devices.add(loss.device)
        return loss

    generator.training_step = record
    accelerator = accelerator_of(device)
    trainer = partial(pl.Trainer, accelerator=accelerator, devices=1, enable_progress_bar=False)
    with tempfile.TemporaryDirectory() as name:
        cloud = Path(name, "cloud.npy")
        picture = Path(name, "generator.png")
        np.save(cloud, np.random.default_rng(0).normal(size=(100, 2)))
        words = ["", str(cloud), "--steps", "5", "--out", str(picture)]
        with mock.patch("sys.argv", words), mock.patch.object(pl, "Trainer", trainer):
            example["main"]()
        assert picture.exists()
    assert devices == {device}
