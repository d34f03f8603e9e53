"""This module supplies a run's particles, from cached simulations or from the user."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from .._common import checks
from .._common.budget import Budget
from .methods import METHODS
from .particle_files import load_arrays, write_particles
from .settings import Settings
from .simulation import Simulation, simulate, wrap

_KEPT_PERIODS = 16


class Measure(NamedTuple):
    """The measure at one κ is held as two independent sets of clouds, of shape (clouds, n, d).

    Training uses only `seen`. The eigenvalue is known only if the clouds were simulated.
    """

    seen: Any
    unseen: Any
    eigenvalue: float | None = None


def pooled(clouds: Any) -> Any:
    return clouds.reshape(-1, clouds.shape[-1])


def _cached_simulation(cache: Path, settings: Settings, kappa: float, replica: int) -> Simulation:
    recipe = settings.flow, kappa, settings.lam, settings.n_particles, settings.periods
    key: tuple[Any, ...] = (*recipe, settings.seed, replica)
    stratified = METHODS[settings.method].stratified
    # Extrapolation magnifies noise, so stratified runs train on more of their periods.
    thirds = 2 if stratified and replica == 0 else 1
    digest = hashlib.sha256(repr((*key, "stratified") if stratified else key).encode())
    name = digest.hexdigest()[:12]
    path = cache / f"{settings.flow}-{kappa:.4g}-{name}.npz"
    try:
        arrays = load_arrays(path.read_bytes())
        return Simulation(**{name: array[()] for name, array in arrays.items()})
    except (FileNotFoundError, ValueError):
        pass  # A missing or damaged cache entry is simulated again.
    run = simulate(
        settings.flow,
        kappa,
        lam=settings.lam,
        n_particles=settings.n_particles,
        periods=settings.periods,
        keep=thirds * min(_KEPT_PERIODS, max(settings.periods // 3, 1)),
        stratified=stratified,
        seed=int(name, 16),
    )
    write_particles(path, **dataclasses.asdict(run))
    return run


def simulated_measures(settings: Settings, cache: Path, progress: bool) -> dict[float, Measure]:
    kappas = list(dict.fromkeys(settings.kappas + settings.predict))
    jobs = [(kappa, replica) for kappa in kappas for replica in (0, 1)]
    with tqdm(total=len(jobs), desc="Simulating", disable=not progress) as bar:

        def work(job: tuple[float, int], _: Budget) -> Simulation:
            run = _cached_simulation(cache, settings, *job)
            bar.update()
            return run

        runs = Budget(torch.get_num_threads()).map(work, jobs)
    return {
        kappa: Measure(seen.snapshots, unseen.snapshots, float(unseen.eigenvalue))
        for kappa, seen, unseen in zip(kappas, runs[::2], runs[1::2], strict=True)
    }


def own_measures(particles: Mapping[float, Any], settings: Settings) -> dict[float, Measure]:
    """Check the user's clouds, and hold a fifth of each out of training."""
    measures = {}
    for kappa in settings.kappas:
        name = f"the cloud at {kappa:g}"
        cloud = checks.check_points(name, particles[kappa])
        checks.refuse_not_finite(name, cloud)
        if len(cloud) < 10:
            raise ValueError(f"{name} has {len(cloud)} particles, but training needs at least 10")
        cloud = np.random.default_rng(settings.seed).permutation(cloud)
        if settings.period is not None:
            cloud = wrap(cloud, settings.period)
        measures[kappa] = Measure(cloud[None, len(cloud) // 5 :], cloud[None, : len(cloud) // 5])
    dims = {kappa: measure.seen.shape[-1] for kappa, measure in measures.items()}
    if len(set(dims.values())) > 1:
        raise ValueError(
            f"all particles must have one dimension, but by parameter they have {dims}"
        )
    return measures


def fingerprint(measures: dict[float, Measure]) -> str:
    """Digest the user's particles, so that a resumed run can tell whether they have changed."""
    digest = hashlib.sha256()
    for measure in measures.values():
        digest.update(measure.seen.tobytes() + measure.unseen.tobytes())
    return digest.hexdigest()
