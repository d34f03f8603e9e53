"""What the benchmarks share: their data, their clock and their tables."""

import argparse
import itertools
import multiprocessing
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np


def parser_with_data(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the folder of public data (docs/benchmarks.md)")
    return parser


def cellular_measure(data: Path | None) -> Any:
    """40,000 particles of the cellular flow: the published ones, or else simulated ones."""
    if data is not None:
        return np.load(data / "cellular_flow_measure.npy")
    from rbcd_torch.deep_particle import simulate

    return simulate("cellular", 0.25, n_particles=40_000, seed=0).particles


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


def require_equal(name: str, value: float, expected: float) -> None:
    if not abs(value - expected) <= 1e-9 * abs(expected):
        raise AssertionError(f"{name} gives {value!r}, not {expected!r}")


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
