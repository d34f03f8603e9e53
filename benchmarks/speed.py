"""Time the whole job beside every exact peer, and check every answer."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbcd_torch import W2Loss, solve, solve_sample, w2_distance
from rbcd_torch.datasets import paper_dataset

from . import peers
from .common import cellular_measure, parser_with_data, pixel_positions, require_equal, table, timed

PEERS = ("POT", "POT warm", "POT lazy", "SciPy", "lapjv")
Row = list[str]
Steps = list[tuple[Tensor, Tensor]]


def _row(name: str, ours: float, times: dict[str, float]) -> Row:
    cells = [
        f"{1e3 * times[peer]:,.{2 if times[peer] < 0.1 else 0}f}" if peer in times else ""
        for peer in PEERS
    ]
    return [name, f"{1e3 * ours:.2f}", *cells, f"{min(times.values()) / ours:.1f}"]


def cold(name: str, x: Any, y: Any, a: Any = None, b: Any = None) -> Row:
    def ours() -> float:
        return solve_sample(x, y, a, b).value

    ours()
    seconds, value = timed(ours)
    times = {}
    for peer, solver in peers.solvers(a is None and len(x) == len(y)).items():
        times[peer], theirs = timed(lambda solver=solver: solver(x, y, a, b))  # type: ignore[misc]
        require_equal(f"{name}: {peer}", theirs, value)
    return _row(name, seconds, times)


def replay(loss: Callable[[Tensor, Tensor], Tensor], steps: Steps) -> tuple[float, list[Any]]:
    """The mean time of forward and backward after the first step, and the gradients."""
    times, gradients = [], []
    for x, y in steps:
        x = x.clone().requires_grad_()
        start = time.perf_counter()
        loss(x, y).backward()
        times.append(time.perf_counter() - start)
        gradients.append(x.grad)
    return float(np.mean(times[1:])), gradients


def as_loss(name: str, steps: Steps, rivals: tuple[str, ...], warm_start: bool = True) -> Row:
    """Gradients show the matched pairs, so their squares check the value to full precision."""

    def measure(make: Callable[[], Any]) -> tuple[float, list[float]]:
        runs: list[float] = []
        while sum(runs) * len(steps) < 1:
            seconds, gradients = replay(make(), steps)
            runs.append(seconds)
        return float(np.median(runs)), [float(g.double().square().sum()) for g in gradients]

    replay(W2Loss(), steps[:3])
    ours, values = measure(lambda: W2Loss(squared=True, warm_start=warm_start))
    times = {}
    for peer in rivals:
        times[peer], theirs = measure(lambda peer=peer: peers.losses()[peer])  # type: ignore[misc]
        np.testing.assert_allclose(theirs, values, rtol=1e-6, err_msg=f"{name}: {peer}")
    return _row(name, ours, times)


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


def training(data: Path | None) -> Iterator[Row]:
    measure, both = cellular_measure(data), ("POT", "POT warm")
    for n in (1000, 2000):
        steps = adam_steps(measure, n, 131, fresh=False)
        yield as_loss(f"Fixed batch, Adam steps 101 to 130, n = {n}", steps[100:], both)
        yield as_loss(f"Fixed batch, Adam steps 1 to 30, n = {n}", steps[:31], both)
        yield as_loss(f"Cold loss, n = {n}", steps[::26], ("POT",), warm_start=False)
    steps = adam_steps(measure, 2000, 111, fresh=True)[100:]
    yield as_loss("Fresh batches, n = 2000", steps, (*both, "SciPy", "lapjv"))


def small(data: Path | None) -> Iterator[Row]:
    torch.manual_seed(0)
    for d in (2, 32, 3072):
        for n in (128, 256):
            steps = [(torch.randn(n, d), 2 * torch.rand(n, d) - 1) for _ in range(21)]
            yield as_loss(f"Fresh batches, n = {n}, d = {d}", steps, ("POT", "SciPy", "lapjv"))


def paper(data: Path | None) -> Iterator[Row]:
    measure = cellular_measure(data)
    for number in range(3, 9):
        yield cold(f"Dataset {number}, n = 1000", *paper_dataset(number, measure=measure)[:2])


def clouds(data: Path | None) -> Iterator[Row]:
    rng, n = np.random.default_rng(0), 4000

    def clusters(count: int, d: int) -> Any:
        centres = rng.normal(size=(count, d))
        return centres[rng.integers(count, size=n)] + 0.1 * rng.normal(size=(n, d))

    target = rng.choice(cellular_measure(data), n, replace=False)
    yield cold("Uniform to cellular flow, n = 4000", rng.uniform(0, 2 * np.pi, (n, 2)), target)
    yield cold("Uniform to normal, 3-D, n = 4000", rng.random((n, 3)), rng.normal(size=(n, 3)))
    for d in (2, 3):
        yield cold(f"8 to 10 clusters, {d}-D, n = 4000", clusters(8, d), clusters(10, d))


def others(data: Path | None) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    a, b = rng.dirichlet(np.ones(1800)), rng.dirichlet(np.ones(2200))
    for d in (2, 3, 64):
        x, y = rng.random((1800, d)), rng.normal(size=(2200, d))
        yield cold(f"Weighted, 1800 to 2200 points, d = {d}", x, y, a, b)
    yield cold("Normal to normal, d = 64, n = 1000", *rng.normal(size=(2, 1000, 64)))
    yield cold("Uniform to normal, d = 2, n = 32", rng.random((32, 2)), rng.normal(size=(32, 2)))


def matrices(data: Path | None) -> Iterator[Row]:
    rng, n = np.random.default_rng(0), 2000
    geometric = peers.squared_distances(
        *map(torch.from_numpy, (rng.random((n, 2)), rng.normal(size=(n, 2))))
    )
    for kind, C in (("2-D distances", geometric), ("random entries", rng.random((n, n)))):
        for weighted in (False, True):
            a, b = rng.dirichlet(np.ones(n), 2) if weighted else np.full((2, n), 1 / n)
            yield _matrix_row(
                f"Given matrix, {kind}, {'weighted' if weighted else 'uniform'}, n = {n}",
                C,
                a,
                b,
                weighted,
            )


def _matrix_row(name: str, C: Any, a: Any, b: Any, weighted: bool) -> Row:
    solve(C, a, b)
    ours, value = timed(lambda: solve(C, a, b).value)
    rivals: dict[str, Callable[[], float]] = {
        "POT": lambda: peers.ot.emd2(a, b, C, numItermax=peers.NO_CAP)
    }
    for peer, match in ({} if weighted else peers.MATCHERS).items():
        rivals[peer] = lambda match=match: C[np.arange(len(C)), match(C)].mean()  # type: ignore[misc]
    times = {}
    for peer, work in rivals.items():
        times[peer], theirs = timed(work)
        require_equal(f"{name}: {peer}", theirs, value)
    return _row(name, ours, times)


def dotmark(data: Path | None) -> Iterator[Row]:
    if data is None:
        print("DOTmark is skipped: it needs --data.")
        return
    archive = np.load(data / "dotmark.npz")
    for resolution in (32, 64):
        grid = pixel_positions(resolution)
        for name, images in zip(archive["classes"], archive[f"images{resolution}"], strict=True):
            a, b = (image.ravel() / image.sum(dtype=float) for image in images[:2])
            yield cold(f"DOTmark {name}, {resolution} x {resolution}", grid, grid, a, b)


def batch_on_threads() -> Iterator[Row]:
    torch.manual_seed(0)
    for n in (256, 1000, 4000):
        x, y = torch.rand(16, n, 2, requires_grad=True), torch.randn(16, n, 2)

        def step(x: Tensor = x, y: Tensor = y) -> float:
            loss = w2_distance(x, y)
            loss.backward()
            return loss.item()

        times: dict[int, list[float]] = {1: [], 2: []}
        value = step()
        for threads in (1, 2) * 5:
            torch.set_num_threads(threads)
            seconds, again = timed(step, 0.3)
            require_equal(f"{threads} threads", again, value)
            times[threads].append(seconds)
        one, two = (float(np.median(runs)) for runs in times.values())
        yield [f"16 problems, n = {n}", f"{1e3 * one:.1f}", f"{1e3 * two:.1f}", f"{one / two:.2f}"]


GROUPS = {
    group.__name__: group for group in (training, small, paper, clouds, others, matrices, dotmark)
}


def main() -> None:
    parser = parser_with_data(__doc__)
    names = [*GROUPS, "threads"]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    arguments = parser.parse_args()
    rows = (
        row for name in arguments.only if name in GROUPS for row in GROUPS[name](arguments.data)
    )
    table(["Work (times in ms)", "Ours", *PEERS, "Ratio to the fastest"], rows)
    if "threads" in arguments.only:
        table(["Batch (times in ms)", "One thread", "Two threads", "Ratio"], batch_on_threads())


if __name__ == "__main__":
    main()
