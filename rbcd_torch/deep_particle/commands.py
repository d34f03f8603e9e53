"""This module carries out `deep-particle simulate`, `train` and `sample`.

Each command takes the flags that `cli.py` parsed, where a flag that was left out is None. The
modules that need Lightning are imported late, so that help and usage errors come quickly.
"""

import dataclasses
import logging
import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .columns import NamedCloud
from .folder import RunFolder
from .particle_files import SUFFIXES, read_named_cloud, write_particles
from .settings import Settings
from .simulation import front_speed, simulate

#: These settings decide only the simulations.
SIMULATION_SETTINGS = ("flow", "lam", "n_particles", "periods")


def flag_for(name: str) -> str:
    return "--" + name.replace("_", "-")


def run_simulate(arguments: Namespace) -> None:
    if arguments.out:
        _check_output_file(arguments)
    options: dict[str, Any] = {
        "flow": Settings.flow,
        "kappa": arguments.kappa,
        "seed": Settings.seed,
        "progress": True,
    }
    options |= _passed_options(arguments, (*SIMULATION_SETTINGS, "seed", "burn_in", "stratified"))
    init = _read_file(arguments, arguments.init).points if arguments.init else None
    simulation = simulate(init=init, **options)
    print(f"eigenvalue {simulation.eigenvalue:.5f} +/- {simulation.error:.5f}")
    if arguments.out:
        write_particles(arguments.out, kappa=arguments.kappa, **dataclasses.asdict(simulation))
        print(f"Wrote {len(simulation.particles):,} particles to {arguments.out}")
    if arguments.front_speed:
        options.pop("lam", None)  # The search chooses λ itself.
        speed, error, lam = front_speed(**options)
        print(f"front speed {speed:.5f} +/- {error:.5f}, at lambda = {lam:.3g}")


def run_train(arguments: Namespace) -> None:
    # Every setting but the method has a flag.
    names = [field.name for field in dataclasses.fields(Settings) if field.name != "method"]
    changes = _passed_options(arguments, names)
    particles = None
    if arguments.particles:
        particles = _read_own_particles(arguments)
        changes = {"period": None, "predict": (), "kappas": tuple(particles)} | changes
    settings = Settings.quick(**changes) if arguments.quick else Settings(**changes)

    from .summary import format_metrics
    from .training import train

    for logger in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(logger).setLevel(logging.WARNING)
    folder = RunFolder(arguments.out)
    was_finished = folder.metrics.exists() and not arguments.overwrite
    options = _passed_options(arguments, ("cache", "overwrite", "accelerator", "devices"))
    metrics = train(folder.path, settings, particles=particles, **options)
    if metrics is None:  # Under torchrun, only the first rank reports.
        return
    print(format_metrics(metrics))
    outcome = "was already finished" if was_finished else f"took {metrics['seconds']:.0f} s"
    print(f"The run {outcome}. Its figures and checkpoint are in {folder.path}")


def run_sample(arguments: Namespace) -> None:
    _check_output_file(arguments)

    from .training import load_run

    model = load_run(arguments.folder)
    if not RunFolder(arguments.folder).metrics.exists():
        print("deep-particle: this run is unfinished; using its last checkpoint.", file=sys.stderr)
    particles = model.sample(arguments.kappa, arguments.n, arguments.seed or Settings.seed)
    write_particles(arguments.out, particles, kappa=arguments.kappa)
    print(f"Wrote {len(particles):,} particles to {arguments.out}")


def _passed_options(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the values of those of the named flags that the user passed."""
    values = vars(arguments)
    return {name: values[name] for name in names if values[name] is not None}


def _check_output_file(arguments: Namespace) -> None:
    if arguments.out.suffix.lower() not in SUFFIXES:
        raise ValueError(f"--out must end in {', '.join(SUFFIXES)}, unlike {arguments.out}")
    if arguments.out.exists() and not arguments.overwrite:
        raise ValueError(f"{arguments.out} exists. Pass --overwrite to replace it.")


def _read_file(arguments: Namespace, path: Path) -> NamedCloud:
    return read_named_cloud(
        path, header=arguments.header, decimal=arguments.decimal, columns=arguments.columns
    )


def _read_own_particles(arguments: Namespace) -> dict[float, NamedCloud]:
    """Read the file of each VALUE=FILE that follows --particles."""
    needless = list(_passed_options(arguments, (*SIMULATION_SETTINGS, "kappas")))
    if needless:
        raise ValueError(f"{flag_for(needless[0])} has no effect with --particles")
    particles = {}
    for entry in arguments.particles:
        kappa, path = _parse_particles_entry(entry)
        if kappa in particles:
            raise ValueError(f"--particles has two files for the value {kappa:g}")
        particles[kappa] = _read_file(arguments, path)
    return particles


def _parse_particles_entry(entry: str) -> tuple[float, Path]:
    usage_error = ValueError(f"--particles takes VALUE=FILE, such as 0.25=a.csv, not {entry!r}")
    value, _, path = entry.partition("=")
    if not path:
        raise usage_error
    try:
        kappa = float(value)
    except ValueError:
        raise usage_error from None
    return kappa, Path(path).expanduser()
