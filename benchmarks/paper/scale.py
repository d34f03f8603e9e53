"""Section 5.3's large problem, and what each part of the default solver contributes."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rbcd_torch import plot, solve_sample
from rbcd_torch.datasets import large_line, paper_dataset

from ..common import in_new_process, require_equal, table
from .setting import Setting, published


def _large(n: int, iterations: int | None) -> tuple[Any, float]:
    problem = large_line(n)
    solve_sample(*large_line(10))
    began = time.perf_counter()
    found = (
        published(problem, math.ceil((10 * n) ** 0.5), iterations)
        if iterations
        else solve_sample(*problem)
    )
    return found.history, time.perf_counter() - began


def _closed_form(n: int) -> float:
    """The integral of the squared difference of the two quantile functions."""
    x, y, a, b = large_line(n)
    order = np.argsort(y[:, 0])
    rows, cols = np.cumsum(a), np.cumsum(b[order])
    edges = np.append(0, np.sort(np.append(rows, cols)))
    i, j = (np.searchsorted(side[:-1], (edges[1:] + edges[:-1]) / 2) for side in (rows, cols))
    return float(np.diff(edges) @ (x[i, 0] - y[order[j], 0]) ** 2)


def large(setting: Setting) -> str:
    n, figure = setting.size(12_800), Figure((9, 3.3), layout="constrained")
    best = _closed_form(n)

    def rows() -> Iterator[list[Any]]:
        for name, count in (("ARBCD as published", setting.iterations(10_000)), ("Default", None)):
            (history, seconds), memory = in_new_process(_large, n, count)
            last = history[-1]
            require_equal(name, last.cost - last.gap, best)
            if count:
                for ax, field in zip(figure.subplots(1, 2), ("gap", "feasibility"), strict=True):
                    plot.convergence({name: history}, field=field, ax=ax)
            yield [
                name,
                f"{last.iteration:,}",
                f"{best:.3e}",
                f"{last.gap / best:.2g}",
                f"{seconds:.3g}",
                f"{memory:.2f}",
            ]

    text = table(["Solver", "Iterations", "Optimum", "Relative gap", "Seconds", "Peak GB"], rows())
    figure.savefig(setting.out / "large.png", dpi=90)
    return text


def ablation(setting: Setting) -> str:
    """A 1 x 1 submatrix adds nothing to a working set, so it switches the random sets off."""
    m, limit = setting.size(150), setting.iterations(2000)
    no_draws = {"method": "rbcd-sdb", "block_size": 1, "band_probability": 0}
    variants: dict[str, dict[str, Any]] = {
        "Default": {},
        "Default, no random sets": no_draws,
        "Priced, product start": {"init": "product"},
        "Priced, product start, no random sets": {"init": "product", **no_draws},
        f"Priced, product start, m = {m}": {"init": "product", "block_size": m},
        f"Priced, product start, m = {m}, no momentum": {
            "init": "product",
            "block_size": m,
            "method": "rbcd-sdb",
        },
        f"Published, m = {m}": {"pricing": False, "block_size": m},
        f"Published, m = {m}, no momentum": {
            "pricing": False,
            "block_size": m,
            "method": "rbcd-sdb",
        },
    }
    numbers = (2, 3, 4, 8)
    problems = [paper_dataset(k, setting.size(1000), measure=setting.measure) for k in numbers]

    def cell(problem: Any, options: dict[str, Any]) -> str:
        times = []
        for _ in range(3 if options.get("pricing", True) else 1):
            began = time.perf_counter()
            found = solve_sample(*problem, max_iter=limit, **options)
            times.append(time.perf_counter() - began)
        left = "" if found.converged else f", gap {found.gap / found.value:.0e}"
        return f"{1e3 * np.median(times):,.0f} ms, {found.iterations}{left}"

    rows = (
        [name, *(cell(problem, options) for problem in problems)]
        for name, options in variants.items()
    )
    return table(["Time, iterations", *(f"Dataset {number}" for number in numbers)], rows)
