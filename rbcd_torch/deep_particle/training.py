"""A run gets its particles, trains or resumes, assesses the network and writes its folder."""

import dataclasses
import math
import time
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from tqdm import tqdm

from .._common.checks import check_count
from .assessment import assess
from .checkpoints import SafeCheckpoints, read_checkpoint
from .data import ParticleData
from .figures import save_figures
from .flows import PERIOD
from .folder import RunFolder
from .measures import Measure, pooled, simulated_measures
from .methods import METHODS
from .model import DeepParticle
from .own_particles import fingerprint, own_measures, read_tables
from .ranks import LocalRanks, from_first_rank, given_rank, on_local_ranks
from .scalars import check_positive
from .settings import Settings
from .signals import KeepHandler, resumable
from .storage import read_json, write_json


class _Recorder(pl.callbacks.Checkpoint):
    """This callback records the curves, shows one progress bar, and saves after each epoch."""

    def __init__(self, path: Path, progress: bool) -> None:
        self.curves: dict[str, list[Any]] = {"loss": [], "validation": []}
        self._path, self._progress = path, progress

    def state_dict(self) -> dict[str, Any]:
        return self.curves

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curves = state_dict

    def on_train_start(self, trainer: pl.Trainer, *_: Any) -> None:
        hidden = not (self._progress and trainer.is_global_zero)
        self._bar = tqdm(
            desc="Training", total=trainer.max_steps, initial=trainer.global_step, disable=hidden
        )

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self.curves["loss"].append(float(trainer.callback_metrics["loss"]))
        self._bar.update()

    def on_validation_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self.curves["validation"].append(
            [trainer.global_step, float(trainer.callback_metrics["val_w2"])]
        )
        self._bar.set_postfix(val_w2=self.curves["validation"][-1][1])

    def on_train_epoch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        trainer.save_checkpoint(self._path)

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()


def build(
    settings: Settings, measures: dict[float, Measure], loss: Any = None
) -> tuple[DeepParticle, ParticleData]:
    """Make the untrained model and the data module that the settings describe."""
    seen = {kappa: pooled(measures[kappa].seen) for kappa in settings.kappas}
    unseen = {kappa: pooled(measures[kappa].unseen) for kappa in settings.kappas}
    method = METHODS[settings.method]
    schedule = method.schedule(settings.steps, settings.hold)
    data = ParticleData(
        seen, unseen, batch_size=settings.batch_size, seed=settings.seed, **schedule._asdict()
    )
    low, high = np.quantile(np.concatenate(list(seen.values())), [0.001, 0.999], axis=0)
    if settings.period is not None:
        low[:], high[:] = 0, settings.period
    margin = (high == low) * np.maximum(1e-6 * np.abs(high), 1e-6)
    names = ("period", "method", "width", "depth", "steps", "learning_rate", "warm_start")
    options = {name: getattr(settings, name) for name in names}
    on_torus = settings.period is not None if settings.torus_loss is None else settings.torus_loss
    options |= {"torus_loss": on_torus, "refresh": math.ceil(schedule.hold / 2)}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings.seed)
        model = DeepParticle(settings.kappas, low - margin, high + margin, loss=loss, **options)
    if settings.period is None or method.starts_near_on_torus:
        model.start_near(seen)
    return model, data


def _fit(
    settings: Settings,
    measures: dict[float, Measure],
    folder: RunFolder,
    devices: int,
    progress: bool,
    rank: int,
) -> tuple[DeepParticle, dict[str, Any]]:
    """Train on one rank, and return the model with its loss and validation curves."""
    model, data = build(settings, measures)
    recorder = _Recorder(folder.checkpoint, progress)
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=devices,
        strategy="ddp" if devices > 1 else "auto",
        max_steps=model.hparams["steps"],
        max_epochs=-1,
        callbacks=[recorder, KeepHandler()],
        plugins=[SafeCheckpoints(), LocalRanks(rank)],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        default_root_dir=folder.path,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(LeafSpec|GPU available but not used|`srun` command)")
        trainer.fit(
            model, data, ckpt_path=folder.checkpoint if folder.checkpoint.exists() else None
        )
    return model, recorder.curves


