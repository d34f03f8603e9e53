"""Calls on a GPU's tensors, beside POT and SciPy as their users call them there.

Each time runs from tensors on the device to a result on it. Without a GPU, the device is the CPU.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ot
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from rbcd_torch import WassersteinLoss, optimal_pairs

from . import peers, workloads
from .common import RACE, Rows, require_equal, result, table, timed

#: It maps costs on the device to the column of each row, on that device.
Matcher = Callable[[Tensor], Tensor]
#: The peers' products are in float32, which can choose pairs that cost this much more.
PEERS_ERROR = 1e-4


class Setting(NamedTuple):
    device: torch.device
    #: Each call is repeated for this long.
    seconds: float


def by_scipy(costs: Tensor) -> Tensor:
    return torch.from_numpy(linear_sum_assignment(costs.cpu().numpy())[1]).to(costs.device)


def by_pot(costs: Tensor) -> Tensor:
    plan = ot.emd([], [], costs.cpu().double().numpy(), numItermax=peers.NO_CAP)
    return torch.from_numpy(plan.argmax(1)).to(costs.device)


MATCHERS = {"POT": by_pot, "SciPy": by_scipy}


def race(
    name: str,
    setting: Setting,
    ours: Callable[[], Tensor],
    peer: Callable[[Matcher], Tensor],
    cost_of: Callable[[Tensor], float],
) -> list[str]:
    """Time each call until the device has finished, and compare the costs of the results."""

    device = setting.device

    def finished(work: Callable[[], Tensor]) -> Tensor:
        found = work()
        if device.type != "cpu":
            torch.get_device_module(device).synchronize()
        return found

    cost = cost_of(ours())
    times = {}
    for label, matcher in MATCHERS.items():
        peer(matcher)  # A first call on a device loads its kernels.
        times[label], found = timed(partial(finished, partial(peer, matcher)), setting.seconds)
        require_equal(f"{name}: {label}", cost_of(found), cost, PEERS_ERROR)
    return result(name, timed(partial(finished, ours), setting.seconds)[0], times)


def pairs(setting: Setting, n: int, classes: int | None = None) -> list[str]:
    device = setting.device
    rng = np.random.default_rng(0)
    x, y = (torch.tensor(z).float().to(device) for z in workloads.noise_to_patches(rng, n))
    labels = None if classes is None else torch.tensor(rng.integers(classes, size=n)).to(device)

    def peer(match: Matcher) -> Tensor:
        if labels is None:
            return match(torch.cdist(x, y).square())
        j = torch.empty(n, dtype=torch.int64, device=device)
        for label in labels.unique():
            members = (labels == label).nonzero()[:, 0]
            j[members] = members[match(torch.cdist(x[members], y[members]).square())]
        return j

    def cost_of(j: Tensor) -> float:
        return (x - y[j]).cpu().double().square().sum().item()

    name = f"Pairs of {n} photo patches" + (f", in {classes} classes" if classes else "")
    return race(name, setting, lambda: optimal_pairs(x, y, labels=labels)[1], peer, cost_of)


def step(setting: Setting, name: str, make: Any, count: int, n: int, p: int) -> list[str]:
    """Time a forward and a backward pass on `count` problems, from a cold start."""
    device = setting.device
    rng = np.random.default_rng(0)
    sides = zip(*(make(rng, n, n) for _ in range(count)), strict=True)
    x, y = (torch.tensor(np.array(side)).float().to(device) for side in sides)
    x.requires_grad_()
    criterion = WassersteinLoss(p, power=True, warm_start=False)

    def with_backward(loss: Tensor) -> Tensor:
        torch.autograd.grad(loss, x)
        return loss.detach()

    def peer(match: Matcher) -> Tensor:
        costs = torch.cdist(x.detach(), y) ** p
        partners = torch.stack([own[match(C)] for own, C in zip(y, costs, strict=True)])
        return with_backward(((x - partners).norm(dim=2) ** p).mean())

    return race(name, setting, lambda: with_backward(criterion(x, y)), peer, Tensor.item)


def rows(setting: Setting, shrink: int) -> Rows:
    for n in (256, 1024):
        yield pairs(setting, n // shrink)
    for classes in (10, 100, 1000):
        yield pairs(setting, 1024 // shrink, classes)
    shapes = workloads.SURFACES["sphere to chair"]
    yield step(setting, f"8 shapes of {1024 // shrink} points, W1", shapes, 8, 1024 // shrink, 1)
    plane = workloads.PLANES["Gaussians to moons"]
    yield step(setting, f"A step in 2-D, n = {2000 // shrink}", plane, 1, 2000 // shrink, 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--shrink", type=int, default=1, help="divide all sizes and times by this")
    arguments = parser.parse_args()
    chosen = torch.device(arguments.device)
    print("On", torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else chosen)
    table(RACE, rows(Setting(chosen, 0.6 / arguments.shrink), arguments.shrink))
