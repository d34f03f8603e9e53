"""What the benchmarks share: their data, their clock and their tables."""

import argparse
import itertools
import math
import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

Rows = Iterator[list[str]]
#: Takes the folder of public data, if there is one.
Group = Callable[[Path | None], Rows]
RACE = ("Work (times in ms)", "Ours", "Peers", "Ratio to the fastest")


def parser_with_data(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the folder of public data (docs/benchmarks.md)")
    return parser


def cellular_measure(data: Path | None, count: int = 40_000) -> Any:
    """Particles of the cellular flow: the 40,000 published ones, or else `count` simulated ones."""
    if data is not None:
        return np.load(data / "cellular_flow_measure.npy")
    from rbcd_torch.deep_particle import simulate

    return simulate("cellular", 0.25, n_particles=count, seed=0).particles


def pixel_positions(resolution: int) -> Any:
    return np.indices((resolution, resolution)).reshape(2, -1).T.astype(float)


def timed(work: Callable[[], Any], seconds: float = 0.6) -> tuple[float, Any]:
    """The median time of as many calls as fit in `seconds` (at least one), and the result."""
    times: list[float] = []
    while not times or sum(times) < seconds:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def require_equal(name: str, value: float, expected: float, rtol: float = 1e-9) -> None:
    if not abs(value - expected) <= rtol * abs(expected):
        raise AssertionError(f"{name} gives {value!r}, not {expected!r}")


def figure(value: float) -> str:
    """Three digits, without an exponent."""
    return f"{value:,.{max(2 - math.floor(math.log10(value)), 0)}f}"


def race(
    name: str, ours: Callable[[], Any], rivals: Mapping[str, Callable[[], Any]], rtol: float = 1e-9
) -> list[str]:
    """A row under `RACE`. Each call returns a value, and all must agree."""
    ours()
    before, value = timed(ours)
    times = {}
    for peer, work in rivals.items():
        times[peer], theirs = timed(work)
        np.testing.assert_allclose(theirs, value, rtol, err_msg=f"{name}: {peer}")
    return result(name, (before + timed(ours)[0]) / 2, times)


def result(name: str, ours: float, times: Mapping[str, float]) -> list[str]:
    peers = ", ".join(f"{peer} {figure(1e3 * times[peer])}" for peer in times)
    return [name, figure(1e3 * ours), peers, figure(min(times.values()) / ours)]


def run_groups(description: str | None, header: Sequence[str], *groups: Group) -> None:
    """A command that prints the rows of the chosen groups."""
    parser, named = parser_with_data(description), {group.__name__: group for group in groups}
    parser.add_argument("--only", nargs="+", choices=named, default=list(named))
    arguments = parser.parse_args()
    table(header, (row for name in arguments.only for row in named[name](arguments.data)))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Print a Markdown table row by row, and return it."""
    lines = []
    for cells in itertools.chain([header, ["---"] * len(header)], rows):
        lines.append("| " + " | ".join(map(str, cells)) + " |")
        print(lines[-1], flush=True)
    print()
    return "\n".join(lines)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of a call in a fresh interpreter, and that process's peak memory in GB (Linux)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, *arguments).result()


def _with_peak_memory(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return result, int(peak) * 1024 / 1e9
