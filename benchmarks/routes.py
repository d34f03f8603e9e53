"""What each special route gains: the time without it over the time with it. It must reach 1.5."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from rbcd_torch import GridWassersteinLoss, solve, solve_sample
from rbcd_torch._common.budget import SLICE
from rbcd_torch.compile import _JOBS
from rbcd_torch.solver import in_kernel, route
from rbcd_torch.solver.descent import pivoting
from rbcd_torch.solver.marginals import base
from rbcd_torch.solver.problem.from_points import PointProblem

from . import threads, workloads
from .common import Rows, figure, require_equal, run_groups, timed

Work = Callable[[], float]
RNG = np.random.default_rng(0)


def _compare(name: str, off: AbstractContextManager[Any], works: dict[str, Work]) -> Rows:
    for work_name, work in works.items():
        seconds, value = timed(work)
        with off:
            seconds_without, value_without = timed(work)
        require_equal(f"{work_name} without {name}", value_without, value, 1e-6)
        yield [name, work_name, figure(1e3 * seconds), figure(seconds_without / seconds)]


def _never(name: str) -> AbstractContextManager[Any]:
    return patch.object(route, name, lambda *_: False)


def _points(x: Any, y: Any, weighted: bool = False, **options: Any) -> Work:
    a, b = (workloads.weights(RNG, len(z), "Dirichlet") if weighted else None for z in (x, y))
    return lambda: solve_sample(x, y, a, b, **options).value


def _grids(pair: Any, ndim: int, p: int) -> Work:
    a, b = pair
    loss = GridWassersteinLoss(ndim, p, warm_start=False)
    first = torch.as_tensor(a).requires_grad_()

    def step() -> float:
        (value := loss(first, b)).backward()
        return value.item()

    return step


def _large_weighted() -> dict[str, Work]:
    plane = workloads.eight_gaussians(RNG, 50_000), workloads.moons(RNG, 50_000)
    return {
        "Two photographs, 128 x 128, W2": _grids(workloads.grey_photographs(128), ndim=2, p=2),
        "Two photographs, 256 x 256, W2": _grids(workloads.grey_photographs(256), ndim=2, p=2),
        "Weighted, 2-D, n = 50,000": _points(*plane, weighted=True),
    }


def pieces(_: Path | None) -> Rows:
    def eagerly(tree: Any, arcs: Any, budget: Any) -> None:
        thread = pivoting.empty_thread(tree)
        pivoting.pivot_eagerly(tree, thread, arcs, 0, route.EAGER_BLOCK, 8 * SLICE)

    off = patch.object(pivoting, "pivot_in_pieces", eagerly)
    return _compare("Pivots by pieces", off, _large_weighted())


def sweeps(_: Path | None) -> Rows:
    return _compare("Sweeps over blocks", _never("sweeps"), _large_weighted())


def shared_bins(_: Path | None) -> Rows:
    def histograms(bins: int) -> Work:
        return _grids(torch.randn(2, 256, bins).softmax(-1), ndim=1, p=1)

    works = {f"256 histograms of {bins} bins, W1": histograms(bins) for bins in (100, 1000, 8000)}
    off = patch.object(in_kernel, "_is_w1_on_shared_bins", lambda *_: False)
    return _compare("Shared bins", off, works)


def common_mass(_: Path | None) -> Rows:
    first, second = workloads.grey_photographs(128)
    works = {
        "Two photographs, 128 x 128, W1": _grids((first, second), ndim=2, p=1),
        "A photograph to a blend with a tenth of another": _grids(
            (first, first + second / 9), 2, 1
        ),
    }
    return _compare("Common mass", patch.object(base, "find_difference", lambda _: None), works)


def repricing(_: Path | None) -> Rows:
    n = 100_000
    works = {
        "Gaussians to moons, n = 100,000": _points(
            workloads.eight_gaussians(RNG, n), workloads.moons(RNG, n)
        ),
        "A sphere to a chair, n = 100,000": _points(
            workloads.sphere(RNG, n), workloads.chair(RNG, n)
        ),
    }
    return _compare("Repricing", _never("reprices"), works)


def others(_: Path | None) -> Rows:
    atlas = {"Cell atlases, 10-D, n = 15,000": _points(*workloads.atlas(RNG, 15_000, 15_000, 10))}
    yield from _compare("Tiles", _never("_is_tiled"), atlas)
    straight = np.outer(RNG.normal(size=4000), [1, 2]), workloads.moons(RNG, 4000)
    yield from _compare("A straight cloud", _never("seeks_line"), {"n = 4000": _points(*straight)})
    cells = {"Clusters, 10-D, 4000 to 3500": _points(*workloads.cells(RNG, 4000, 3500, 10))}
    off = patch.object(PointProblem, "_order_by_costs", lambda _, layout, budget: layout)
    yield from _compare("Hidden cells", off, cells)
    squares = np.square(np.indices((96, 96)) - 40.0).sum(0)
    bump = _grids((torch.randn(96 * 96).softmax(0).view(96, 96), np.exp(-squares / 18)), 2, 2)
    yield from _compare("Pricing columns", _never("prices_columns"), {"A narrow bump": bump})
    graph = partial(solve, *workloads.neighbours(RNG, 50_000, 50_000, 15, True))
    sparse = {"15 neighbours, n = 50,000": lambda: graph().value}
    yield from _compare("Ordering a graph", _never("orders_graph"), sparse)


def whole(_: Path | None) -> Rows:
    works: dict[str, Work] = {}
    for name in ("2-D, n = 1024", "2-D, 600 to 450", "Weighted, 2-D, n = 1024, warm"):
        batch = threads.WORK[name]()
        works[f"A batch of 16: {name}"] = partial(lambda w: threads.train(w).sum().item(), batch)
    off = patch.object(route, "indexed_beyond", lambda *_: route.IndexedBeyond())
    return _compare("The indexed kernel", off, works)


if __name__ == "__main__":
    for job in _JOBS.values():  # Load all kernels before the clock runs.
        job()
    header = "Route", "Work", "With it (ms)", "Gain"
    run_groups(__doc__, header, whole, pieces, sweeps, shared_bins, common_mass, repricing, others)
