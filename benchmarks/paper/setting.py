"""The sizes of the experiments, and the runs that they share."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rbcd_torch import Solution, solve_sample
from rbcd_torch.datasets import Dataset

from ..common import timed


class Setting(NamedTuple):
    """The paper's sizes, each divided by `shrink`."""

    shrink: int
    repeats: int
    sinkhorn_seconds: float
    measure: Any
    out: Path

    def size(self, published: int) -> int:
        return max(published // self.shrink, 1)

    def iterations(self, published: int) -> int:
        return max(published // self.shrink**2, 5)


def published(problem: Dataset, block_size: int, max_iter: int, **options: Any) -> Solution:
    return solve_sample(
        *problem, pricing=False, block_size=block_size, max_iter=max_iter, **options
    )


def to_accuracy(
    setting: Setting, problem: Dataset, block_size: int, max_iter: int, **options: Any
) -> tuple[str, float]:
    """The mean iterations and seconds to a relative gap of 1e-3. A miss is not repeated."""
    runs = []
    for seed in range(min(setting.repeats, 3)):
        runs.append(published(problem, block_size, max_iter, rtol=1e-3, seed=seed, **options))
        if not (run := runs[-1]).converged:
            return f"over {max_iter:,} (gap {run.gap / (run.value - run.gap):.1e})", run.history[
                -1
            ].time
    iterations, seconds = np.mean([(run.iterations, run.history[-1].time) for run in runs], axis=0)
    return f"{iterations:,.0f}", float(seconds)


def default_ms(problem: Dataset) -> str:
    """The time of the default solver, to the exact optimum."""
    solve_sample(*problem)
    return f"{1e3 * timed(lambda: solve_sample(*problem), 0.1)[0]:.1f}"
