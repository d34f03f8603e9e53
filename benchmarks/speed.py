"""Time the whole job beside the exact peers, and check every answer."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ot
import torch
from torch import Tensor

from rbcd_torch import W2Loss, WassersteinLoss, solve, solve_sample
from rbcd_torch.datasets import paper_dataset

from . import peers, workloads
from .common import RACE, Rows, cellular_measure, pixel_positions, race, result, run_groups

Steps = list[tuple[Tensor, Tensor]]
ALL = ("POT", *peers.MATCHERS)


def cold(
    name: str,
    x: Any,
    y: Any,
    a: Any = None,
    b: Any = None,
    p: float = 2,
    rivals: Sequence[str] = ("POT",),
) -> list[str]:
    """Float32 costs can mislead a peer, and so get a wider tolerance."""
    works = {peer: partial(peers.SOLVERS[peer], x, y, a, b, p) for peer in rivals}
    rtol = 1e-5 if x.dtype == np.float32 else 1e-9
    return race(name, lambda: solve_sample(x, y, a, b, p).value, works, rtol)


def replay(loss: Callable[[Tensor, Tensor], Tensor], steps: Steps) -> tuple[float, list[float]]:
    """The mean time of forward and backward after the first step, and the values."""
    times, values = [], []
    for x, y in steps:
        x = x.clone().requires_grad_()
        start = time.perf_counter()
        (value := loss(x, y)).backward()
        times.append(time.perf_counter() - start)
        values.append(value.item())
    return float(np.mean(times[1:])), values


def as_loss(
    name: str, steps: Steps, rivals: Sequence[str], p: float = 2, warm_start: bool = True
) -> list[str]:
    def measure(make: Callable[[], Any]) -> tuple[float, list[float]]:
        runs: list[float] = []
        while sum(runs) * len(steps) < 1:
            seconds, values = replay(make(), steps)
            runs.append(seconds)
        return float(np.median(runs)), values

    replay(WassersteinLoss(p), steps)
    ours, values = measure(lambda: WassersteinLoss(p, True, warm_start=warm_start))
    times = {}
    for peer in rivals:
        times[peer], theirs = measure(partial(peers.matching_loss, peer, p))
        np.testing.assert_allclose(theirs, values, rtol=1e-5, err_msg=f"{name}: {peer}")
    return result(name, ours, times)


def adam_steps(measure: Any, n: int, count: int, fresh: bool) -> Steps:
    """What the loss sees while Adam (step size 1e-3) fits a residual MLP to the measure."""
    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 64), torch.nn.Linear(64, 64), torch.nn.Linear(64, 2)
    net = torch.nn.Sequential(layers[0], torch.nn.SiLU(), layers[1], torch.nn.SiLU(), layers[2])
    optimiser, loss, steps = torch.optim.Adam(net.parameters(), 1e-3), W2Loss(squared=True), []
    for step in range(count):
        if fresh or step == 0:
            z = 2 * torch.pi * torch.rand(n, 2)
            y = torch.from_numpy(measure[torch.randperm(len(measure))[:n]]).float()
        x = z + net(z - torch.pi)
        optimiser.zero_grad()
        loss(x, y).backward()
        optimiser.step()
        steps.append((x.detach(), y))
    return steps


def training(data: Path | None) -> Rows:
    measure, both = cellular_measure(data), ("POT", "POT warm")
    steps = adam_steps(measure, 2000, 131, fresh=False)
    yield as_loss("Kept batch, Adam steps 101 to 130, n = 2000", steps[100:], both)
    yield as_loss("Kept batch, Adam steps 1 to 30, n = 2000", steps[:31], both)
    yield as_loss("Fresh batches, n = 2000", adam_steps(measure, 2000, 105, True)[100:], ALL)
    for n in (128, 256):
        yield as_loss(f"Fresh batches, n = {n}", adam_steps(measure, n, 121, True)[100:], ALL)


def photos(data: Path | None) -> Rows:
    rng = np.random.default_rng(0)
    for n in (64, 128, 256, 448, 1100):
        pairs = (workloads.noise_to_patches(rng, n) for _ in range(1 + 2048 // n))
        steps = [(torch.from_numpy(x), torch.from_numpy(y)) for x, y in pairs]
        yield as_loss(f"Noise to photo patches, n = {n}", steps, ALL)
    x, y = workloads.noise_to_patches(rng, 4096)
    yield cold("Noise to photo patches, n = 4096", x, y, rivals=("POT", "lapcpp"))


def cells(data: Path | None) -> Rows:
    rng = np.random.default_rng(0)
    for p, m in ((1, 4096), (2, 3500)):
        x, y = (points.astype(np.float32) for points in workloads.cells(rng, 4096, m))
        yield cold(f"Clusters in 50-D, W{p}, 4096 to {m}", x, y, p=p)


def chairs(data: Path | None) -> Rows:
    for name, make in workloads.SURFACES.items():
        x, y = (points.astype(np.float32) for points in make(np.random.default_rng(0), 2048, 2048))
        for rivals in (("POT",), ("lapcpp",)):
            yield cold(f"W1, {name}, n = 2048", x, y, rivals=rivals, p=1)


def circle(data: Path | None) -> Rows:
    rng, n = np.random.default_rng(0), 20_000
    x, y = (rng.vonmises(centre, 2, n) / (2 * np.pi) % 1 for centre in (0, 2))
    for kind in ("uniform", "mild", "Dirichlet"):
        problem = x, y, workloads.weights(rng, n, kind), workloads.weights(rng, n, kind)
        ours = partial(lambda *given: solve_sample(*given).value, *problem, 1, 1.0)
        rival = {"POT": partial(ot.wasserstein_circle, *problem, p=1)}
        yield race(f"W1 on a circle, {kind}, n = {n}", ours, rival, 1e-3)


def paper(data: Path | None) -> Rows:
    measure = cellular_measure(data)
    for number in range(3, 9):
        yield cold(f"Dataset {number}, n = 1000", *paper_dataset(number, measure=measure)[:2])


def clouds(data: Path | None) -> Rows:
    rng, n = np.random.default_rng(0), 4000
    for name, make in (workloads.PLANES | workloads.SURFACES).items():
        yield cold(f"{name}, n = {n}", *make(rng, n, n))
    yield cold(f"Colours of two photographs, n = {n}", *workloads.colours(rng, n))
    a, b = rng.dirichlet(np.ones(1800)), rng.dirichlet(np.ones(2200))
    for d in (2, 3, 64):
        x, y = rng.random((1800, d)), rng.normal(size=(2200, d))
        yield cold(f"Weighted, 1800 to 2200 points, d = {d}", x, y, a, b)
    x, y = rng.normal(size=(2, 1000, 64))
    yield cold("Normal to normal, d = 64, n = 1000", x, y, rivals=ALL)


def matrices(data: Path | None) -> Rows:
    rng, n = np.random.default_rng(0), 2000
    geometric = peers.costs(rng.random((n, 2)), rng.normal(size=(n, 2)))
    for kind, C in (("2-D distances", geometric), ("random entries", rng.random((n, n)))):
        for weights in ("uniform", "Dirichlet"):
            a, b = (peers.uniform(workloads.weights(rng, n, weights), n) for _ in "ab")
            rivals = {"POT": partial(ot.emd2, a, b, C, numItermax=peers.NO_CAP)}
            if weights == "uniform":
                match = peers.MATCHERS["lapcpp"]
                rivals["lapcpp"] = partial(lambda C, f: C[np.arange(n), f(C)].mean(), C, match)
            ours = partial(lambda *problem: solve(*problem).value, C, a, b)
            yield race(f"Given matrix, {kind}, {weights}, n = {n}", ours, rivals)


def dotmark(data: Path | None) -> Rows:
    if data is None:
        print("DOTmark is skipped: it needs --data.")
        return
    archive, grid = np.load(data / "dotmark.npz"), pixel_positions(32)
    for name, images in zip(archive["classes"], archive["images32"], strict=True):
        a, b = (image.ravel() / image.sum(dtype=float) for image in images[:2])
        yield cold(f"DOTmark {name}, 32 x 32", grid, grid, a, b)


if __name__ == "__main__":
    groups = training, photos, cells, chairs, circle, paper, clouds, matrices, dotmark
    run_groups(__doc__, RACE, *groups)
