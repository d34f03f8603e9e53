"""Lines, histograms and images, forward and backward."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ot
import torch
from torch import Tensor

from rbcd_torch import WassersteinLoss, solve_sample
from tests.certificate import verify_large

from . import workloads
from .common import RACE, Rows, figure, in_new_process, pixel_positions, race, run_groups, timed


def _step(loss: Callable[[Tensor], Tensor], given: Tensor) -> Callable[[], float]:
    def run() -> float:
        value = loss(given.detach().requires_grad_())
        value.backward()
        return value.item()

    return run


def samples(_: Path | None) -> Rows:
    """Each problem is one direction of a sliced loss between noise and the photographs' colours."""
    rng = np.random.default_rng(0)
    for count, n in ((256, 64), (128, 512), (64, 4096)):
        directions = torch.nn.functional.normalize(torch.randn(count, 3))
        x = directions @ torch.randn(3, n)
        y = directions @ torch.from_numpy(workloads.colours(rng, n)[0]).float().T

        def by_sorting(x: Tensor, y: Tensor = y) -> Tensor:
            return (x.sort().values - y.sort().values).square().mean()

        step = _step(partial(WassersteinLoss(2, True), y=y[..., None]), x[..., None])
        yield race(f"{count} x {n} samples", step, {"torch's sort": _step(by_sorting, x)}, 1e-5)


def histograms(_: Path | None) -> Rows:
    """Softmax outputs against bumps at the true classes, under W1."""
    from rbcd_torch import GridWassersteinLoss

    for n in (10, 100, 1000, 8000):
        bins = torch.arange(float(n))
        a = torch.randn(256, n).softmax(1)
        b = (-(((bins - n * torch.rand(256, 1)) / (n / 10)) ** 2)).softmax(1)
        shared = bins[:, None].expand(n, 256)

        def by_pot(a: Tensor, b: Tensor = b, bins: Tensor = shared) -> Tensor:
            return ot.wasserstein_1d(bins, bins, a.T, b.T, require_sort=False).mean()

        def by_cumsum(a: Tensor, b: Tensor = b) -> Tensor:
            return (a - b).cumsum(1).abs().sum(1).mean()

        ours = _step(partial(GridWassersteinLoss(1, p=1), b=b), a)
        for name, peer in (("POT", by_pot), ("cumsum", by_cumsum)):
            yield race(f"256 histograms of {n} bins", ours, {name: _step(peer, a)}, 1e-4)


def _pixel_loss(a: Any, b: Any, **options: Any) -> float:
    """This is `GridWassersteinLoss` in the form that every release has."""
    pixels = torch.from_numpy(pixel_positions(len(a)))
    first, second = (torch.as_tensor(image).flatten() for image in (a, b))
    loss = WassersteinLoss(power=True, warm_start=False, **options)
    return _step(lambda first: loss(pixels, pixels, first, second), first)()


def _row(name: str, seconds: float, a: Any, b: Any, value: float, **options: Any) -> list[str]:
    """Check a value against a certified solve between the same pixels."""
    pixels = pixel_positions(len(a))
    a, b = (np.asarray(image, float).ravel() for image in (a, b))
    problem = pixels, pixels, a / a.sum(), b / b.sum()
    solution = solve_sample(*problem, **options)
    verify_large(solution, *problem, **options)
    np.testing.assert_allclose(value, solution.value, 1e-9, err_msg=name)
    return [name, figure(1e3 * seconds), "", ""]


def heat_maps(_: Path | None) -> Rows:
    pixels = pixel_positions(128)
    softmax = (0.3 * torch.randn(128 * 128).double()).softmax(0).view(128, 128)
    dots = np.zeros(128 * 128)
    dots[np.random.default_rng(0).choice(len(dots), 60, replace=False)] = 1
    bump = np.exp(-np.square(pixels - 50).sum(1, dtype=np.float32) / (2 * 3**2)).astype(float)
    for name, target in (("60 dots", dots), ("a narrow bump", bump)):
        work = partial(_pixel_loss, softmax, target.reshape(128, 128))
        work()
        seconds, value = timed(work)
        yield _row(f"A 128 x 128 softmax against {name}", seconds, softmax, target, value)


def _time_photographs(side: int, black: bool, options: dict[str, Any]) -> tuple[float, float]:
    _pixel_loss(*workloads.grey_photographs(64, black), **options)
    images = workloads.grey_photographs(side, black)
    began = time.perf_counter()
    value = _pixel_loss(*images, **options)
    return time.perf_counter() - began, value


def photographs(_: Path | None) -> Rows:
    cases: dict[str, dict[str, Any]] = {
        "W2": {},
        "W1": {"p": 1},
        "city-block W1": {"p": 1, "metric": "cityblock"},
    }
    for black in (False, True):
        for name, options in cases.items():
            seconds, value = _time_photographs(256, black, options)
            a, b = workloads.grey_photographs(256, black)
            name = f"Photographs at 256 x 256{', half black' * black}: {name}"
            yield _row(name, seconds, a, b, value, **options)


def large_photographs(_: Path | None) -> Rows:
    """The loss with `rtol` is an upper bound, which checks the exact one to that share."""
    (seconds, exact), gigabytes = in_new_process(_time_photographs, 512, False, {})
    yield [f"Photographs at 512 x 512: W2, in {gigabytes:.2f} GB", figure(1e3 * seconds), "", ""]
    seconds, rough = _time_photographs(512, False, {"rtol": 0.01})
    if not 1 - 1e-12 <= rough / exact <= 1.01:
        raise AssertionError(f"rtol=0.01 gives {rough!r}, and the exact value is {exact!r}")
    yield [
        f"The same with rtol=0.01, off by {rough / exact - 1:.0e}",
        figure(1e3 * seconds),
        "",
        "",
    ]


if __name__ == "__main__":
    torch.manual_seed(0)
    run_groups(__doc__, RACE, samples, histograms, heat_maps, photographs, large_photographs)
