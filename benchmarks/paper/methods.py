"""Section 5.1: the four working-set rules, and the choice of m."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rbcd_torch.datasets import paper_pair

from ..common import table
from .setting import Setting, default_ms, published, to_accuracy

METHODS = {"RBCD₀": "rbcd0", "RBCD-DB": "rbcd-db", "RBCD-SDB": "rbcd-sdb", "ARBCD": "arbcd"}
#: The paper's Tables 1 and 2: the gap after 0, 1000, ..., 5000 iterations.
GAPS = {
    ("RBCD₀", 1): (0.6237, 0.0083, 0.0054, 0.0045, 0.0039, 0.0036),
    ("RBCD₀", 2): (9.3538, 0.6254, 0.4773, 0.4183, 0.3846, 0.3762),
    ("RBCD₀", 3): (3.3456, 0.4746, 0.3821, 0.3438, 0.3371, 0.3350),
    ("RBCD-DB", 1): (0.6237, 0.0130, 0.0057, 0.0036, 0.0026, 0.0020),
    ("RBCD-DB", 2): (9.3538, 0.6002, 0.3920, 0.3074, 0.2592, 0.2276),
    ("RBCD-DB", 3): (3.3456, 0.4601, 0.3414, 0.2878, 0.2544, 0.2316),
}
#: The paper's Table 3 at n = 1001: the iterations of RBCD-SDB and of ARBCD for each m.
ITERATIONS = {100: (11_400, 9670), 300: (221, 174), 500: (48, 47), 700: (20, 22), 900: (8, 8)}


def _mean_history(setting: Setting, problem: Any, method: str, count: int) -> Any:
    """Gap, feasibility and nonzeros by iteration. A run that ends early stays where it is."""
    curves = []
    for seed in range(setting.repeats):
        steps = published(problem, setting.size(100), count, method=method, seed=seed).history
        curve = [(step.gap, step.feasibility, step.nonzeros) for step in steps]
        curves.append(np.pad(curve, ((0, count + 1 - len(curve)), (0, 0)), "edge"))
    return np.mean(curves, axis=0)


def four_methods(setting: Setting) -> str:
    figure, count = Figure((11, 8), layout="constrained"), setting.iterations(5000)
    axes, stride = figure.subplots(3, 3, sharex=True), count // 5

    def rows() -> Iterator[list[Any]]:
        for dim, column in enumerate(axes.T, 1):
            problem = paper_pair(dim, setting.size(1000) + (dim == 1), measure=setting.measure)
            for name, method in METHODS.items():
                mean = _mean_history(setting, problem, method, count)
                for ax, curve, label in zip(
                    column, mean.T, ("gap", "feasibility error", "nonzeros"), strict=True
                ):
                    ax.plot(curve, label=name)
                    ax.set(ylabel=label, yscale="linear" if "error" in label else "log")
                gaps, paper = mean[::stride, 0], GAPS.get((name, dim))
                rates = 1 - (gaps[1:] / gaps[:-1]) ** (1 / stride)
                cells = [f"{gaps[k]:.3g}" + (f" ({paper[k]})" if paper else "") for k in range(6)]
                yield [
                    f"{dim}-D",
                    name,
                    *cells,
                    f"{rates[0]:.1e}, {rates[-1]:.1e}",
                    f"{mean[-1, 2]:,.0f}",
                ]
            column[0].set_title(f"{dim}-D (default: exact in {default_ms(problem)} ms)")
            column[2].set_xlabel("iteration")

    marks = [f"Gap at {k * stride}" for k in range(6)]
    text = table(["Pair", "Method", *marks, "v̂, first and last", "Nonzeros"], rows())
    axes[0, 0].legend()
    figure.savefig(setting.out / "methods.png", dpi=90)
    return text


def choice_of_m(setting: Setting) -> str:
    figure = Figure((11, 3.3), layout="constrained")

    def rows() -> Iterator[list[Any]]:
        for dim, ax in enumerate(figure.subplots(1, 3), 1):
            problem = paper_pair(dim, setting.size(1000) + (dim == 1), measure=setting.measure)
            times = []
            for m, paper in ITERATIONS.items():
                size, limit = setting.size(m), setting.iterations(20_000)
                runs = [
                    to_accuracy(setting, problem, size, limit, method=name)
                    for name in ("rbcd-sdb", "arbcd")
                ]
                counts = [
                    run[0] + (f" ({theirs:,})" if dim == 1 else "")
                    for run, theirs in zip(runs, paper, strict=True)
                ]
                times.append([np.nan if run[0].startswith("over") else run[1] for run in runs])
                yield [
                    f"{dim}-D",
                    size,
                    counts[0],
                    f"{runs[0][1]:.2f}",
                    counts[1],
                    f"{runs[1][1]:.2f}",
                ]
            ax.plot(list(map(setting.size, ITERATIONS)), times, "o-", label=["RBCD-SDB", "ARBCD"])
            title = f"{dim}-D (default: exact in {default_ms(problem)} ms)"
            ax.set(xlabel="m", ylabel="seconds to a gap of 1e-3", title=title, ylim=0)
            ax.legend()

    text = table(
        ["Pair", "m", "RBCD-SDB iterations", "Seconds", "ARBCD iterations", "Seconds"], rows()
    )
    figure.savefig(setting.out / "choice_of_m.png", dpi=90)
    return text
