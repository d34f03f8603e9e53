"""This module carries out `deep-particle simulate`, `train` and `sample`.

Each command takes the flags that `cli.py` parsed, where a flag that was left out is None. The
modules that need Lightning are imported late, so that help and usage errors come quickly.
"""

import dataclasses
import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .files.columns import NamedCloud, checked_weights
from .files.particle_files import SUFFIXES, read_named_cloud, write_particles
from .networks.even_draws import resample
from .run.folder import RunFolder, differences
from .run.settings import Settings
from .simulations.simulation import front_speed, simulate
from .values import Value, as_table, check_value, check_values, count_parameters, format_value

#: These settings decide only the simulations.
SIMULATION_SETTINGS = ("flow", "lam", "n_particles", "periods")


def flag_for(name: str) -> str:
    return "--" + name.replace("_", "-")


def parse_value(text: str) -> Value:
    """Read a number such as 0.5, or a tuple such as 0.5,2 or (0.5, 2)."""
    numbers = tuple(map(float, text.strip().removeprefix("(").removesuffix(")").split(",")))
    return numbers[0] if len(numbers) == 1 else numbers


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
    init = None
    if arguments.init:
        cloud = _read_file(arguments, arguments.init)
        init = cloud.points
        if cloud.weights is not None:
            rng = np.random.default_rng(options["seed"])
            init = resample(init, checked_weights(cloud), len(init), rng)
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
    if len(changes.get("period", ())) == 1:
        (changes["period"],) = changes["period"]
    particles = None
    if arguments.weights is not None and not arguments.particles:
        raise ValueError("--weights needs --particles")
    if arguments.particles:
        particles = _read_own_particles(arguments)
        changes = {"kappas": tuple(sorted(particles, reverse=True))} | changes
        has_several_parameters = count_parameters(changes["kappas"][0]) > 1
        if has_several_parameters and len(changes.get("names", ())) == 1:
            # The names were joined by commas, as the values are.
            changes["names"] = [name.strip() for name in changes["names"][0].split(",")]
    settings = Settings.quick(**changes) if arguments.quick else Settings(**changes)
    folder = RunFolder(arguments.out)
    stored = None if arguments.overwrite else folder.stored_settings()
    if stored is not None:
        settings = _resumed_settings(stored, settings, changes)

    from .run.training import train

    was_finished = folder.metrics.exists() and not arguments.overwrite
    options = _passed_options(arguments, ("cache", "overwrite", "accelerator", "devices"))
    metrics = train(folder.path, settings, particles=particles, **options)
    if metrics is None:  # Under torchrun, only the first rank reports.
        return
    outcome = "was already finished" if was_finished else f"took {metrics['seconds']:.0f} s"
    print(f"The run {outcome}. Its figures and checkpoint are in {folder.path}")


def _resumed_settings(stored: Settings, new: Settings, passed: Iterable[str]) -> Settings:
    """Take the flags that were left out from the stored run. Say where a new run would differ."""
    resumed = dataclasses.replace(stored, **{name: getattr(new, name) for name in passed})
    kept = [name for name in differences(resumed, new) if getattr(new, name) is not None]
    if kept:
        listing = ", ".join(f"{name}={getattr(resumed, name)}" for name in kept)
        print(f"deep-particle: the run keeps its stored settings: {listing}", file=sys.stderr)
    return resumed


def run_sample(arguments: Namespace) -> None:
    _check_output_file(arguments)

    from .run.training import load_run

    model = load_run(arguments.folder)
    if not RunFolder(arguments.folder).metrics.exists():
        print("deep-particle: this run is unfinished; using its last checkpoint.", file=sys.stderr)
    particles = model.sample(arguments.kappa, arguments.n, arguments.seed or Settings.seed)
    write_particles(arguments.out, particles, model.columns, kappa=arguments.kappa)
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
    options = _passed_options(arguments, ("header", "decimal", "columns", "weights"))
    return read_named_cloud(path, **options)


def _read_own_particles(arguments: Namespace) -> dict[Value, NamedCloud]:
    """Read the file of each VALUE=FILE that follows --particles."""
    needless = list(_passed_options(arguments, (*SIMULATION_SETTINGS, "kappas")))
    if needless:
        raise ValueError(f"{flag_for(needless[0])} has no effect with --particles")
    paths = {}
    for entry in arguments.particles:
        kappa, path = _parse_particles_entry(entry.lstrip())
        if kappa in paths:
            raise ValueError(f"--particles has two files for the value {format_value(kappa)}")
        paths[kappa] = path
    values = check_values("--particles", paths)
    if not any("." in entry.partition("=")[0] for entry in arguments.particles):
        _refuse_decimal_commas(values)
    return {kappa: _read_file(arguments, path) for kappa, path in paths.items()}


def _refuse_decimal_commas(values: tuple[Value, ...]) -> None:
    """Refuse values such as 0,5 and 0,25: pairs of integers, of which one never changes."""
    table = as_table(values)
    are_integer_pairs = table.shape[1] == 2 and (table % 1 == 0).all()
    if are_integer_pairs and (table == table[0]).all(0).any():
        raise ValueError(
            "--particles has values such as 0,5, which may be one number or two. Write them with a "
            "decimal point: 0.5 for one number, or 0.0,5 for two parameters."
        )


def _parse_particles_entry(entry: str) -> tuple[Value, Path]:
    usage_error = ValueError(
        f"--particles takes VALUE=FILE, such as 0.25=a.csv or 0.5,2=a.csv, not {entry!r}"
    )
    value, _, path = entry.partition("=")
    if not path:
        raise usage_error
    try:
        kappa = parse_value(value)
    except ValueError:
        raise usage_error from None
    return check_value("--particles", kappa), Path(path).expanduser()
