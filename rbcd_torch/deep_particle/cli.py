"""This module parses and runs the `deep-particle` command."""

import argparse
import dataclasses
import logging
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .columns import Table
from .flows import FLOWS
from .folder import RunFolder
from .particle_files import SUFFIXES, read_table, write_particles
from .settings import Settings
from .simulation import front_speed, simulate

_SETTINGS: dict[str, dict[str, Any]] = {
    "flow": {"choices": list(FLOWS), "help": "the flow: cellular is 2-D, kolmogorov 3-D"},
    "lam": {"type": float, "help": "the lambda of the eigenvalue mu(lambda)"},
    "n_particles": {"type": int, "help": "the particles in a simulation"},
    "periods": {"type": int, "help": "the length of a simulation; a third is burn-in"},
    "seed": {"type": int, "help": "the same seed gives the same result"},
    "kappas": {
        "type": float,
        "nargs": "+",
        "help": "the diffusivities to train at (default: 2^(-2-k/4), k = 0..7)",
    },
    "predict": {
        "type": float,
        "nargs": "*",
        "help": "the values to predict at (default: 2^-4, 2^-4.5, 2^-5; none with --particles)",
    },
    "steps": {"type": int, "help": "Adam steps"},
    "batch_size": {"type": int, "help": "the points for each kappa that batches grow to"},
    "hold": {"type": int, "help": "the most steps for which a batch is kept"},
    "learning_rate": {"type": float, "help": "Adam's first step size; a small network triples it"},
    "width": {"type": int, "help": "the network's width"},
    "depth": {"type": int, "help": "the network's residual blocks"},
    "torus_loss": {
        "action": argparse.BooleanOptionalAction,
        "help": "train with W2 on the torus (default: if there is a period)",
    },
    "warm_start": {"action": argparse.BooleanOptionalAction, "help": "keep plans between steps"},
}
_OF_SIMULATION = ("flow", "lam", "n_particles", "periods")


def _add_settings(parser: Any, names: Sequence[str]) -> None:
    for name in names:
        options = dict(_SETTINGS[name])
        if "(default" not in options["help"]:
            options["help"] += f" (default: {getattr(Settings, name)})"
        parser.add_argument("--" + name.replace("_", "-"), **options)


