"""This module defines the flags of the `deep-particle` command, and reports its errors."""

import argparse
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .commands import (
    SIMULATION_SETTINGS,
    flag_for,
    parse_value,
    run_sample,
    run_simulate,
    run_train,
)
from .run.settings import Settings
from .simulations.flows import FLOWS
from .values import Value

#: This matches words such as -1,2 and -1=a.csv, which argparse would take for flags.
_NEGATIVE_VALUE = re.compile(r"-\.?\d.*[,=eE]")


def _value_argument(text: str) -> Value:
    try:
        return parse_value(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text.strip()!r} is neither a number, nor numbers joined by commas such as 0.5,2"
        ) from None


def _column_argument(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


#: These are the arguments of `add_argument` for the flags that are fields of `Settings`. They set
#: no defaults, so that a command can tell which flags were passed.
_SETTING_FLAGS: dict[str, dict[str, Any]] = {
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
        "type": _value_argument,
        "nargs": "*",
        "help": "the values to predict at, such as 0.1, or 0.6,2.5 for two parameters "
        "(default: 2^-4, 2^-4.5, 2^-5; none with --particles)",
    },
    "names": {
        "nargs": "+",
        "help": "a name for each parameter, for the figures and the table (default: none)",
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


def _add_setting_flags(parser: Any, names: Sequence[str]) -> None:
    for name in names:
        options = dict(_SETTING_FLAGS[name])
        if "(default" not in options["help"]:
            options["help"] += f" (default: {getattr(Settings, name)})"
        parser.add_argument(flag_for(name), **options)


def _add_text_flags(parser: Any) -> None:
    group = parser.add_argument_group("the columns of particle files")
    group.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="the first row holds names; with --no-header, files are joined by position",
    )
    group.add_argument("--decimal", choices=".,", metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument(
        "--columns",
        type=_column_argument,
        nargs="+",
        help="the coordinates' columns: names, or numbers from 1",
    )
    group.add_argument(
        "--weights",
        type=_column_argument,
        metavar="COLUMN",
        help="the column of the particles' weights",
    )


def _add_simulate_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kappa", type=float, required=True, help="the diffusivity")
    _add_setting_flags(parser, (*SIMULATION_SETTINGS, "seed"))
    parser.add_argument("--burn-in", type=int, help="the periods left out of the eigenvalue")
    parser.add_argument("--init", type=Path, help="start from these particles, not uniform ones")
    parser.add_argument("--stratified", action="store_true", help="less noise, in the same time")
    parser.add_argument("--front-speed", action="store_true", help="also find the KPP front speed")
    parser.add_argument("--out", type=Path, help="save the particles: .npy, .npz or .csv")
    _add_text_flags(parser)


def _add_train_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="RUN", help="the run's folder")
    parser.add_argument("--quick", action="store_true", help="a small run, of under a minute")
    parser.add_argument(
        "--cache", type=Path, help="keep simulations here (default: RUN/simulations)"
    )
    parser.add_argument(
        "--accelerator", help="train on cpu, cuda, mps, gpu or auto, as in Lightning (default: cpu)"
    )
    parser.add_argument(
        "--devices", type=int, default=1, help="local processes to share out the kappas"
    )
    _add_setting_flags(parser.add_argument_group("settings"), list(_SETTING_FLAGS))
    own_particles = parser.add_argument_group("your own particles, instead of simulations")
    own_particles.add_argument(
        "--particles",
        nargs="+",
        action="extend",
        metavar="VALUE=FILE",
        help="a .npy, .npz or text file for each value, such as 0.5=a.npy; with two to four "
        "parameters, join their numbers by commas, as in 0.5,2=a.npy",
    )
    own_particles.add_argument(
        "--period",
        type=float,
        nargs="+",
        help="they lie on a torus of this size; or one for each axis, with inf for a flat one",
    )
    _add_text_flags(parser)


def _add_sample_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="RUN", help="the folder that train wrote")
    parser.add_argument(
        "--kappa",
        type=_value_argument,
        required=True,
        metavar="VALUE",
        help="any value, trained or not, such as 0.1, or 0.6,2.5 for two parameters",
    )
    parser.add_argument("-n", type=int, default=10_000, help="how many particles (default: 10000)")
    _add_setting_flags(parser, ["seed"])
    parser.add_argument("--out", type=Path, required=True, help="the file: .npy, .npz or .csv")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="deep-particle",
        description="Learn the invariant measures of a particle system with an exact W2 loss.",
        epilog="Start with: deep-particle train --out runs/first --quick",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(name: str, run: Any, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")
        command.set_defaults(run=run)
        command.add_argument("--overwrite", action="store_true", help="replace what is at --out")
        return command

    simulate = add_command(
        "simulate", run_simulate, "run the particle method, and print the eigenvalue"
    )
    _add_simulate_flags(simulate)
    train = add_command(
        "train", run_train, "simulate, train and assess; the same command resumes a run"
    )
    _add_train_flags(train)
    sample = add_command("sample", run_sample, "draw particles from a trained network")
    _add_sample_flags(sample)
    return parser


def _format_warning(message: Any, *_: Any, **__: Any) -> str:
    return f"deep-particle: warning: {message}\n"


def main(argv: Sequence[str] | None = None) -> None:
    words = sys.argv[1:] if argv is None else argv
    # A word that begins with a space is no flag, and `float` ignores the space.
    words = [" " + word if _NEGATIVE_VALUE.match(word) else word for word in words]
    arguments = _parser().parse_args(words)
    usual_format = warnings.formatwarning
    warnings.formatwarning = _format_warning
    try:
        arguments.run(arguments)
    except (ValueError, OSError) as error:
        sys.exit(f"deep-particle: {error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)  # A shell reports this status for Ctrl-C.
    finally:
        warnings.formatwarning = usual_format
