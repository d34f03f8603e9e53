"""This module holds a run's particles at each κ, and supplies them from cached simulations."""

import dataclasses
import hashlib
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from .flows import FLOWS, Flow
from .jobs import run_jobs
from .methods import METHODS
from .particle_files import load_arrays, write_particles
from .settings import Settings
from .simulation import Simulation, simulate

_KEPT_PERIODS = 16
#: In 3-D, mass settles slowly between the flow's cells, and extrapolation magnifies that noise. So
#: stratified simulations for training take this many times the particles that they keep.
_SURPLUS_IN_SPACE = 8


class Measure(NamedTuple):
    """The measure at one κ is held as two independent sets of clouds, of shape (clouds, n, d).

    Training uses only `seen`. The eigenvalue is known only if the clouds were simulated.
    """

    seen: Any
    unseen: Any
    eigenvalue: float | None = None


def pooled(clouds: Any) -> Any:
    return clouds.reshape(-1, clouds.shape[-1])


def simulate_for_run(
    flow: Flow, settings: Settings, kappa: float, seen: bool, seed: int
) -> Simulation:
    """Simulate as the method asks, and with more effort if training will see the particles."""
    stratified = METHODS[settings.method].stratified
    keep, surplus = min(_KEPT_PERIODS, max(settings.periods // 3, 1)), 1
    if stratified and seen:
        keep, surplus = 2 * keep, _SURPLUS_IN_SPACE if flow.dim > 2 else 1
    run = simulate(
        flow,
        kappa,
        lam=settings.lam,
        n_particles=surplus * settings.n_particles,
        periods=settings.periods,
        keep=keep,
        stratified=stratified,
        seed=seed,
    )
    # The snapshots are ordered in space, so an even choice from them adds little noise.
    return dataclasses.replace(run, snapshots=run.snapshots[:, ::surplus].copy())


def _cached_simulation(cache: Path, settings: Settings, kappa: float, replica: int) -> Simulation:
    recipe = settings.flow, kappa, settings.lam, settings.n_particles, settings.periods
    marks = ["stratified"] if METHODS[settings.method].stratified else []
    digest = hashlib.sha256(repr((*recipe, settings.seed, replica, *marks)).encode()).hexdigest()
    path = cache / f"{settings.flow}-{kappa:.4g}-{digest[:12]}.npz"
    try:
        arrays = load_arrays(path.read_bytes())
        return Simulation(**{name: array[()] for name, array in arrays.items()})
    except (FileNotFoundError, ValueError):
        pass  # A missing or damaged cache entry is simulated again.
    run = simulate_for_run(
        FLOWS[settings.flow], settings, kappa, replica == 0, int(digest[:12], 16)
    )
    write_particles(path, **dataclasses.asdict(run))
    return run


def simulated_measures(settings: Settings, cache: Path, progress: bool) -> dict[float, Measure]:
    kappas = list(dict.fromkeys(settings.kappas + settings.predict))
    simulation = partial(_cached_simulation, cache, settings)
    jobs = [partial(simulation, kappa, replica) for kappa in kappas for replica in (0, 1)]
    runs = run_jobs(jobs, "Simulating", progress)
    return {
        kappa: Measure(seen.snapshots, unseen.snapshots, float(unseen.eigenvalue))
        for kappa, seen, unseen in zip(kappas, runs[::2], runs[1::2], strict=True)
    }
