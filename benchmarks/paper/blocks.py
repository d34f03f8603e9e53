"""What spatial blocks contribute, and how their boundaries are best chosen."""

import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np

from rbcd_torch import solve_sample
from rbcd_torch._common.arrays import ids
from rbcd_torch.solver import route
from rbcd_torch.solver.descent import blocks

from .. import workloads
from ..common import require_equal, table
from .setting import Setting


def _runs(self: Any, size: int, partner: Any, pool: Any, start: Any) -> Any:
    return ids(len(start) - 1) // size


def spatial_blocks(setting: Setting) -> str:
    n, problems = setting.size(50_000), {}
    for name, make in (workloads.PLANES | workloads.SURFACES).items():
        if name in ("Gaussians to moons", "normal to uniform", "sphere to chair"):
            rng = np.random.default_rng(0)
            problems[name] = *make(rng, n, n), *(workloads.weights(rng, n, "mild") for _ in "ab")
    values = {name: solve_sample(*problem).value for name, problem in problems.items()}
    variants: dict[str, AbstractContextManager[Any]] = {
        "No blocks": patch.object(route, "block_sizes", lambda *sizes: []),
        "Fixed runs of the k-d order": patch.object(blocks.Blocks, "partition", _runs),
        "Grown from random seeds (default)": nullcontext(),
    }

    def seconds(variant: str, name: str, seed: int) -> float:
        with variants[variant]:
            began = time.perf_counter()
            require_equal(name, solve_sample(*problems[name], seed=seed).value, values[name])
            return time.perf_counter() - began

    # The variants take turns, so that a change in the machine's load reaches all of them.
    times = [
        [[seconds(variant, name, seed) for variant in variants] for name in problems]
        for seed in range(setting.repeats)
    ]
    medians = zip(variants, np.median(times, axis=0).T, strict=True)
    rows = ([variant, *(f"{each:.2f}" for each in its)] for variant, its in medians)
    return table([f"Seconds, weighted, n = {n:,}", *problems], rows)
