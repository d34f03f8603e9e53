"""Gromov-Wasserstein, barycentres and the warm matrix loss. Timed values are checked by POT's."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ot
import torch
from scipy.spatial.distance import cdist

from rbcd_torch import TransportLoss, barycenter, gromov_wasserstein, w2_distance

from . import peers, workloads
from .common import RACE, Rows, cellular_measure, figure, in_new_process, result, run_groups, timed
from .speed import adam_steps, replay

SIZES = ((1500, 1500), (1500, 1300))


def _race(
    name: str,
    ours: Callable[[], Any],
    theirs: Callable[[], Any],
    value: Callable[[Any], float] = float,
    most: float = 1.01,
) -> list[str]:
    ours()
    seconds, found = timed(ours)
    pot_seconds, expected = timed(theirs)
    ratio = value(found) / value(expected)
    if not ratio <= most:
        raise AssertionError(f"{name}: our value is {ratio} times POT's")
    return result(f"{name} ({ratio:.4f} of POT's value)", seconds, {"POT": pot_seconds})


def _pot_from_points(x: Any, y: Any) -> Any:
    return ot.gromov.gromov_wasserstein2(
        peers.costs(x, x), peers.costs(y, y), numItermaxEmd=peers.NO_CAP
    )


def points(data: Path | None) -> Rows:
    rng = np.random.default_rng(0)
    for n, m in SIZES:
        x, y = workloads.spirals(rng, n, m)
        yield _race(
            f"Spirals, {n} x {m}",
            partial(gromov_wasserstein, x, y),
            partial(_pot_from_points, x, y),
        )


def matrices(data: Path | None) -> Rows:
    rng = np.random.default_rng(0)
    for n, m in SIZES:
        x, y = workloads.spirals(rng, n, m)
        A = cdist(x, x)
        B = cdist(y, y)
        C = cdist(x, y[:, :2])
        ours = partial(gromov_wasserstein, A, B, metric="precomputed")
        plain = partial(ot.gromov.gromov_wasserstein2, A, B, numItermaxEmd=peers.NO_CAP)
        yield _race(f"Matrices, {n} x {m}", ours, plain)
        fused = partial(ot.gromov.fused_gromov_wasserstein2, C, A, B, numItermaxEmd=peers.NO_CAP)
        yield _race(f"Fused, {n} x {m}", partial(ours, C=C), fused)


def graphs(data: Path | None) -> Rows:
    rng = np.random.default_rng(0)
    A, B = (np.array([workloads.graph_distances(rng, 30) for _ in range(200)]) for _ in "AB")
    ours = partial(gromov_wasserstein, A, B, metric="precomputed")
    yield _race(
        "200 pairs of 30-node graphs",
        ours,
        lambda: np.mean(list(map(ot.gromov.gromov_wasserstein2, A, B))),
    )


def _each_pair(solve: Callable[..., Any], pairs: list[Any]) -> float:
    return float(np.mean([float(solve(A, B)) for A, B in pairs]))


def single_pairs(data: Path | None) -> Rows:
    """Twenty calls, of one pair each. Local minima differ, so the mean may be 10% above POT's."""
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(40, 50, 3)).cumsum(1)
    kinds = {
        "random walks": [cdist(walk, walk) for walk in walks],
        "neighbour graphs": [workloads.graph_distances(rng, 50) for _ in range(40)],
    }
    for name, matrices in kinds.items():
        pairs = list(zip(matrices[:20], matrices[20:], strict=True))
        ours = partial(_each_pair, partial(gromov_wasserstein, metric="precomputed"), pairs)
        theirs = partial(_each_pair, ot.gromov.gromov_wasserstein2, pairs)
        yield _race(f"20 calls on {name} of 50 points", ours, theirs, most=1.1)


def starts(data: Path | None) -> Rows:
    """Compare the local minima with POT's, on 20 pairs of each kind. Nothing is timed."""
    rng = np.random.default_rng(0)
    kinds: dict[str, Callable[[], list[Any]]] = {
        "Neighbour graphs": lambda: [workloads.graph_distances(rng, n) for n in (50, 60)],
        "Spirals": lambda: [cdist(x, x) for x in workloads.spirals(rng, 50, 60)],
    }
    for name, draw in kinds.items():
        A, B = zip(*(draw() for _ in range(20)), strict=True)
        by_pot = np.array(list(map(ot.gromov.gromov_wasserstein2, A, B)))
        for count in (1, 2, 6):
            ours = gromov_wasserstein(A, B, metric="precomputed", starts=count, reduction="none")
            ratios = ours.numpy() / by_pot
            summary = f"{ratios.mean():.2f} of POT's value in the mean, {ratios.max():.2f} at worst"
            yield [f"{name}, starts={count}: {summary}", "", "", ""]


def barycentres(data: Path | None) -> Rows:
    rng = np.random.default_rng(0)
    for sizes in ((1500,) * 3, (1500, 1300, 1700)):
        xs = [make(rng, n) for make, n in zip(workloads.SHAPES, sizes, strict=True)]
        init = rng.normal(size=(1500, 2))
        weights = [peers.uniform(None, n) for n in sizes]
        theirs = partial(ot.lp.free_support_barycenter, xs, weights, init)
        value = partial(lambda xs, found: w2_distance(found, xs, squared=True).item(), xs)
        yield _race(
            f"A barycentre of {sizes} points", partial(barycenter, xs, init=init), theirs, value
        )


def warm(data: Path | None) -> Rows:
    """The costs are those of a training step, or random ones that drift slowly."""
    steps = adam_steps(cellular_measure(data), 1500, 111, fresh=False)[100:]
    start, drift = torch.from_numpy(np.random.default_rng(0).random((2, 1500, 1500)))
    kinds = {
        "Distances": [torch.cdist(x.double(), y.double()).square() for x, y in steps],
        "Random costs": [start + 1e-5 * k * drift for k in range(11)],
    }
    for name, series in kinds.items():
        for n, m in SIZES:
            given: Any = [(C[:n, :m].contiguous(), None) for C in series]
            replay(TransportLoss(), given[:3])
            seconds, values = replay(TransportLoss(), given)
            cold, expected = replay(TransportLoss(warm_start=False), given)
            np.testing.assert_allclose(values, expected, 1e-9)
            yield result(f"TransportLoss: {name}, {n} x {m}", seconds, {"cold": cold})


def _between_surfaces(n: int) -> float:
    rng = np.random.default_rng(0)
    x, y = workloads.SURFACES["chair to noisy chair"](rng, n, n)
    y = y @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    gromov_wasserstein(x[:3000], y[:3000])
    return timed(partial(gromov_wasserstein, x, y), 0)[0]


def large(data: Path | None) -> Rows:
    seconds, memory = in_new_process(_between_surfaces, 100_000)
    yield [
        f"A chair to a turned, noisy one, n = 100,000 ({memory:.1f} GB)",
        figure(1e3 * seconds),
        "",
        "",
    ]


if __name__ == "__main__":
    run_groups(
        __doc__, RACE, points, matrices, graphs, single_pairs, starts, barycentres, warm, large
    )
