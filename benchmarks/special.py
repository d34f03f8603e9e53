"""Calls of special kinds, forward and backward, each over a yardstick of the same run."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ot
import torch
from torch import Tensor

from rbcd_torch import GridWassersteinLoss, W2Loss, WassersteinLoss, solve_sample
from tests.certificate import cost_matrix, verify_penalised

from . import workloads
from .common import Rows, figure, require_equal, run_groups, timed

Step = Callable[[], float]


def _step(loss: Callable[[Tensor], Tensor], given: Tensor) -> Step:
    def run() -> float:
        value = loss(given.detach().requires_grad_())
        value.backward()
        return value.item()

    return run


def _row(name: str, ours: Step, yardstick: str, other: Step, rtol: float | None) -> list[str]:
    """The two values must agree to `rtol`, unless the two calls solve different problems."""
    value = ours()
    if rtol is not None:
        require_equal(f"{name}: {yardstick}", other(), value, rtol)
    seconds, other_seconds = np.min([[timed(ours)[0], timed(other)[0]] for _ in range(2)], 0)
    return [name, figure(1e3 * seconds), yardstick, figure(seconds / other_seconds)]


def _pot_cosine(x: Tensor, y: Tensor) -> Tensor:
    unit = torch.nn.functional.normalize
    costs = 1 - unit(x, dim=-1) @ unit(y, dim=-1).mT
    weights = torch.full((x.shape[1],), 1 / x.shape[1])
    return torch.stack([ot.emd2(weights, weights, C) for C in costs]).mean()


def cosine(_: Path | None) -> Rows:
    """Feature maps after a ReLU, and tokens with a common offset."""
    for shape, offset in (((64, 49, 2048), None), ((32, 128, 768), 1.0), ((256, 25, 640), None)):
        x, y = (torch.randn(shape) for _ in "xy")
        x, y = (z.relu() if offset is None else z + offset for z in (x, y))
        ours = _step(partial(WassersteinLoss(1, metric="cosine", warm_start=False), y=y), x)
        name = "Cosine, " + " x ".join(map(str, shape))
        yield _row(name, ours, "A loop of POT's `emd2`", _step(partial(_pot_cosine, y=y), x), 1e-5)


def _median_of_cumsum(a: Tensor, b: Tensor) -> Tensor:
    flow = (a - b).cumsum(1)
    return (flow - flow.median(1, keepdim=True).values).abs().sum(1).mean()


def _pot_circle(a: Tensor, b: Tensor) -> Tensor:
    bins = a.shape[1]
    places = (torch.arange(bins, dtype=a.dtype) / bins)[:, None].expand(bins, len(a))
    return bins**2 * ot.wasserstein_circle(places, places, a.T, b.T, p=2).mean()


def circle(_: Path | None) -> Rows:
    """Softmax outputs against soft labels of an angle."""
    for bins, sharpness in ((360, 20), (360, 2), (36, 20)):
        angles = 2 * torch.pi * (torch.arange(bins) / bins - torch.rand(128, 1))
        a, b = torch.randn(128, bins).softmax(1), (sharpness * angles.cos()).softmax(1)
        for p, yardstick, peer, rtol in (
            (1, "The median of a `cumsum`", _median_of_cumsum, 1e-4),
            (2, "POT's circle solver", _pot_circle, 1e-3),
        ):
            loss = GridWassersteinLoss(1, p, power=True, period=bins, warm_start=False)
            name = f"W{p}, 128 histograms of {bins} bins on a circle, κ = {sharpness}"
            ours = _step(partial(loss, b=b), a)
            yield _row(name, ours, yardstick, _step(partial(peer, b=b), a), rtol)


def small_kl(_: Path | None) -> Rows:
    """ρ is the median cost, or a tenth of it."""
    rng = np.random.default_rng(0)
    kinds = workloads.PLANES | workloads.SPACES
    for kind, share in (
        ("Gaussians to moons", 1),
        ("normal to shifted", 0.1),
        ("clusters in 50-D", 1),
    ):
        x, y = map(
            torch.tensor,
            map(np.array, zip(*(kinds[kind](rng, 50, 50) for _ in range(64)), strict=True)),
        )
        a, b = (workloads.weights(rng, 50, "mild") for _ in "ab")
        C = cost_matrix(x[0].numpy(), y[0].numpy())
        rho = share * float(np.median(C))
        verify_penalised(solve_sample(x[0], y[0], a, b, unbalanced=rho), C, a, b, unbalanced=rho)
        ours, balanced = (
            _step(
                partial(W2Loss(squared=True, warm_start=False, unbalanced=penalty), y=y, a=a, b=b),
                x,
            )
            for penalty in (rho, None)
        )
        yield _row(f"KL, 64 problems of 50 points, {kind}", ours, "Balanced", balanced, None)


def _bump(centre: tuple[float, float], width: float, dtype: torch.dtype) -> Tensor:
    squares = np.square(np.indices((128, 128)).T - centre).sum(-1)
    return torch.tensor(-squares / (2 * width**2), dtype=dtype).flatten().softmax(0).view(128, 128)


def bumps(_: Path | None) -> Rows:
    """Two key points. Their tails fall to 1e-300 in float64."""
    for width, centre in ((2, (70.3, 58.1)), (3, (90.0, 40.5)), (4, (66.2, 61.0))):

        def step(
            dtype: torch.dtype, width: Any = width, centre: Any = centre, **options: Any
        ) -> Step:
            loss = GridWassersteinLoss(2, power=True, warm_start=False, **options)
            return _step(
                partial(loss, b=_bump((64, 64), width, dtype)), _bump(centre, width, dtype)
            )

        name = f"Bumps at 128², σ = {width}"
        single = step(torch.float32)
        yield _row(f"{name}, float64", step(torch.float64), "Float32", single, 1e-5)
        for rho in (1.0, 10.0, 100.0):
            ours = step(torch.float32, unbalanced=rho)
            yield _row(f"{name}, KL with ρ = {rho:g}", ours, "Balanced", single, None)


def outlier(_: Path | None) -> Rows:
    rng = np.random.default_rng(0)
    for n, side, factor in ((1500, 32, 100.0), (1500, 32, 1e4), (256, 32, 100.0)):
        x, y = map(torch.from_numpy, workloads.noise_to_patches(rng, n, side))
        x[0] *= factor
        first, second = (
            _step(partial(W2Loss(warm_start=False), y=y), z) for z in (x, x.roll(1, 0))
        )
        name = f"{n} images, with row 0 {factor:,.0f} times as far out"
        yield _row(name, first, "The same in row 1", second, 1e-6)


if __name__ == "__main__":
    torch.manual_seed(0)
    header = "Work", "Ours (ms)", "Yardstick", "Times the yardstick"
    run_groups(__doc__, header, cosine, circle, small_kl, bumps, outlier)
