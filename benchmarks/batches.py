"""Many small problems at once, rectangular assignments and partial transport, beside the peers."""

import json
import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import lapcpp
import numpy as np
import ot
import scipy.optimize
import torch
from torch import Tensor

from rbcd_torch import (
    W2Loss,
    WassersteinLoss,
    compat,
    linear_sum_assignment,
    pairwise_wasserstein,
    solve_sample,
    transport_cost,
)

from . import peers, workloads
from .common import RACE, Rows, race, result, run_groups, timed


def _step(loss: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor) -> float:
    x.grad = None
    (value := loss(x, y)).backward()
    return value.item()


def _lapcpp_loss(x: Tensor, y: Tensor) -> Tensor:
    _, cols = lapcpp.lapjv_batch(torch.cdist(x.detach(), y).square_().numpy(), return_cost=False)
    matched = y.take_along_dim(torch.from_numpy(np.stack(cols))[..., None], 1)
    return (x - matched).square().sum() / x.shape[:2].numel()


def _boxes(*shape: int) -> Tensor:
    """Centres and sizes."""
    return torch.rand(*shape, 4) * torch.tensor([1, 1, 0.5, 0.5])


def sets(data: Path | None) -> Rows:
    torch.manual_seed(0)
    for count, n in ((1024, 10), (256, 32)):
        x, y = _boxes(count, n).requires_grad_(), _boxes(count, n)
        ours = partial(_step, W2Loss(squared=True), x, y)
        rivals = {"lapcpp": partial(_step, _lapcpp_loss, x, y)}
        yield race(f"{count} problems, n = {n}", ours, rivals, 1e-5)
    for n in (32, 64):
        x, y = _boxes(n).requires_grad_(), _boxes(n)
        rivals = {peer: partial(_step, peers.matching_loss(peer), x, y) for peer in peers.MATCHERS}
        yield race(
            f"One problem, n = {n}", partial(_step, W2Loss(squared=True), x, y), rivals, 1e-5
        )


def _pot_loop(x: Any, y: Any, a: Any, b: Any) -> list[float]:
    costs = torch.cdist(torch.from_numpy(x), torch.from_numpy(y)).numpy()
    return [ot.emd2(*problem) for problem in zip(a, b, costs, strict=True)]


