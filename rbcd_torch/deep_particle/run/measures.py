"""This module holds a run's particles at each value, and supplies them from cached simulations."""

import dataclasses
import hashlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..files.particle_files import load_arrays, write_particles
from ..networks.methods import METHODS
from ..simulations.flows import FLOWS, Flow
from ..simulations.simulation import Simulation, simulate
from ..values import Value
from .jobs import run_jobs
from .settings import Settings

#: A simulation gives the clouds of its last third, but of at most this many periods. A stratified
#: one for training gives twice as many.
_MAX_SNAPSHOTS = 16
#: In 3-D, mass settles slowly between the flow's cells, and extrapolation magnifies that noise. So
#: stratified simulations for training take this many times the particles that they keep.
_OVERSAMPLING_IN_3D = 8


class Measure(NamedTuple):
    """The measure at one value is held as two independent sets of clouds, of shape (clouds, n, d).

    Training uses only `seen`. The eigenvalue is known only if the clouds were simulated. A periodic
    axis is held from 0, while `origin` says where the user's range began.
    """

    seen: Any
    unseen: Any
    eigenvalue: float | None = None
    columns: tuple[str, ...] = ()
    origin: Sequence[float] | None = None


def pool_clouds(clouds: Any) -> Any:
    """Join clouds of shape (clouds, n, d) into one."""
    return clouds.reshape(-1, clouds.shape[-1])


def simulate_for_run(
    flow: Flow, settings: Settings, kappa: float, for_training: bool, seed: int
) -> Simulation:
    """Simulate as the method asks, and with more effort if training will see the particles."""
    stratified = METHODS[settings.method].stratified
    snapshot_count = min(_MAX_SNAPSHOTS, max(settings.periods // 3, 1))
    oversampling = 1
    if stratified and for_training:
        snapshot_count *= 2
        if flow.dim > 2:
            oversampling = _OVERSAMPLING_IN_3D
    simulation = simulate(
        flow,
        kappa,
        lam=settings.lam,
        n_particles=oversampling * settings.n_particles,
        periods=settings.periods,
        keep=snapshot_count,
        stratified=stratified,
        seed=seed,
    )
    # The snapshots are ordered in space, so an even choice from them adds little noise.
    snapshots = simulation.snapshots[:, ::oversampling].copy()
    return dataclasses.replace(simulation, snapshots=snapshots)


def _simulation_key(settings: Settings, kappa: float, for_training: bool) -> str:
    """Digest all that decides a simulation into 12 hexadecimal digits.

    They name its file in the cache and are its seed, so stored runs need them to stay the same.
    """
    inputs = (
        settings.flow,
        kappa,
        settings.lam,
        settings.n_particles,
        settings.periods,
        settings.seed,
        0 if for_training else 1,
    )
    marks = ("stratified",) if METHODS[settings.method].stratified else ()
    return hashlib.sha256(repr(inputs + marks).encode()).hexdigest()[:12]


def _load_or_simulate(
    cache: Path, settings: Settings, kappa: float, for_training: bool
) -> Simulation:
    key = _simulation_key(settings, kappa, for_training)
    path = cache / f"{settings.flow}-{kappa:.4g}-{key}.npz"
    try:
        arrays = load_arrays(path.read_bytes())
        # Indexing by () turns a 0-d array into its number, and leaves other arrays as they are.
        return Simulation(**{name: array[()] for name, array in arrays.items()})
    except (FileNotFoundError, ValueError):
        pass  # A missing or damaged cache entry is simulated again.
    seed = int(key, 16)
    simulation = simulate_for_run(FLOWS[settings.flow], settings, kappa, for_training, seed)
    write_particles(path, **dataclasses.asdict(simulation))
    return simulation


def simulate_measures(settings: Settings, cache: Path, progress: bool) -> dict[Value, Measure]:
    """Simulate twice at each trained or predicted κ: for the seen clouds, and for the unseen."""
    kappas = list(dict.fromkeys(settings.kappas + (settings.predict or ())))
    jobs = [
        partial(_load_or_simulate, cache, settings, kappa, for_training)
        for kappa in kappas
        for for_training in (True, False)
    ]
    simulations = run_jobs(jobs, "Simulating", progress)
    return {
        kappa: Measure(seen.snapshots, unseen.snapshots, float(unseen.eigenvalue))
        for kappa, seen, unseen in zip(kappas, simulations[::2], simulations[1::2], strict=True)
    }
