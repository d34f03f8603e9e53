"""Transport in which mass may stay: KL penalties, prices, diagrams, and a tracker's limit."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import lap
import numpy as np
import ot
import torch
from gudhi.wasserstein import wasserstein_distance

from rbcd_torch import W2Loss, WassersteinLoss, linear_sum_assignment, solve_sample
from tests.certificate import verify_penalised

from . import peers, workloads
from .common import RACE, Rows, cellular_measure, race, result, run_groups, timed
from .speed import adam_steps, replay


def _typical(x: Any, y: Any) -> float:
    return float(np.median(peers.costs(x[:1000], y[:1000])))


def _seconds(x: Any, y: Any, a: Any, b: Any, **penalty: Any) -> tuple[float, float]:
    """Give the time and the value of a solve, whose certificate is checked."""
    seconds, found = timed(partial(solve_sample, x, y, a, b, **penalty))
    verify_penalised(found, lambda i, j: np.square(x[i] - y[j]).sum(-1), a, b, **penalty)
    return seconds, found.value


def _by_pot(x: Any, y: Any, rho: float) -> float:
    a, C = peers.uniform(None, len(x)), peers.costs(x, y)
    with warnings.catch_warnings(action="ignore"):
        plan = ot.unbalanced.mm_unbalanced(a, a, C, rho)
    sums = np.maximum(np.append(plan.sum(0), plan.sum(1)), 1e-300)
    return (plan * C).sum() + rho * (sums @ np.log(sums * len(x)) - sums.sum() + 2)


def growth(data: Path | None) -> Rows:
    for d in (2, 50):
        x, y = workloads.growth(np.random.default_rng(0), 1000, d)
        solve_sample(x, y, unbalanced=1.0)
        for share in (0.01, 0.1, 1, 10):
            ours, value = _seconds(x, y, None, None, unbalanced=share * _typical(x, y))
            theirs, rough = timed(partial(_by_pot, x, y, share * _typical(x, y)))
            name = f"KL, {d}-D, ρ = {share} times the median cost, n = 1000"
            yield result(name, ours, {f"POT, {rough / value - 1:.0e} off,": theirs})


def _large(kind: str, shares: tuple[float, ...]) -> Rows:
    n = 50_000
    for name, make in workloads.PLANES.items():
        x, y = make(rng := np.random.default_rng(0), n, n)
        a, b = workloads.weights(rng, n, "mild"), workloads.weights(rng, n, "mild")
        solve_sample(x[:5000], y[:4000], **{kind: 1.0})  # type: ignore[arg-type]
        balanced = {"balanced": timed(partial(solve_sample, x, y, a, b), 4)[0]}
        for share in shares:
            ours, _ = _seconds(x, y, a, b, **{kind: share * _typical(x, y)})
            yield result(f"{kind} = {share} times the median cost, {name}, n = {n}", ours, balanced)


def prices(data: Path | None) -> Rows:
    return _large("unmatched", (0.03, 0.3, 1))


def large(data: Path | None) -> Rows:
    return _large("unbalanced", (0.01, 0.1, 1))


def hard(data: Path | None) -> Rows:
    """Clouds that lie apart, and clusters under a small ρ, have masses of very different sizes."""
    for n in (5000, 15_000, 50_000):
        rng = np.random.default_rng(0)
        a, b = workloads.weights(rng, n, "mild"), workloads.weights(rng, n, "mild")
        apart = rng.normal(size=(n, 2)), rng.normal(size=(n, 2)) + 3
        clusters = workloads.PLANES["Gaussians to moons"](rng, n, n)
        cases = {"clouds apart": (*apart, 1.0), "clusters": (*clusters, 0.01 * _typical(*clusters))}
        for name, (x, y, rho) in cases.items():
            solve_sample(x[:3000], y[:2900], unbalanced=rho)
            balanced, _ = timed(partial(solve_sample, x, y, a, b), 1)
            ours, _ = _seconds(x, y, None, None, unbalanced=rho)
            yield result(f"KL, {name}, ρ = {rho:.2g}, n = {n}", ours, {"balanced": balanced})


def kept(data: Path | None) -> Rows:
    steps = adam_steps(cellular_measure(data), 2000, 111, fresh=False)
    for name, some in (("1 to 10", steps[:11]), ("101 to 110", steps[100:])):
        for rho in (0.1, 10):
            replay(W2Loss(unbalanced=rho), some[:2])
            (warm, values), (cold, expected) = (
                replay(W2Loss(unbalanced=rho, warm_start=start), some) for start in (True, False)
            )
            np.testing.assert_allclose(values, expected, 1e-6)
            yield result(f"KL, ρ = {rho}, kept batch, Adam steps {name}", warm, {"cold": cold})


def diagrams(data: Path | None) -> Rows:
    rng, loss = np.random.default_rng(0), WassersteinLoss(2, reduction="sum", metric="chebyshev")
    xs, ys = (
        [torch.from_numpy(workloads.diagram(rng, n)) for n in rng.integers(40, 61, 200)]
        for _ in "xy"
    )
    xs = [x.requires_grad_() for x in xs]

    def ours() -> Any:
        ones = [[z.new_ones(len(z)) for z in side] for side in (xs, ys)]
        to_diagonal = [(torch.cat(side).diff()[:, 0] / 2).square() for side in (xs, ys)]
        first, second = (
            own.split([len(z) for z in side])
            for own, side in zip(to_diagonal, (xs, ys), strict=True)
        )
        value = loss(xs, ys, ones[0], ones[1], unmatched=(first, second))
        return torch.cat(torch.autograd.grad(value, xs)).numpy()

    def theirs() -> Any:
        distance = partial(
            wasserstein_distance, order=2, enable_autodiff=True, keep_essential_parts=False
        )
        return torch.cat(torch.autograd.grad(list(map(distance, xs, ys)), xs)).numpy()

    yield race("200 pairs of diagrams, forward and backward", ours, {"GUDHI": theirs}, 1e-6)


def _gain(C: Any, limit: float, match: Any) -> float:
    return (C[match()] - limit).sum()


def _by_lap(C: Any, limit: float) -> Any:
    col = lap.lapjv(C, extend_cost=True, cost_limit=limit)[1]
    return col >= 0, col[col >= 0]


def trackers(data: Path | None) -> Rows:
    for n, m in ((200, 200), (600, 550), (2000, 2000)):
        C = workloads.tracks(np.random.default_rng(0), n, m)
        ours = partial(_gain, C, 0.7, partial(linear_sum_assignment, C, cost_limit=0.7))
        rival = {"lap": partial(_gain, C, 0.7, partial(_by_lap, C, 0.7))}
        yield race(f"1 - IoU with a limit, {n} x {m}", ours, rival)


if __name__ == "__main__":
    run_groups(__doc__, RACE, growth, kept, diagrams, trackers, prices, large, hard)