def events(data: Path | None) -> Rows:
    rng, loss = np.random.default_rng(0), WassersteinLoss(1, reduction="none", threads=1)
    for n in (15, 50, 150):
        (x, a), (y, b) = (workloads.events(rng, 6000 // n, n) for _ in "xy")
        ours = partial(loss, *map(torch.from_numpy, (x, y, a, b)))
        name = f"Weighted W1, forward, one thread, {len(x)} problems, n = {n}"
        yield race(name, ours, {"POT": partial(_pot_loop, x, y, a, b)}, 1e-7)
        if python := os.environ.get("WASSERSTEIN_PYTHON"):
            with tempfile.TemporaryDirectory() as folder:
                np.savez(path := f"{folder}/events.npz", x=x, y=y, a=a, b=b)
                script = Path(__file__).with_name("wasserstein_peer.py")
                theirs, values = json.loads(subprocess.check_output([python, script, path]))
            seconds, found = timed(ours)
            np.testing.assert_allclose(values, found, 1e-7)
            yield result(name, seconds, {"wasserstein": theirs})


def histograms(data: Path | None) -> Rows:
    """The grey levels of photo patches."""
    patches = workloads.patches(np.random.default_rng(0), 400, 64)
    counts = np.array([np.histogram(patch, 40, (-1, 1))[0] + 1.0 for patch in patches])
    a, b = (counts / counts.sum(1, keepdims=True)).reshape(2, 200, 40)
    C = np.abs(np.arange(40.0)[:, None] - np.arange(40)) ** 2
    ours = partial(transport_cost, *map(torch.from_numpy, (C, a, b)), reduction="none")
    rival = {"POT": lambda: [ot.emd2(*pair, C) for pair in zip(a, b, strict=True)]}
    yield race("200 pairs of 40-bin histograms, forward", ours, rival)
    columns = a[0], b.T, C
    rival = {"POT": partial(ot.emd2, *columns)}
    yield race("compat.emd2, 200 columns of 40 bins", partial(compat.emd2, *columns), rival)


def _cost_with_log(emd2: Callable[..., Any], *problem: Any) -> float:
    return emd2(*problem, log=True)[0]


def words(data: Path | None) -> Rows:
    """Two documents of 12 words, as histograms over a vocabulary of 4000 in 300-D."""
    rng = np.random.default_rng(0)
    vocabulary, _ = workloads.embeddings(rng, 4000, 1, 300)
    a, b = (np.bincount(rng.choice(4000, 12, replace=False), minlength=4000) / 12 for _ in "ab")
    problem = a, b, peers.costs(vocabulary, vocabulary, 1)
    rival = {"POT": partial(ot.emd2, *problem)}
    yield race("compat.emd2, 12 words among 4000", partial(compat.emd2, *problem), rival)
    rival = {"POT": partial(_cost_with_log, ot.emd2, *problem)}
    yield race("The same with duals", partial(_cost_with_log, compat.emd2, *problem), rival)


def all_pairs(data: Path | None) -> Rows:
    x, a = workloads.events(np.random.default_rng(0), 60, 30)
    i, j = np.triu_indices(60, 1)
    rival = {"POT": lambda: _pot_loop(x[i], x[j], a[i], a[j])}
    yield race(
        "All pairs of 60 events, n = 30",
        lambda: pairwise_wasserstein(x, a=a, p=1)[i, j],
        rival,
        1e-7,
    )


def _total(C: Any, match: Callable[[Any], Any]) -> Any:
    i, j = (np.asarray(side).reshape(-1, min(C.shape[-2:])) for side in match(C))
    return C.reshape(-1, *C.shape[-2:])[np.arange(len(i))[:, None], i, j].sum(dtype=float)


def assignments(data: Path | None) -> Rows:
    torch.manual_seed(0)
    scipy_one = scipy.optimize.linear_sum_assignment
    lapcpp_options = {"extend_cost": True, "return_cost": False}
    for shape in ((64, 300, 20), (2000, 2200)):
        C = torch.cdist(_boxes(*shape[:-1]), _boxes(*shape[:-2], shape[-1])).numpy()
        matchers = {"SciPy": scipy_one, "lapcpp": partial(lapcpp.lapjv, **lapcpp_options)}
        if C.ndim == 3:
            matchers["SciPy"] = lambda C: zip(*map(scipy_one, C), strict=True)
            matchers["lapcpp"] = partial(lapcpp.lapjv_batch, **lapcpp_options)
        ours = partial(_total, C, lambda C: linear_sum_assignment(torch.from_numpy(C)))
        rivals = {peer: partial(_total, C, match) for peer, match in matchers.items()}
        yield race("Assignment, " + " x ".join(map(str, shape)), ours, rivals, 1e-6)


def _pot_partial(x: Any, y: Any) -> float:
    a, C = peers.uniform(None, len(x)), peers.costs(x, y)
    return float(ot.partial.partial_wasserstein2(a, a, C, 0.8, numItermax=peers.NO_CAP))


def partial_transport(data: Path | None) -> Rows:
    for name, make in (workloads.PLANES | workloads.SURFACES).items():
        x, y = make(np.random.default_rng(0), 2000, 2000)
        cold = partial(lambda x, y, **init: solve_sample(x, y, mass=0.8, **init).value, y=y)
        yield race(
            f"mass=0.8, {name}, n = 2000",
            partial(cold, x),
            {"POT": partial(_pot_partial, x, y)},
            1e-7,
        )
        moved, last = x + 1e-3 * x.std() * np.sin(3 * x[:, ::-1]), solve_sample(x, y, mass=0.8)
        yield race(
            "The same, warm", partial(cold, moved, init=last), {"cold": partial(cold, moved)}
        )


if __name__ == "__main__":
    groups = sets, events, histograms, words, all_pairs, assignments, partial_transport
    run_groups(__doc__, RACE, *groups)
