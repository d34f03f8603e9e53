"""Batches of ordinary size: their time outside the kernels, and what a second thread gains."""

import contextlib
import multiprocessing
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import ot
import torch
from numba.extending import is_jitted
from torch import Tensor

from rbcd_torch import GridWassersteinLoss, WassersteinLoss

from . import peers, workloads
from .common import Rows, figure, pixel_positions, require_equal, table

BATCH = 16
#: A training takes this many steps, before its points go back the same way.
STEPS = 4


class Work(NamedTuple):
    """`loss(inputs[k])` is step k of a training. `first` is the first problem's optimum by POT."""

    loss: Callable[[Tensor], Tensor]
    inputs: list[Tensor]
    first: Callable[[], float]


def clouds(kind: str, n: int, m: int, p: int, weights: str = "uniform", warm: bool = False) -> Work:
    rng = np.random.default_rng(0)
    make = (workloads.PLANES | workloads.SURFACES | workloads.SPACES)[kind]
    sides = zip(*(make(rng, n, m) for _ in range(BATCH)), strict=True)
    x, y = (np.array(side, np.float32) for side in sides)
    a, b = (workloads.weights(rng, size, weights) for size in (n, m))
    drift = 1e-3 * x.std() * np.sin(3 * x[..., ::-1] / x.std())
    module = WassersteinLoss(p, power=True, reduction="none", warm_start=warm)

    def first() -> float:
        C = peers.costs(np.float64(x[0]), np.float64(y[0]), p)
        return ot.emd2(peers.uniform(a, n), peers.uniform(b, m), C, numItermax=peers.NO_CAP)

    inputs = [torch.from_numpy(x + k * drift) for k in range(STEPS)]
    return Work(lambda x: module(x, torch.from_numpy(y), a, b), inputs, first)


def heat_maps(kind: str, side: int, warm: bool = False) -> Work:
    rng = np.random.default_rng(0)
    logits, b = workloads.heat_maps(rng, kind, BATCH, side)
    drift = 2e-3 * rng.normal(size=logits.shape)
    inputs = [
        torch.tensor(logits + k * drift).float().flatten(1).softmax(1).view(b.shape)
        for k in range(STEPS)
    ]
    module = GridWassersteinLoss(2, power=True, reduction="none", warm_start=warm)

    def first() -> float:
        sides = (np.float64(image).ravel() for image in (inputs[0][0], b[0]))
        shares = (weights / weights.sum() for weights in sides)
        C = peers.costs(pixel_positions(side), pixel_positions(side))
        return ot.emd2(*shares, C, numItermax=peers.NO_CAP)

    return Work(partial(module, b=torch.from_numpy(b)), inputs, first)


_SHAPES = partial(clouds, "sphere to chair", p=1)
_PLANE = partial(clouds, "Gaussians to moons", p=2)
WORK: dict[str, Callable[[], Work]] = {
    **{f"Shapes, W1, n = {n}": partial(_SHAPES, n, n) for n in (300, 512, 1024, 2048)},
    **{f"Shapes, W1, n = {n}, warm": partial(_SHAPES, n, n, warm=True) for n in (512, 1024, 2048)},
    **{f"2-D, n = {n}": partial(_PLANE, n, n) for n in (300, 512, 1024, 2000)},
    "2-D, n = 2000, warm": partial(_PLANE, 2000, 2000, warm=True),
    **{f"50-D, n = {n}": partial(clouds, "clusters in 50-D", n, n, 2) for n in (300, 512)},
    **{
        f"Weighted, 2-D, n = {n}": partial(_PLANE, n, n, weights="mild")
        for n in (210, 300, 400, 1024)
    },
    "Weighted, 2-D, n = 1024, warm": partial(_PLANE, 1024, 1024, weights="mild", warm=True),
    "Weighted shapes, W1, n = 300": partial(_SHAPES, 300, 300, weights="mild"),
    "Shapes, W1, 600 to 450": partial(_SHAPES, 600, 450),
    "2-D, 600 to 450": partial(_PLANE, 600, 450),
    **{
        f"Heat maps of {side}², {kind}": partial(heat_maps, kind, side)
        for side in (16, 32)
        for kind in ("flat to a bump", "nearly right", "photographs")
    },
    "Heat maps of 64², photographs": partial(heat_maps, "photographs", 64),
    "Heat maps of 32², photographs, warm": partial(heat_maps, "photographs", 32, warm=True),
}


@contextlib.contextmanager
def kernel_clock() -> Iterator[dict[str, float]]:
    """Add up the seconds in each kernel that Python calls. All must have been compiled."""
    seconds: dict[str, float] = defaultdict(float)

    def clocked(kernel: Any) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = kernel(*arguments)
            seconds[kernel.__name__] += time.perf_counter() - began
            return result

        return call

    with contextlib.ExitStack() as patches:
        for module_name, module in list(sys.modules.items()):
            if module_name.startswith("rbcd_torch."):
                for name, value in list(vars(module).items()):
                    if is_jitted(value):
                        patches.enter_context(mock.patch.object(module, name, clocked(value)))
        yield seconds


def train(work: Work) -> Tensor:
    """Take the steps there and back, forward and backward. Give the losses at the first input."""
    for given in [*work.inputs[1:], *work.inputs[-2::-1]]:
        losses = work.loss(given.detach().requires_grad_())
        losses.sum().backward()
    return losses.detach()


def step_seconds(work: Work, least_seconds: float = 0.3) -> float:
    began, rounds = time.perf_counter(), 0
    while time.perf_counter() < began + least_seconds:
        train(work)
        rounds += 1
    return (time.perf_counter() - began) / (rounds * 2 * (STEPS - 1))


def _rate(name: str, threads: int) -> tuple[float, list[float]]:
    torch.set_num_threads(threads)
    work = WORK[name]()
    values = work.loss(work.inputs[0].requires_grad_()).tolist()
    return 1 / step_seconds(work), values


def rows() -> Rows:
    torch.set_num_threads(1)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as first, ProcessPoolExecutor(1, spawn) as second:
        for name, make in WORK.items():
            work = make()
            require_equal(name, train(work)[0].item(), work.first(), 1e-5)
            with kernel_clock() as in_kernels:
                began = time.perf_counter()
                train(work)
                outside = 1 - sum(in_kernels.values()) / (time.perf_counter() - began)
            rates = []
            for _ in range(3):
                jobs = [pool.submit(_rate, name, 1) for pool in (first, second)]
                both = sum(job.result()[0] for job in jobs)
                (one, values), (two, again) = (
                    first.submit(_rate, name, k).result() for k in (1, 2)
                )
                np.testing.assert_array_equal(again, values, err_msg=f"{name}: two threads")
                rates.append((one, two, both))
            one, two, both = np.median(rates, axis=0)
            yield [
                name,
                figure(1e3 / one),
                f"{outside:.0%}",
                figure(two / one),
                f"{two / both:.0%}",
            ]


if __name__ == "__main__":
    gains = "Gain of two threads", "Share of two processes' gain"
    table([f"A batch of {BATCH}", "One thread (ms)", "Outside kernels", *gains], rows())
