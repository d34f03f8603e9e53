"""Compile every kernel ahead of time: `python -m rbcd_torch.compile`.

Run it once where an image is built or a cluster is set up, and no later call waits for the
compiler. The cache serves machines with the same kind of processor, and `NUMBA_CACHE_DIR` moves it.
"""

import argparse
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch

from . import WassersteinLoss, linear_sum_assignment, solve, solve_sample, transport_cost
from ._common.arrays import ids
from ._common.budget import Budget, available_threads
from .solver.costs.matrix import MatrixCosts
from .solver.descent.pivoting import pivot_in_pieces
from .solver.descent.spanning import tree_of
from .solver.kernels.basis_tree import columns_of_rows
from .solver.kernels.jit import cache_folder, silence
from .solver.kernels.plans import staircase
from .solver.kernels.pools import row_offsets
from .solver.kernels.sparse_paths import FREE, Matching, augment_together, empty_search

__all__: list[str] = []

#: As `max_iter`, this stops no solve here. Any limit sends a problem to the driver, however small.
_BY_DRIVER = 99


def _clouds(n: int, m: int, d: int, dtype: type = np.float64) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, d)).astype(dtype), rng.random((m, d)).astype(dtype)


def _small_problems() -> None:
    for dtype in (np.float32, np.float64):
        x, y = map(torch.from_numpy, _clouds(5, 4, 2, dtype))
        WassersteinLoss()(x.requires_grad_(), y).backward()
        WassersteinLoss()(x[:4], y).backward()  # With one arc for each point, no sum is widened.
    transport_cost(np.eye(3))
    WassersteinLoss()(x[:, 0], y[:, 0], torch.ones(5, requires_grad=True)).backward()


def _circles_and_penalties() -> None:
    x, y = _clouds(5, 4, 2)
    solve_sample(x[:, 0], y[:, 0], period=1)
    solve_sample(x, y, unbalanced=1)
    solve(np.eye(3), unbalanced=1)
    for dtype in (torch.float32, torch.float64):
        WassersteinLoss(metric="cosine")(
            torch.tensor(x, dtype=dtype).requires_grad_(), y
        ).backward()


def _indexed_problems(p: int) -> None:
    for m in (600, 599):
        solve_sample(*_clouds(600, m, 2), p=p)


def _few_dimensions() -> None:
    for p in (2, 1):
        for n, m in ((1100, 1100), (1700, 1600)):
            x, y = _clouds(n, m, 2)
            first = solve_sample(x, y, p=p, max_iter=_BY_DRIVER)
            solve_sample(x + 1e-4 * y[0], y, p=p, init=first, max_iter=_BY_DRIVER)
        solve_sample(*_clouds(300, 299, 1), p=p, period=None if p == 2 else 1, max_iter=_BY_DRIVER)
    x, y = _clouds(9, 8, 2)
    solve_sample(x, y, np.append(1, np.full(8, 1e-30)), init="product")
    x, y = _clouds(2600, 2600, 2)
    uneven = np.geomspace(1, 1e-40, 2600)
    # Faint points are dropped, and light columns are priced.
    WassersteinLoss()(x, y, uneven, uneven)
    loss = WassersteinLoss(max_iter=_BY_DRIVER)
    for tilt in (1.01, 1.02):  # A warm start meets new weights.
        loss(x, y, np.linspace(1, tilt, 2600))
    _last_steps_of_large_problems()


def _last_steps_of_large_problems() -> None:
    """Only large problems pivot by pieces or share searches, and which do is hard to foresee."""
    costs = MatrixCosts(1 - np.eye(2)[::-1].copy())
    ones = np.ones(2, np.int64)
    arcs = costs.arcs(ids(2), ids(2)[::-1].copy())
    tree = tree_of(costs, staircase(ones, ones))
    columns_of_rows(tree)
    pivot_in_pieces(tree, arcs, Budget(1))
    matching = Matching(ids(2), np.full(2, FREE), np.zeros(2), np.zeros(2))
    augment_together(matching, arcs, row_offsets(arcs, 2), empty_search(2, 2), ids(2), ids(2))


