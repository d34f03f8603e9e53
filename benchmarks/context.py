"""Figures that put the speed in context: a warm step's floor, GeomLoss, and the one-time costs."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from geomloss import SamplesLoss

from rbcd_torch import W2Loss, w2_distance
from rbcd_torch._common.budget import Budget
from rbcd_torch.solver.costs.rows import RowCosts
from rbcd_torch.solver.driver import solve_problem
from rbcd_torch.solver.ground.euclidean import SQUARED
from rbcd_torch.solver.marginals.base import EXACT
from rbcd_torch.solver.problem.from_points import PointProblem
from rbcd_torch.solver.request import Request

from .common import cellular_measure, parser_with_data, table, timed
from .speed import adam_steps, replay


def floors(measure: Any) -> Iterator[list[str]]:
    steps, budget = adam_steps(measure, 2000, 131, fresh=False)[100:], Budget(2)
    seconds = np.median([replay(W2Loss(), steps)[0] for _ in range(9)])
    yield ["A warm step, forward and backward", f"{1e3 * seconds:.2f}"]
    problem = PointProblem(steps[-1][0].numpy(), steps[-1][1].numpy(), None, None, SQUARED)
    warm = solve_problem(problem, EXACT, Request(keeps_starts=True), budget).warm
    assert warm is not None
    indexed: Any = problem.costs(warm.layout, 0)
    u, v = warm.tree.potential[:2000] - 1e-12, -warm.tree.potential[2000:-1]
    partner = np.zeros(2000, np.uint32)
    partner[warm.tree.parent[:2000] - 2000] = np.arange(2000)
    plain = RowCosts(indexed.x, indexed.y, SQUARED, 0, False)

    def certify(costs: Any) -> None:
        assert len(costs.violations(costs.scan(v, partner), u, v, budget).rows) == 0

    for name, costs in (("the index", indexed), ("all pairs", plain)):
        seconds, _ = timed(partial(certify, costs))
        yield [f"One certificate pass over {name}", f"{1e3 * seconds:.2f}"]


def sinkhorn(measure: Any) -> Iterator[list[str]]:
    steps = adam_steps(measure, 2000, 101, fresh=False)
    for name, (x, y) in (("untrained", steps[0]), ("after 100 steps", steps[100])):
        ours = w2_distance(x.requires_grad_(), y, squared=True)
        exact = torch.autograd.grad(ours, x)[0]
        for blur, scaling in ((0.05, 0.5), (0.01, 0.9)):
            loss = SamplesLoss("sinkhorn", blur=blur, scaling=scaling, backend="tensorized")

            def step(loss: Any = loss, x: Any = x, y: Any = y) -> Any:
                value = 2 * loss(x, y)  # GeomLoss halves the squared distance.
                return value, torch.autograd.grad(value, x)[0]

            seconds, (value, gradient) = timed(step)
            errors = abs(value / ours - 1), (gradient - exact).norm() / exact.norm()
            yield [
                name,
                f"{blur}, {scaling}",
                f"{1e3 * seconds:,.0f}",
                *(f"{e.item():.1%}" for e in errors),
            ]


_EIGHT_KINDS = """
import time, torch
from rbcd_torch import *
loss, x, y = W2Loss(), torch.randn(2000, 2, requires_grad=True), torch.rand(2000, 2)
start = time.perf_counter()
loss(x, y).backward()
first = time.perf_counter()
loss(x + 0.01 * torch.randn(2000, 2), y).backward()
loss(torch.randn(64, 20, 2), torch.randn(64, 20, 2))
loss(x, y[:1800], torch.rand(2000)).backward()
WassersteinLoss(1)(x, y).backward()
optimal_pairs(torch.randn(512, 3072), torch.rand(512, 3072))
transport_cost(torch.rand(500, 400))
linear_sum_assignment(torch.rand(8, 100, 20))
print(f"{first - start:.2f} {time.perf_counter() - start:.2f}")
"""


def start_up() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as cache:
        for name in ("Empty cache", "A later process"):
            env = os.environ | {"NUMBA_CACHE_DIR": cache}
            done = subprocess.run(
                [sys.executable, "-c", _EIGHT_KINDS], env=env, capture_output=True, check=True
            )
            yield [name, *done.stdout.decode().split()]


def memory(count: int) -> Iterator[list[str]]:
    loss, x, y = W2Loss(), torch.randn(300, 2), torch.randn(300, 2)
    for step in range(1, count + 1):
        moved = (x + 0.01 * torch.randn(300, 2)).requires_grad_()
        loss(moved, y, key=step if step % 100 == 0 else None).backward()
        if step in (count // 10, count // 2, count):
            resident = Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]
            yield [f"{step:,}", f"{int(resident) / 1024:.1f}"]


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--steps", type=int, default=100_000, help="to watch the memory for")
    arguments = parser.parse_args()
    measure = cellular_measure(arguments.data)
    table(["n = 2000", "ms"], floors(measure))
    table(
        ["Generator", "blur, scaling", "ms", "Error of W2²", "Error of the gradient"],
        sinkhorn(measure),
    )
    table(["Seconds", "The README's call", "Eight kinds of call in turn"], start_up())
    table(["Steps", "Resident MB"], memory(arguments.steps))


if __name__ == "__main__":
    main()
