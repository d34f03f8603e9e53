"""Sizes beyond any peer, each timed against a yardstick of the same run."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rbcd_torch import pairwise_wasserstein, solve_sample
from tests.certificate import verify_large

from . import workloads
from .common import Rows, figure, in_new_process, require_equal, run_groups, timed

MAKERS = workloads.PLANES | workloads.SURFACES


def _seconds(x: Any, y: Any, a: Any = None, b: Any = None, p: float = 2) -> float:
    solve_sample(x[:3000], y[:3000], None if a is None else a[:3000] / a[:3000].sum(), p=p)
    seconds, found = timed(lambda: solve_sample(x, y, a, b, p), 1.5)
    verify_large(found, x, y, a, b, p)
    return seconds


def _between(name: str, n: int, m: int, weights: str = "uniform", p: float = 2) -> float:
    rng = np.random.default_rng(0)
    x, y = MAKERS[name](rng, n, m)
    return _seconds(x, y, workloads.weights(rng, n, weights), workloads.weights(rng, m, weights), p)


def _row(name: str, seconds: float, yardstick: str, its_seconds: float) -> list[str]:
    return [name, figure(seconds), yardstick, figure(seconds / its_seconds)]


def powers(data: Path | None) -> Rows:
    for name in MAKERS:
        seconds = partial(_between, name, 20_000, 20_000, "uniform")
        squared = seconds(2)
        for p in (1, 1.5, 3) if name in workloads.PLANES else (1,):
            yield _row(f"p = {p}, {name}, n = 20,000", seconds(p), "W2", squared)


def weighted(data: Path | None) -> Rows:
    n = 100_000
    for name in workloads.PLANES:
        uniform = _between(name, n, n)
        for kind, m in (("mild", n), ("Dirichlet", n), ("uniform", 150_001)):
            yield _row(
                f"{name}, {kind}, {n:,} to {m:,}", _between(name, n, m, kind), "uniform", uniform
            )


def partial_transport(data: Path | None) -> Rows:
    """The plan's mass and the gap are checked; `benchmarks.stress` checks the duals."""
    for name, make in workloads.PLANES.items():
        x, y = make(np.random.default_rng(0), 50_000, 50_000)
        solve_sample(x[:3000], y[:3000], mass=0.8)
        seconds, found = timed(partial(solve_sample, x, y, mass=0.8))
        require_equal(name, found.plan.sum(), 0.8)
        require_equal(name, found.value - found.gap, found.value)
        yield _row(f"mass=0.8, {name}, n = 50,000", seconds, "all mass", _seconds(x, y))


def _all_pairs(count: int) -> float:
    rng = np.random.default_rng(0)
    (x, a), (y, b) = workloads.events(rng, count, 15), workloads.events(rng, count, 15)
    pairwise_wasserstein(x[:2], y[:2], a[:2], b[:2], p=1)
    seconds, found = timed(lambda: pairwise_wasserstein(x, y, a, b, p=1), 0)
    for i, j in rng.integers(count, size=(100, 2)):
        require_equal("a pair", found[i, j].item(), solve_sample(x[i], y[j], a[i], b[j], 1).value)
    return seconds


def all_pairs(data: Path | None) -> Rows:
    (few, before), (seconds, memory) = (in_new_process(_all_pairs, k) for k in (100, 1000))
    name = f"1000 x 1000 events, n = 15 ({1e3 * (memory - before):.0f} MB more)"
    yield _row(name, seconds, "100 x 100", few)


def million(data: Path | None) -> Rows:
    name, n = "normal to uniform", 10**6
    for kind in ("uniform", "mild"):
        tenth = _between(name, n // 10, n // 10, kind)
        seconds, memory = in_new_process(_between, name, n, n, kind)
        yield _row(f"{name}, {kind}, n = {n:,} ({memory:.1f} GB)", seconds, "n = 100,000", tenth)


def _photos(n: int) -> float:
    return _seconds(*workloads.noise_to_patches(np.random.default_rng(0), n))


def photos(data: Path | None) -> Rows:
    n = 16_384
    x, y = map(torch.from_numpy, workloads.noise_to_patches(np.random.default_rng(0), n))
    product, _ = timed(lambda: (x @ y.T).shape)
    seconds, memory = in_new_process(_photos, n)
    name = f"Noise to photo patches, n = {n:,} ({memory:.1f} GB)"
    yield _row(name, seconds, "torch's float32 product", product)


def _atlas(m: int, d: int) -> float:
    x, y = workloads.atlas(np.random.default_rng(0), 30_000, m, d)
    solve_sample(x[:5000], y[: m // 6])
    return _seconds(x, y)


def _one_pass(x: Any, y: Any) -> None:
    for rows in x.split(128):
        (rows @ y.T).amin(1)


def atlases(data: Path | None) -> Rows:
    """A pass is torch's float32 product of all pairs, by 128 rows, with each row's minimum."""
    for m, d in ((30_000, 10), (24_000, 40)):
        clouds = map(torch.from_numpy, workloads.atlas(np.random.default_rng(0), 30_000, m, d))
        one_pass, _ = timed(partial(_one_pass, *clouds), 2)
        seconds, memory = in_new_process(_atlas, m, d)
        yield _row(
            f"Cells in {d}-D, 30,000 to {m:,} ({memory:.1f} GB)", seconds, "A pass", one_pass
        )


if __name__ == "__main__":
    groups = powers, weighted, partial_transport, photos, atlases, all_pairs, million
    run_groups(__doc__, ("Work", "Seconds", "Yardstick", "Ratio"), *groups)
