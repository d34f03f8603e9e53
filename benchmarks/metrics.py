"""Other ground costs: named metrics, a user's function, and sparse costs."""

import multiprocessing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ot
import scipy.sparse
import torch
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from rbcd_torch import WassersteinLoss, linear_sum_assignment, solve, solve_sample
from tests.certificate import on_sphere, verify_large

from . import peers, workloads
from .common import RACE, Rows, race, result, run_groups, timed

NAMES = ("cityblock", "chebyshev", "cosine", "angular", "haversine")


def _seconds(x: Any, y: Any, p: float, metric: str = "euclidean") -> float:
    solve_sample(x[:3000], y[:3000], p=p, metric=metric)
    seconds, found = timed(partial(solve_sample, x, y, p=p, metric=metric), 1.5)
    verify_large(found, x, y, p=p, metric=metric, work=1 << 25)
    return seconds


def large(data: Path | None) -> Rows:
    """The peer is our own Euclidean solve."""
    rng, n = np.random.default_rng(0), 20_000
    solids: dict[str, Any] = workloads.SURFACES | {
        "clusters": partial(workloads.cells, d=3),
        "colours": lambda rng, n, m: workloads.colours(rng, n),
    }
    for name, make in solids.items():
        x, y = make(rng, n, n)
        plain = {"Euclidean W1": _seconds(x, y, 1)}
        for metric in NAMES[:2]:
            yield result(f"{metric}, W1, {name}, n = {n}", _seconds(x, y, 1, metric), plain)
    for _ in range(2):
        x, y = workloads.globe(rng, n, n)
        plain = {"W2": _seconds(on_sphere(x, "haversine"), on_sphere(y, "haversine"), 2)}
        yield result(f"haversine, W2, n = {n}", _seconds(x, y, 2, "haversine"), plain)
    x, y = workloads.embeddings(rng, 5000, 5000, 96)
    plain = {"W2": _seconds(x, y, 2)}
    yield result("cosine, p = 1, 96-D, n = 5000", _seconds(x, y, 1, "cosine"), plain)


def _by_pot(costs: Any, a: Any, b: Any) -> float:
    C = np.asarray(costs(), float)
    return ot.emd2(
        peers.uniform(a, len(C)), peers.uniform(b, C.shape[1]), C, numItermax=peers.NO_CAP
    )


def _both_weighings(name: str, metric: Any, p: float, x: Any, y: Any, matrix: Any) -> Rows:
    rng, loss = np.random.default_rng(0), WassersteinLoss(p, True, warm_start=False, metric=metric)
    for kind in ("uniform", "mild"):
        a, b = (workloads.weights(rng, len(side), kind) for side in (x, y))
        ours = partial(lambda *given: loss(*given).item(), x, y, a, b)
        rival = {"POT": partial(_by_pot, lambda: matrix(x, y) ** p, a, b)}
        yield race(f"{name}, p = {p}, {x.shape[1]}-D, {kind}, n = {len(x)}", ours, rival, 1e-6)


def named(data: Path | None) -> Rows:
    rng, n = np.random.default_rng(0), 2000
    for metric, d in zip(NAMES * 2, (3, 3, 96, 96, 2, 50, 50), strict=False):
        x, y = workloads.points_for(metric, rng, n, n, d)
        for p in (1, 2):
            yield from _both_weighings(
                metric, metric, p, x, y, partial(peers.distances, metric=metric)
            )


def own(data: Path | None) -> Rows:
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(10, 64), torch.nn.Tanh(), torch.nn.Linear(64, 16))
    x, y = (
        torch.from_numpy(z).float()
        for z in workloads.cells(np.random.default_rng(0), 2000, 2000, 10)
    )
    metrics = {
        "cdist with p = 1": partial(torch.cdist, p=1),
        "A learned metric": lambda x, y: torch.cdist(net(x), net(y)),
    }
    with torch.no_grad():
        for name, metric in metrics.items():
            yield from _both_weighings(name, metric, 2, x, y, metric)


def _scipy_if_soon(C: Any) -> dict[str, Any]:
    """SciPy's matching can take many minutes on such costs, and is left out beyond 20 s."""
    trial = multiprocessing.get_context("fork").Process(
        target=min_weight_full_bipartite_matching, args=(C,)
    )
    trial.start()
    trial.join(20)
    if trial.is_alive():
        trial.kill()
        return {}
    return {"SciPy": lambda: C[min_weight_full_bipartite_matching(C)].mean()}


def _sparse_rivals(C: Any, a: Any, b: Any) -> dict[str, Any]:
    problem = peers.uniform(a, C.shape[0]), peers.uniform(b, C.shape[1]), scipy.sparse.coo_array(C)
    rivals = {"POT": partial(ot.emd2, *problem, numItermax=peers.NO_CAP)}
    return rivals | (_scipy_if_soon(C) if a is None else {})


def _mean_pair(C: Any) -> float:
    return C[tuple(side.numpy().copy() for side in linear_sum_assignment(C))].mean()


def sparse(data: Path | None) -> Rows:
    rng = np.random.default_rng(0)
    for n in (3000, 30_000):
        for weighted in (False, True):
            C, a, b = workloads.neighbours(rng, n, n, 15, weighted)
            ours = partial(lambda *problem: solve(*problem).value, C, a, b)
            name = f"15 neighbours, {'weighted' if weighted else 'uniform'}, n = {n}"
            yield race(name, ours, _sparse_rivals(C, a, b))
    C = workloads.neighbours(rng, 24_000, 30_000, 15, False)[0]
    if rival := _scipy_if_soon(C):
        yield race("Assignment, 15 neighbours, 24,000 x 30,000", partial(_mean_pair, C), rival)
    C = workloads.neighbours(rng, 5000, 5000, 15, False)[0]
    matrix, entries = np.full(C.shape, np.inf), C.tocoo()
    matrix[entries.row, entries.col] = entries.data
    rival = {"One read, and our sparse solve": lambda: min(matrix.min(), 0) + solve(C).value}
    yield race("The other pairs at inf, n = 5000", lambda: solve(matrix).value, rival)


if __name__ == "__main__":
    run_groups(__doc__, RACE, large, named, own, sparse)