def train(
    out: str | Path,
    settings: Settings | None = None,
    *,
    particles: Mapping[float, Any] | None = None,
    cache: str | Path | None = None,
    overwrite: bool = False,
    devices: int = 1,
    progress: bool = True,
) -> dict[str, Any] | None:
    """Train a network into the folder `out`, or resume the same run there, and assess it.

    Args:
        out: This folder gets the settings, the checkpoint, the metrics and the figures.
        settings: These decide the result. The default is `Settings()`, and with `particles` it is
            `Settings(period=None, predict=())`.
        particles: This maps each parameter value to a cloud, to use instead of simulations: an
            array of shape (n, d), a DataFrame, or the path of a file for `read_particles`. Named
            columns are put in the order of the first cloud's. The keys replace `settings.kappas`.
            If you pass `settings` too, set its `period` to that of the particles, or to None for
            flat space. Left out, it is 2π, and particles beyond it are wrapped with a warning.
        cache: Simulations are kept in this folder, by default `simulations` inside `out`.
        overwrite: If true, a run that is already in `out` is replaced.
        devices: DDP uses this many processes, which are started on this machine's CPU. Under
            torchrun, its ranks serve instead.
        progress: If true, progress bars are shown.

    Returns:
        The metrics come as the dictionary that `metrics.json` holds, with the keys `distances`,
        `head_starts`, `loss`, `validation` and `seconds`. Under torchrun, every rank but the first
        gets None.

    Raises:
        ValueError: `out` holds another run or a damaged one, a cloud is not finite or has under
            ten particles, the clouds' column names do not agree, there are more devices than κ
            values, or the settings do not suit the built-in flows.
        OSError: The folder cannot be written, or a worker process fails to start.

    Example:
        >>> import tempfile
        >>> from rbcd_torch.deep_particle import Settings, train
        >>> tiny = Settings(kappas=[0.25], predict=[], n_particles=50, periods=3, steps=2, width=4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     metrics = train(folder, tiny, progress=False)
        >>> len(metrics["loss"]), metrics["distances"][0]["kappa"]
        (2, 0.25)
    """
    began, folder = time.perf_counter(), RunFolder(out)
    settings = settings or (Settings() if particles is None else Settings(period=None, predict=()))
    if particles is not None:
        particles = {float(value): cloud for value, cloud in particles.items()}
        settings = dataclasses.replace(settings, kappas=tuple(sorted(particles, reverse=True)))
    devices = check_count("devices", devices, 1)
    _check(settings, particles is None, devices)
    own = None
    if particles is not None:
        stored_fingerprint = None if overwrite else folder.stored_fingerprint()
        own = own_measures(read_tables(particles), settings, stored_fingerprint)
    rank, given = given_rank(devices), settings

    def prepare() -> tuple[Settings, dict[float, Measure]] | None:
        """Claim the folder, and return the run's settings and particles, or None if it is done."""
        kept = folder.claim(given, None if own is None else fingerprint(own), overwrite)
        if folder.metrics.exists():
            return None
        return kept, own or simulated_measures(kept, Path(cache or folder.simulations), progress)

    with resumable(folder.path):
        if (found := prepare() if rank is None else from_first_rank(prepare)) is None:
            return None if rank else read_json(folder.metrics)[0]
        settings, measures = found
        fit = partial(_fit, settings, measures, folder, devices, progress)
        model, curves = on_local_ranks(devices, fit) if rank is None else fit(rank)
        if rank:
            return None
        metrics = assess(model, settings, measures, progress) | curves
        save_figures(folder.path, model, measures, settings.predict, metrics)
        metrics["seconds"] = time.perf_counter() - began
        write_json(folder.metrics, metrics)
    return metrics


def _check(settings: Settings, simulated: bool, devices: int) -> None:
    if devices > len(settings.kappas):
        raise ValueError(f"{devices} devices cannot share out {len(settings.kappas)} κ values")
    if simulated:
        for kappa in settings.kappas + settings.predict:
            check_positive("kappa", kappa)
        if settings.period != PERIOD:
            raise ValueError("period is for your own particles: the flows have period 2π")


def load_run(run: str | Path) -> DeepParticle:
    """Load the network from a run's folder, as of its last checkpoint.

    Args:
        run: This is the folder that `train` wrote. The run need not be finished.

    Returns:
        The `DeepParticle` is on the CPU and in evaluation mode, ready for `sample`.

    Raises:
        ValueError: The folder has no checkpoint, or one that is damaged or of a later format.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> from rbcd_torch.deep_particle import Settings, load_run, train
        >>> clouds = {1.0: np.random.default_rng(0).normal(size=(50, 1))}
        >>> tiny = Settings(period=None, predict=[], steps=2, width=4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = train(folder, tiny, particles=clouds, progress=False)
        ...     model = load_run(folder)
        >>> model.sample(1.0, 10, seed=0).shape
        (10, 1)
    """
    checkpoint = read_checkpoint(RunFolder(run).checkpoint)
    with torch.random.fork_rng(devices=[]):
        model = DeepParticle(**checkpoint["hyper_parameters"])
    model.load_state_dict(checkpoint["state_dict"])
    return model.eval()
