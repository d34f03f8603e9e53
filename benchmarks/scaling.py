"""Time and peak memory against n, from a uniform square to a normal law."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rbcd_torch import solve_sample
from tests.certificate import verify_large

from .common import in_new_process, require_equal, table, timed

SIZES = (128, 300, 1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000)
LARGEST = {"Ours": 10**6, "POT": 10_000, "POT lazy": 3000, "SciPy": 1000, "lapcpp": 1000}


def _clouds(n: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    return rng.random((n, 2)), rng.normal(size=(n, 2))


def _measure(name: str, n: int) -> tuple[float, Any]:
    x, y = _clouds(n)
    if name == "Ours":
        solve_sample(x[:1000], y[:1000])
        seconds, found = timed(lambda: solve_sample(x, y), 5 if n >= 10_000 else 1)
        return seconds, found
    from .peers import SOLVERS

    return timed(lambda: SOLVERS[name](x, y))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=SIZES[-1])
    parser.add_argument("--out", type=Path, default=Path("scaling.png"))
    arguments = parser.parse_args()
    curves: dict[str, list[tuple[int, float, float]]] = {name: [] for name in LARGEST}

    def cells(n: int) -> Iterator[str]:
        yield f"{n:,}"
        for name, largest in LARGEST.items():
            if n > largest:
                yield ""
                continue
            (seconds, found), memory = in_new_process(_measure, name, n)
            if name == "Ours":
                verify_large(found, *_clouds(n))
                value = found.value
            else:
                require_equal(name, found, value)
            curves[name].append((n, seconds, memory))
            yield f"{seconds:.3g} s, {memory:.2f} GB"

    table(["n", *LARGEST], (list(cells(n)) for n in SIZES if n <= arguments.largest))
    figure = Figure((9, 3.6), layout="constrained")
    for column, ax in enumerate(figure.subplots(1, 2), 1):
        for name, curve in curves.items():
            ax.loglog(*np.array(curve)[:, [0, column]].T, "o-", label=name, markersize=4)
        ax.set(xlabel="n", ylabel=["time (s)", "peak memory of the process (GB)"][column - 1])
    ax.legend()
    figure.savefig(arguments.out, dpi=110)


if __name__ == "__main__":
    main()
