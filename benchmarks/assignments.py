"""Assignments with ties, tiny ones and thin ones, beside SciPy and lapcpp."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import lapcpp
import numpy as np
import scipy.optimize
import torch

from rbcd_torch import compat, optimal_pairs

from . import workloads
from .common import Rows, figure, require_equal, run_groups, timed

_LAPCPP = partial(lapcpp.lapjv, extend_cost=True, return_cost=False)


def _row(name: str, C: Any, ours: Callable[[], Any], *peers: Callable[[], Any]) -> list[str]:
    """Time calls that each give rows and columns, whose totals in `C` must agree."""
    ours()
    times, totals = [], []
    for work in (ours, *peers):
        seconds, (i, j) = timed(work, 0.2)
        times.append(seconds)
        totals.append(C[np.asarray(i), np.asarray(j)].sum(dtype=float))
        require_equal(name, totals[-1], totals[0], 1e-6)
    return [name, figure(1e3 * times[0]), *(figure(seconds / times[0]) for seconds in times[1:])]


def _matrix(name: str, C: Any) -> list[str]:
    solvers = compat.linear_sum_assignment, scipy.optimize.linear_sum_assignment, _LAPCPP
    return _row(f"{name}, {C.shape[0]} x {C.shape[1]}", C, *(partial(f, C) for f in solvers))


def ties(data: Path | None) -> Rows:
    rng = np.random.default_rng(0)
    for name, make in workloads.TIES.items():
        for shape in ((64, 64), (64, 80), (256, 256), (400, 320), (2000, 2000), (2000, 1600)):
            yield _matrix(name, make(rng, *shape))


def tiny(data: Path | None) -> Rows:
    rng = np.random.default_rng(0)
    yield _matrix("1 - IoU", workloads.tracks(rng, 20, 20))
    yield _matrix(
        "Distances between boxes", torch.cdist(*torch.from_numpy(rng.random((2, 20, 4)))).numpy()
    )


def _after_cdist(match: Callable[[Any], Any], x: Any, y: Any) -> Any:
    return match(torch.cdist(x, y).square_().numpy())


def thin(data: Path | None) -> Rows:
    rng = np.random.default_rng(0)
    clouds = {
        "Gaussians to moons": workloads.PLANES["Gaussians to moons"](rng, 3000, 30),
        "clusters in 50-D": workloads.cells(rng, 3000, 30),
        "patches in 432-D": (workloads.patches(rng, 3000, 12), workloads.patches(rng, 30, 12)),
        "patches in 3072-D": (workloads.patches(rng, 3000), workloads.patches(rng, 30)),
    }
    for name, pair in clouds.items():
        x, y = (torch.from_numpy(points).float() for points in pair)
        C = torch.cdist(x.double(), y.double()).square().numpy()
        peers = (
            partial(_after_cdist, f, x, y) for f in (scipy.optimize.linear_sum_assignment, _LAPCPP)
        )
        yield _row(f"optimal_pairs, 3000 x 30, {name}", C, partial(optimal_pairs, x, y), *peers)


if __name__ == "__main__":
    run_groups(__doc__, ("Work", "Ours (ms)", "Times SciPy", "Times lapcpp"), ties, tiny, thin)
