"""A run gets its particles, trains or resumes, assesses the network and writes its folder."""

import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ..._common.checks import check_count
from ..._common.devices import cpu_as_default
from ..files.checkpoints import SafeCheckpoints, read_checkpoint
from ..files.columns import Column
from ..files.storage import write_json
from ..networks.codes import warn_if_far
from ..networks.methods import METHODS
from ..networks.model import DeepParticle
from ..values import Value, check_keys, count_parameters, default_names
from .assessment import assess
from .correcting import correct
from .figures import save_figures
from .fitting import check_accelerator, fit_on_rank, stored_curves
from .folder import RunFolder
from .measures import Measure, simulate_measures
from .own_particles import fingerprint, own_measures, read_clouds
from .ranks import call_on_first_rank, call_on_local_ranks, join_launched_ranks
from .settings import Settings, settings_for_flow, settings_for_particles
from .signals import explain_interruption
from .summary import format_metrics
from .trial import run_trial


def train(
    out: str | Path,
    settings: Settings | None = None,
    *,
    particles: Mapping[Value, Any] | None = None,
    weights: Mapping[Value, Any] | Column | None = None,
    cache: str | Path | None = None,
    overwrite: bool = False,
    accelerator: str = "cpu",
    devices: int = 1,
    progress: bool = True,
) -> dict[str, Any] | None:
    """Train a network into the folder `out`, or resume the same run there, and assess it.

    Args:
        out: This folder gets the settings, the checkpoint, the metrics and the figures.
        settings: These decide the result. The default is the settings of the run in `out`, or else
            `Settings()`.
        particles: This maps each parameter value to a cloud, to use instead of simulations: an
            array of shape (n, d), a DataFrame, or the path of a file for `read_particles`. Named
            columns are put in the order of the first cloud's. The keys replace `settings.kappas`.
            They are numbers, or tuples of two to four numbers, on a grid or scattered.
        weights: This maps each value to its particles' weights. Or it is the column of every cloud
            that holds them: its name, or its number from 1. By default, only an .npz file's array
            `weights` is used.
        cache: Simulations are kept in this folder, by default `simulations` inside `out`.
        overwrite: If true, a run that is already in `out` is replaced.
        accelerator: The network is trained on this kind of device, named as in Lightning: "cpu",
            "cuda", "mps", "gpu" or "auto". It is no setting of the run, so a run may resume on
            another. Simulations, solves and the assessment run on the CPU.
        devices: DDP uses this many processes on this machine, with one GPU each unless they train
            on the CPU. Under torchrun, its ranks serve instead.
        progress: If true, progress bars and the run's table are shown. If false, nothing is printed
            but warnings, and how to resume a run that is interrupted.

    Returns:
        The metrics come as the dictionary that `metrics.json` holds, with the keys `distances`,
        `held_out`, `head_starts`, `loss`, `validation`, `names` and `seconds`. With own particles
        at three values or more, `held_out["verdict"]` says whether a prediction was "better" than
        interpolation, "level" or "worse". Under torchrun, every rank but the first gets None.

    Raises:
        ValueError: `out` holds another run or a damaged one, a cloud is not finite or has under
            ten particles, its weights are negative, not finite or all zero,
            the clouds' column names do not agree, the values or the names differ in
            length, there are more devices than values or than the accelerator has, or the settings
            do not suit the built-in flows.
        OSError: The folder cannot be written.

    Example:
        >>> import tempfile
        >>> from rbcd_torch.deep_particle import Settings, train
        >>> tiny = Settings(kappas=[0.25], predict=[], n_particles=50, periods=3, steps=2, width=4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     metrics = train(folder, tiny, progress=False)
        >>> len(metrics["loss"]), metrics["distances"][0]["kappa"]
        (2, 0.25)
    """
    start_time = time.perf_counter()
    folder = RunFolder(out)
    settings = settings or (None if overwrite else folder.stored_settings()) or Settings()
    if particles is None:
        if weights is not None:
            raise ValueError("weights needs particles")
        settings = settings_for_flow(settings)
    else:
        particles = check_keys("particles", particles)
        settings = settings_for_particles(settings, particles)
    devices = check_count("devices", devices, 1)
    if devices > len(settings.kappas):
        raise ValueError(f"{devices} devices cannot share out {len(settings.kappas)} κ values")
    check_accelerator(accelerator, devices)

    user_measures = None
    if particles is not None:
        user_measures = own_measures(read_clouds(particles, weights), settings)
        # A simulated prediction needs no warning, since the run measures its error.
        method = METHODS[settings.method]
        for value in settings.predict or ():
            warn_if_far(method, settings.kappas, value, settings.names, stacklevel=2)

    # The rank is None unless a launcher such as torchrun has started all the processes.
    rank = join_launched_ranks(devices)
    is_first_rank = rank in (None, 0)
    prepare = partial(_prepare_run, folder, settings, user_measures, cache, overwrite, progress)
    # The network starts on the CPU, so that a seed gives the same one for every accelerator.
    with explain_interruption(folder.path), cpu_as_default():
        measures = prepare() if rank is None else call_on_first_rank(prepare)
        if measures is not None:
            fit = partial(fit_on_rank, settings, measures, folder, accelerator, devices, progress)
            if rank is None:
                call_on_local_ranks(devices, fit)
            else:
                fit(rank)
        if not is_first_rank:
            return None
        if measures is None:
            metrics = folder.stored_metrics()
        else:
            metrics = _finish(folder, settings, measures, particles is None, progress)
            metrics["seconds"] = time.perf_counter() - start_time
            write_json(folder.metrics, metrics)
    if progress:
        print(format_metrics(metrics))
    return metrics