def _many_dimensions() -> None:
    for dtype in (np.float32, np.float64):
        for x, y, options in _ways_to_price(dtype):
            solve_sample(x, y, **options)
        for metric in ("euclidean", "angular"):
            solve_sample(*_clouds(130, 130, 300, dtype), metric=metric)  # These go by lower bounds.
    x, y = (points @ np.eye(2, 20) for points in _clouds(4100, 4100, 2))
    solve_sample(x, y)  # These go by tiles.


def _ways_to_price(dtype: type) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
    """Images stay in float32, so the kernels that read them come in both dtypes."""
    for n, m, d in ((9, 9, 300), (130, 130, 300), (600, 600, 300), (300, 280, 300), (600, 600, 6)):
        x, y = _clouds(n, m, d, dtype)
        for options in ({"p": 1}, {"table_memory": 0}, {"mass": 0.5}):
            yield x, y, options | {"max_iter": _BY_DRIVER}
        # Between flat clouds, hidden coordinates give an order, and so coarser problems.
        yield x[:, :2] @ x[:2], y[:, :2] @ x[:2], {"max_iter": _BY_DRIVER}


def _matrices() -> None:
    rng = np.random.default_rng(0)
    for dtype in (np.float32, np.float64):
        for shape in ((3, 3), (640, 600), (300, 300)):
            linear_sum_assignment(rng.random(shape).astype(dtype))
    x, y = _clouds(1400, 1400, 1)
    solve(np.square(x - y.T))
    solve(scipy.sparse.eye(3), unbalanced=1)
    solve(np.eye(3), unbalanced=1, max_iter=_BY_DRIVER)
    solve_sample(*_clouds(600, 600, 2), unbalanced=1)
    # Equal points are merged.
    solve_sample(np.zeros(20), np.ones(3), unbalanced=1, max_iter=_BY_DRIVER)


def _other_metric(metric: str) -> None:
    for dtype in (np.float32, np.float64):
        for n, d in ((5, 2), (800, 2), (9, 300), (130, 300)):
            x, y = map(torch.from_numpy, _clouds(n, n - 1, d, dtype))
            loss = WassersteinLoss(metric=metric, max_iter=_BY_DRIVER if n == 9 else None)
            loss(x.requires_grad_(), y).backward()
            if n == 5:
                loss(x[:4], y).backward()
                loss(x, y, unbalanced=1.0)


#: Each job compiles the kernels of some routes. The longest come first.
_JOBS: dict[str, Callable[[], None]] = {
    **{f"indexed problems, p = {p}": partial(_indexed_problems, p) for p in (2, 1)},
    "few dimensions": _few_dimensions,
    "small problems": _small_problems,
    "many dimensions": _many_dimensions,
    "circles and penalties": _circles_and_penalties,
    "matrices": _matrices,
    **{name: partial(_other_metric, name) for name in ("cityblock", "chebyshev", "angular")},
}


def _run(name: str) -> str:
    torch.set_num_threads(1)
    _JOBS[name]()
    return name


def main() -> None:
    parser = argparse.ArgumentParser("python -m rbcd_torch.compile", description=__doc__)
    parser.add_argument("--jobs", type=int, default=available_threads(), help="how many processes")
    jobs = parser.parse_args().jobs
    began = time.perf_counter()
    if jobs < 1:
        parser.error(f"--jobs must be at least 1, not {jobs}")
    if (folder := cache_folder()) is None:
        sys.exit(
            "Kernels cannot be cached. Set NUMBA_CACHE_DIR to a folder that can be written. If it "
            "is one, this release of Numba is too new for rbcd-torch's cache."
        )
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(jobs, len(_JOBS)), context, silence) as pool:
        for job in as_completed([pool.submit(_run, name) for name in _JOBS]):
            print(f"Compiled for {job.result()}.", flush=True)
    print(f"The kernels are in {folder}. That took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
