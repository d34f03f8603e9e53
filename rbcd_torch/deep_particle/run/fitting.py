"""This module builds a run's model and data module, and fits them with Lightning's trainer."""

import contextlib
import logging
import math
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from tqdm import tqdm

from ..._common.arrays import Floats
from ..files.checkpoints import SafeCheckpoints, read_checkpoint
from ..networks.data import ParticleData
from ..networks.methods import METHODS, points_per_value
from ..networks.model import DeepParticle
from ..torus import Period, periods_of_axes
from ..values import Value
from .folder import RunFolder
from .measures import Measure, pool_clouds
from .ranks import ExistingProcesses
from .settings import Settings
from .signals import RestoreSigtermHandler

#: In flat space, the network's box leaves out this share of the particles at each end of an axis.
_BOX_QUANTILES = (0.001, 0.999)
#: Where a coordinate is constant, the box has this half-width, relative to that value if over 1.
_LEAST_HALF_WIDTH = 1e-6
#: These warnings of Lightning ask for nothing that the user of `train` could do.
_IGNORED_WARNINGS = ".*(LeafSpec|GPU available but not used|`srun` command)"


class _Recorder(pl.callbacks.Checkpoint):
    """This callback records the curves, shows one progress bar, and saves after each epoch.

    Checkpoints store the curves under the name of this class, so that name must stay.
    """

    def __init__(self, checkpoint_path: Path, progress: bool) -> None:
        self.curves: dict[str, list[Any]] = {"loss": [], "validation": []}
        self._checkpoint_path = checkpoint_path
        self._progress = progress
        self._bar = tqdm(disable=True)  # The first step is known only when training starts.

    def state_dict(self) -> dict[str, Any]:
        return self.curves

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curves = state_dict

    def on_train_start(self, trainer: pl.Trainer, *_: Any) -> None:
        if self._progress and trainer.is_global_zero:
            self._bar = tqdm(desc="Training", total=trainer.max_steps, initial=trainer.global_step)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self.curves["loss"].append(float(trainer.callback_metrics["loss"]))
        self._bar.update()

    def on_validation_end(self, trainer: pl.Trainer, *_: Any) -> None:
        val_w2 = float(trainer.callback_metrics["val_w2"])
        self.curves["validation"].append([trainer.global_step, val_w2])
        self._bar.set_postfix(val_w2=val_w2)

    def on_train_epoch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        trainer.save_checkpoint(self._checkpoint_path)

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()


def _box_corners(clouds: Iterable[Floats], period: Period) -> tuple[Floats, Floats]:
    """Return the corners of a box that spans each period, and nearly all particles."""
    particles = np.concatenate(list(clouds))
    low, high = np.quantile(particles, _BOX_QUANTILES, axis=0)
    periods = periods_of_axes(period, len(low))
    low = np.where(np.isfinite(periods), 0, low)
    high = np.where(np.isfinite(periods), periods, high)
    least_half_width = _LEAST_HALF_WIDTH * np.maximum(np.abs(high), 1)
    margin = np.where(high == low, least_half_width, 0)
    return low - margin, high + margin


def build_modules(
    settings: Settings, measures: dict[Value, Measure], loss: Any = None
) -> tuple[DeepParticle, ParticleData]:
    """Make the untrained model and the data module that the settings describe."""
    seen = {kappa: pool_clouds(measures[kappa].seen) for kappa in settings.kappas}
    unseen = {kappa: pool_clouds(measures[kappa].unseen) for kappa in settings.kappas}
    method = METHODS[settings.method]
    schedule = method.batch_schedule(settings.steps, settings.hold)
    batch_size = points_per_value(settings.batch_size, settings.kappas)
    data = ParticleData(
        seen, unseen, batch_size=batch_size, seed=settings.seed, **schedule._asdict()
    )

    low, high = _box_corners(seen.values(), settings.period)
    torus_loss = settings.torus_loss
    if torus_loss is None:
        torus_loss = settings.period is not None
    first = measures[settings.kappas[0]]
    with torch.random.fork_rng(devices=[]):  # The caller's random state stays as it was.
        torch.default_generator.manual_seed(settings.seed)
        model = DeepParticle(
            settings.kappas,
            low.tolist(),
            high.tolist(),
            period=settings.period,
            torus_loss=torus_loss,
            width=settings.width,
            depth=settings.depth,
            steps=settings.steps,
            learning_rate=settings.learning_rate,
            warm_start=settings.warm_start,
            loss=loss,
            method=settings.method,
            refresh=math.ceil(schedule.hold / 2),  # Each batch is solved twice.
            names=settings.names,
            origin=first.origin,
            columns=first.columns,
        )
    if settings.period is None or method.needs_start:
        model.start_near(seen)
    return model, data


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners and tips, and then give its loggers their levels back."""
    with contextlib.ExitStack() as stack:
        for name in ("pytorch_lightning", "lightning_fabric"):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(max(logger.level, logging.WARNING))
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", _IGNORED_WARNINGS)
        yield


def _make_trainer(accelerator: str, devices: int, rank: int, **options: Any) -> pl.Trainer:
    return pl.Trainer(
        accelerator=accelerator,
        devices=devices,
        strategy="ddp" if devices > 1 else "auto",
        plugins=[SafeCheckpoints(), ExistingProcesses(rank)],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )


def check_accelerator(accelerator: str, devices: int) -> None:
    """Ask Lightning whether this machine has the devices, before a run simulates or writes."""
    if accelerator == "cpu":
        return
    try:
        with _quiet_lightning():
            _make_trainer(accelerator, devices, rank=0)
    except (MisconfigurationException, ImportError, TypeError, ValueError) as error:
        raise ValueError(
            f"accelerator={accelerator!r} with devices={devices} cannot be used: {error}"
        ) from error


def fit_on_rank(
    settings: Settings,
    measures: dict[Value, Measure],
    folder: RunFolder,
    accelerator: str,
    devices: int,
    progress: bool,
    rank: int,
) -> None:
    """Train or resume as one of `devices` ranks. The result is the folder's checkpoint."""
    model, data = build_modules(settings, measures)
    recorder = _Recorder(folder.checkpoint, progress)
    resume_from = folder.checkpoint if folder.checkpoint.exists() else None
    with _quiet_lightning():
        trainer = _make_trainer(
            accelerator,
            devices,
            rank,
            max_steps=settings.steps,
            max_epochs=-1,
            callbacks=[recorder, RestoreSigtermHandler()],
            num_sanity_val_steps=0,
            default_root_dir=folder.path,
        )
        trainer.fit(model, data, ckpt_path=resume_from)


def fit_in_memory(settings: Settings, measures: dict[Value, Measure]) -> DeepParticle:
    """Train on the CPU, and write nothing."""
    model, data = build_modules(settings, measures)
    with _quiet_lightning():
        trainer = _make_trainer(
            "cpu",
            devices=1,
            rank=0,
            max_steps=settings.steps,
            max_epochs=-1,
            callbacks=[RestoreSigtermHandler()],
            limit_val_batches=0,
            enable_checkpointing=False,
        )
        trainer.fit(model, data)
    return model.eval()


def stored_curves(folder: RunFolder) -> dict[str, list[Any]]:
    return read_checkpoint(folder.checkpoint)["callbacks"][_Recorder.__name__]