def _finish(
    folder: RunFolder,
    settings: Settings,
    measures: dict[Value, Measure],
    is_simulated: bool,
    progress: bool,
) -> dict[str, Any]:
    """Correct the trained network, assess it, and draw the figures. Return the metrics."""
    model = load_run(folder.path)
    trial = None
    if not is_simulated:
        with tqdm(total=2, desc="Correcting", disable=not progress) as bar:
            trial = run_trial(settings, measures)
            bar.update()
            correct(model, settings, measures, reweigh=bool(trial and trial["reweighs"]))
            bar.update()
        checkpoint = read_checkpoint(folder.checkpoint) | {"state_dict": model.state_dict()}
        SafeCheckpoints().save_checkpoint(checkpoint, folder.checkpoint)
    metrics = assess(model, settings, measures, progress) | stored_curves(folder)
    metrics["held_out"] = trial
    metrics["names"] = list(settings.names or _names_by_default(settings, is_simulated))
    save_figures(folder.path, model, measures, settings.predict or (), metrics)
    return metrics


def _names_by_default(settings: Settings, is_simulated: bool) -> tuple[str, ...]:
    return ("κ",) if is_simulated else default_names(count_parameters(settings.kappas[0]))


def _prepare_run(
    folder: RunFolder,
    settings: Settings,
    user_measures: dict[Value, Measure] | None,
    cache: str | Path | None,
    overwrite: bool,
    progress: bool,
) -> dict[Value, Measure] | None:
    """Claim the folder, and return the run's measures, or None if it is finished."""
    folder.claim(settings, None if user_measures is None else fingerprint(user_measures), overwrite)
    if folder.metrics.exists():
        return None
    return user_measures or simulate_measures(settings, Path(cache or folder.simulations), progress)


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
        >>> tiny = Settings(steps=2, width=4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = train(folder, tiny, particles=clouds, progress=False)
        ...     model = load_run(folder)
        >>> model.sample(1.0, 10, seed=0).shape
        (10, 1)
    """
    checkpoint = read_checkpoint(RunFolder(run).checkpoint)
    # The caller's random state stays as it was.
    with torch.random.fork_rng(devices=[]), cpu_as_default():
        model = DeepParticle(**checkpoint["hyper_parameters"])
    model.load_state_dict(checkpoint["state_dict"])
    return model.eval()