def _add_text_options(parser: Any) -> None:
    group = parser.add_argument_group("particle files that are ambiguous")
    group.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="the first row holds names; with --no-header, files are joined by position",
    )
    group.add_argument("--decimal", choices=".,", metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument(
        "--columns", type=int, nargs="+", help="the coordinates' columns in each file, from 1"
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="deep-particle",
        description="Learn the invariant measures of a particle system with an exact W2 loss.",
        epilog="Start with: deep-particle train --out runs/first --quick",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Any, name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")
        sub.set_defaults(run=run)
        sub.add_argument("--overwrite", action="store_true", help="replace what is at --out")
        return sub

    sub = command(_simulate, "simulate", "run the particle method, and print the eigenvalue")
    sub.add_argument("--kappa", type=float, required=True, help="the diffusivity")
    _add_settings(sub, (*_OF_SIMULATION, "seed"))
    sub.add_argument("--burn-in", type=int, help="the periods left out of the eigenvalue")
    sub.add_argument("--init", type=Path, help="start from these particles, not uniform ones")
    sub.add_argument("--stratified", action="store_true", help="less noise, in the same time")
    sub.add_argument("--front-speed", action="store_true", help="also find the KPP front speed")
    sub.add_argument("--out", type=Path, help="save the particles: .npy, .npz or .csv")
    _add_text_options(sub)

    sub = command(_train, "train", "simulate, train and assess; the same command resumes a run")
    sub.add_argument("--out", type=Path, required=True, metavar="RUN", help="the run's folder")
    sub.add_argument("--quick", action="store_true", help="a small run, of under a minute")
    sub.add_argument("--cache", type=Path, help="keep simulations here (default: RUN/simulations)")
    sub.add_argument(
        "--devices", type=int, default=1, help="local processes to share out the kappas"
    )
    _add_settings(sub.add_argument_group("settings"), list(_SETTINGS))
    own = sub.add_argument_group("your own particles, instead of simulations")
    own.add_argument(
        "--particles",
        nargs="+",
        action="extend",
        metavar="VALUE=FILE",
        help="a .npy, .npz or text file for each value; --particles=-1=FILE if negative",
    )
    own.add_argument("--period", type=float, help="they lie on a torus of this size")
    _add_text_options(sub)

    sub = command(_sample, "sample", "draw particles from a trained network")
    sub.add_argument("folder", type=Path, metavar="RUN", help="the folder that train wrote")
    sub.add_argument("--kappa", type=float, required=True, help="any value, trained or not")
    sub.add_argument("-n", type=int, default=10_000, help="how many particles (default: 10000)")
    _add_settings(sub, ["seed"])
    sub.add_argument("--out", type=Path, required=True, help="the file: .npy, .npz or .csv")
    return parser


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _read(arguments: argparse.Namespace, path: str | Path) -> Table:
    return read_table(path, **_given(arguments, ("header", "decimal", "columns")))


def _check_out(arguments: argparse.Namespace) -> None:
    if arguments.out.suffix.lower() not in SUFFIXES:
        raise ValueError(f"--out must end in {', '.join(SUFFIXES)}, unlike {arguments.out}")
    if arguments.out.exists() and not arguments.overwrite:
        raise ValueError(f"{arguments.out} exists. Pass --overwrite to replace it.")


def _simulate(arguments: argparse.Namespace) -> None:
    if arguments.out:
        _check_out(arguments)
    options = {
        "flow": Settings.flow,
        "kappa": arguments.kappa,
        "seed": Settings.seed,
        "progress": True,
    }
    options |= _given(arguments, (*_OF_SIMULATION, "seed", "burn_in", "stratified"))
    run = simulate(
        init=_read(arguments, arguments.init).points if arguments.init else None, **options
    )
    print(f"eigenvalue {run.eigenvalue:.5f} +/- {run.error:.5f}")
    if arguments.out:
        write_particles(arguments.out, kappa=arguments.kappa, **dataclasses.asdict(run))
        print(f"Wrote {len(run.particles):,} particles to {arguments.out}")
    if arguments.front_speed:
        options.pop("lam", None)
        speed, error, lam = front_speed(**options)
        print(f"front speed {speed:.5f} +/- {error:.5f}, at lambda = {lam:.3g}")


def _own_particles(arguments: argparse.Namespace) -> dict[float, Table]:
    if unused := _given(arguments, (*_OF_SIMULATION, "kappas")):
        raise ValueError(f"--{next(iter(unused)).replace('_', '-')} has no effect with --particles")
    particles = {}
    for entry in arguments.particles:
        value, _, path = entry.partition("=")
        try:
            kappa = float(value if path else "")
        except ValueError:
            raise ValueError(
                f"--particles takes VALUE=FILE, such as 0.25=a.csv, not {entry!r}"
            ) from None
        if kappa in particles:
            raise ValueError(f"--particles has two files for the value {kappa:g}")
        particles[kappa] = _read(arguments, Path(path).expanduser())
    return particles


def _train(arguments: argparse.Namespace) -> None:
    changes, particles = _given(arguments, [*_SETTINGS, "period"]), None
    if arguments.particles:
        particles = _own_particles(arguments)
        changes = {"period": None, "predict": (), "kappas": tuple(particles)} | changes
    settings = Settings.quick(**changes) if arguments.quick else Settings(**changes)
    from .assessment import summary
    from .training import train

    folder = RunFolder(arguments.out)
    finished = folder.metrics.exists() and not arguments.overwrite
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
    options = _given(arguments, ("cache", "overwrite", "devices"))
    if (metrics := train(folder.path, settings, particles=particles, **options)) is not None:
        print(summary(metrics))
        state = "was already finished" if finished else f"took {metrics['seconds']:.0f} s"
        print(f"The run {state}. Its figures and checkpoint are in {folder.path}")


def _sample(arguments: argparse.Namespace) -> None:
    _check_out(arguments)
    from .training import load_run

    model = load_run(arguments.folder)
    if not RunFolder(arguments.folder).metrics.exists():
        print("deep-particle: this run is unfinished; using its last checkpoint.", file=sys.stderr)
    particles = model.sample(arguments.kappa, arguments.n, arguments.seed or Settings.seed)
    write_particles(arguments.out, particles, kappa=arguments.kappa)
    print(f"Wrote {len(particles):,} particles to {arguments.out}")


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _parser().parse_args(argv)
    try:
        arguments.run(arguments)
    except (ValueError, OSError) as error:
        sys.exit(f"deep-particle: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
