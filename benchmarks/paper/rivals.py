"""Section 5.2: ARBCD against Sinkhorn, and against an interior-point method."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import ot
import scipy.sparse
import torch
from matplotlib.figure import Figure

from rbcd_torch import plot, round_plan, solve_sample
from rbcd_torch._common.budget import Budget
from rbcd_torch.datasets import Dataset, paper_dataset
from rbcd_torch.solver.descent.highs import run_highs
from tests.certificate import cost_matrix

from ..common import table
from .setting import Setting, default_ms, published, to_accuracy

EPSILONS = (1e-1, 1e-2, 1e-3, 1e-4)
#: The paper's Table 4: ARBCD's iterations and seconds at m = 150.
PAPER = (
    ("2,327", 83),
    ("over 10,000", 240),
    ("375", 31),
    ("4,404", 145),
    ("569", 56),
    ("265", 22),
    ("342", 64),
    ("439", 71),
)


def _sinkhorn(problem: Dataset, C: Any, epsilon: float, seconds: float) -> tuple[Any, Any]:
    """The times and costs of the rounded plans, and the last of those. Rounding is not timed."""
    a, b, scaled = map(torch.from_numpy, (problem.a, problem.b, C / C.max()))
    gamma, spent, count, start, curve = epsilon / (4 * np.log(len(a))), 0.0, 5, None, []
    while spent < seconds:
        began = time.perf_counter()
        plan, log = ot.bregman.sinkhorn_log(
            a, b, scaled, gamma, count, log=True, warn=False, warmstart=start
        )
        spent += (took := time.perf_counter() - began)
        start, plan = (log["log_u"], log["log_v"]), round_plan(plan.numpy(), problem.a, problem.b)
        curve.append((spent, (plan * C).sum()))
        if log["err"][-1] < 1e-9:
            break
        count = max(1, min(2 * count, int(count * (seconds - spent) / took)))
    return np.array(curve), plan


def _draw_plans(setting: Setting, problem: Dataset, plans: dict[str, Any]) -> None:
    figure = Figure((12, 5), layout="constrained")
    shown = slice(0, len(problem.x) // 2, 2)
    for ax, (name, plan) in zip(figure.subplots(2, 3).flat, plans.items(), strict=True):
        plot.plan(problem.x[shown], problem.y, plan[shown], title=name, ax=ax)
        ax.set_xlim(-1.02, 0.1)
        ax.get_legend().remove()
    figure.savefig(setting.out / "plans.png", dpi=90)


def sinkhorn(setting: Setting) -> str:
    figure, seconds = Figure((13, 6), layout="constrained"), setting.sinkhorn_seconds

    def rows() -> Iterator[list[Any]]:
        for number, ax in enumerate(figure.subplots(2, 4).flat, 1):
            n, m = (200, 40) if number == 1 else (1000, 100)
            problem = paper_dataset(number, setting.size(n), measure=setting.measure)
            C, exact = cost_matrix(problem.x, problem.y), solve_sample(*problem)
            ours = published(problem, setting.size(m), 10_000, time_limit=seconds)
            curves = {"ARBCD": np.array([(step.time, step.cost) for step in ours.history[1:]])}
            plans = {"Exact": exact.plan.toarray(), "ARBCD": ours.plan.toarray()}
            for epsilon in EPSILONS:
                name = f"Sinkhorn, ε = {epsilon:g}"
                curves[name], plans[name] = _sinkhorn(problem, C, epsilon, seconds)
            for name, curve in curves.items():
                ax.loglog(
                    curve[:, 0], np.maximum(curve[:, 1] - exact.value, 1e-12) / C.max(), label=name
                )
            ax.set(title=f"Dataset {number}", xlabel="seconds", ylabel="gap / largest cost")
            if number == 1:
                ax.legend(fontsize=8)
                _draw_plans(setting, problem, plans)
            gaps = (f"{curve[-1, 1] / exact.value - 1:.1e}" for curve in curves.values())
            yield [number, *gaps, default_ms(problem)]

    names = [f"Sinkhorn, ε = {epsilon:g}" for epsilon in EPSILONS]
    text = table(["Dataset", "ARBCD", *names, "Default, exact (ms)"], rows())
    figure.savefig(setting.out / "sinkhorn.png", dpi=85)
    return text


def _interior_point(problem: Dataset, best: float) -> str:
    C, n = cost_matrix(problem.x, problem.y), len(problem.x)
    eye, ones = scipy.sparse.eye(n), np.ones((1, n))
    A = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)]).tocsc()
    settings = {"solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": 1e-3}
    masses, began = n * np.append(problem.a, problem.b), time.perf_counter()
    highs = run_highs(C.ravel() / best, A, masses, Budget(1), None, 0.0, **settings)
    seconds, plan = time.perf_counter() - began, np.reshape(highs.getSolution().col_value, (n, n))
    gap = (round_plan(np.maximum(plan, 0) / n, problem.a, problem.b) * C).sum() / best - 1
    return f"{seconds:.1f} (gap {gap:.0e})"


def interior_point(setting: Setting) -> str:
    def rows() -> Iterator[list[Any]]:
        for number, (count, time_taken) in enumerate(PAPER, 1):
            problem = paper_dataset(number, setting.size(1000), measure=setting.measure)
            iterations, seconds = to_accuracy(
                setting, problem, setting.size(150), setting.iterations(10_000)
            )
            theirs = _interior_point(problem, solve_sample(*problem).value)
            yield [
                number,
                iterations,
                count,
                f"{seconds:.1f}",
                time_taken,
                theirs,
                default_ms(problem),
            ]

    header = ["Dataset", "ARBCD iterations", "Paper", "Seconds", "Paper", "HiGHS IPM (s)"]
    return table([*header, "Default, exact (ms)"], rows())
