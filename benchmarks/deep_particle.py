"""The particle method's eigenvalues, and its networks' errors, against Fourier solutions."""

import argparse
import logging
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from geomloss import SamplesLoss

from rbcd_torch.deep_particle import Flow, Settings, load_run, simulate, train
from rbcd_torch.deep_particle.assessment import STARTS, distances
from rbcd_torch.deep_particle.flows import FLOWS, PERIOD
from rbcd_torch.deep_particle.measures import Measure, pooled, simulate_for_run, simulated_measures
from rbcd_torch.deep_particle.training import build

from .common import table, timed
from .fourier import invariant_density
from .judge import Judge
from .peers import PotMatcher

_SOURCES = ("network", "baseline")
_JUDGED, _ENDS = (2**-3, *Settings.predict), (2**-3, 2**-5)


def _abc(points: Any, t: float) -> Any:
    """The Arnold-Beltrami-Childress flow, shaken in time. The method was not tuned on it."""
    shaken = points.T.astype(np.float32) + float(np.sin(PERIOD * t))
    return (np.sin(shaken)[[2, 0, 1]] + np.cos(shaken)[[1, 2, 0]]).T


_FLOWS = FLOWS | {"abc": Flow(_abc, 3)}


@cache
def _judge(flow: str, kappa: float) -> Judge:
    return Judge(invariant_density(_FLOWS[flow], kappa))


def eigenvalues() -> Iterator[list[Any]]:
    for name, flow in FLOWS.items():
        for kappa in (0.25, 0.125, 0.0625):
            exact = invariant_density(flow, kappa).eigenvalue
            runs = (simulate(flow, kappa, seed=0, stratified=each) for each in (False, True))
            found = (f"{run.eigenvalue:.4f} ± {run.error:.4f}" for run in runs)
            yield [name, kappa, f"{exact:.5f}", *found]


def _fit(settings: Settings, measures: Any, loss: Any = None) -> tuple[Any, float]:
    model, data = build(settings, measures, loss)
    quiet: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = pl.Trainer(accelerator="cpu", max_steps=settings.steps, limit_val_batches=0, **quiet)
    began = time.perf_counter()
    trainer.fit(model, data)
    return model, time.perf_counter() - began


def _ratios(model: Any, flow: str, kappas: tuple[float, ...] = _JUDGED) -> list[str]:
    return [f"{_judge(flow, k).over_floor(partial(model.sample, k)):.2f}" for k in kappas]


def _over_floor(runs: list[Any], at: int, name: str) -> float:
    rows = [run["distances"][at] for run in runs]
    return float(np.mean([row[name] / row["floor"] for row in rows]))


def _clouds(flow: str, settings: Settings) -> dict[float, Any]:
    def cloud(at: int, kappa: float) -> Any:
        run = simulate_for_run(_FLOWS[flow], settings, kappa, True, 8 * settings.seed + at)
        return pooled(run.snapshots)

    with ThreadPoolExecutor(2) as pool:
        return dict(zip(settings.kappas, pool.map(cloud, range(8), settings.kappas), strict=True))


def _default_run(folder: Path, flow: str, seed: int) -> tuple[Any, Any]:
    """Return the network and the metrics. A flow that is not built in comes as own particles."""
    out = folder / f"{flow}-{seed}"
    run = partial(train, out, progress=False)
    if flow in FLOWS:
        metrics = run(Settings(flow, seed=seed), cache=folder / "simulations")
    else:
        metrics = run(Settings(seed=seed), particles=_clouds(flow, Settings(seed=seed)))
    return load_run(out), metrics


def quality(folder: Path) -> Iterator[list[Any]]:
    """Default runs with three seeds, beside the exact measure of the nearest other trained κ."""
    for flow in _FLOWS:
        models = [_default_run(folder, flow, seed)[0] for seed in range(3)]
        for kappa in _JUDGED:
            judge, other = _judge(flow, kappa), max(kappa * 2**-0.25, min(Settings.kappas))
            samplers = [partial(model.sample, kappa) for model in models]
            ratios = [judge.over_floor(sample, seed) for seed, sample in enumerate(samplers)]
            nearest = _judge(flow, other).sample
            tails = np.mean([judge.tail_error(sample) for sample in samplers])
            yield [
                flow,
                f"2^{np.log2(kappa):g}",
                f"{np.mean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
                f"{np.mean([judge.over_floor(nearest, seed) for seed in range(3)]):.2f}",
                *(f"{e:.2f}" for e in (tails, *map(judge.tail_error, (nearest, judge.sample)))),
            ]


def head_starts(folder: Path) -> Iterator[list[Any]]:
    for flow in FLOWS:
        runs = [_default_run(folder, flow, seed)[1] for seed in range(3)]
        for at, kappa in enumerate(Settings.predict):
            settled = [run["head_starts"][at]["settled"] for run in runs]
            periods = (", ".join(str(its[name] or "over 12") for its in settled) for name in STARTS)
            yield [flow, f"2^{np.log2(kappa):g}", *periods]


def limits(_: Path) -> Iterator[list[Any]]:
    """Each network on plain and on stratified simulations, to tell the causes of error apart."""
    for flow in FLOWS:
        for name, method in (("plain", 2), ("stratified", 3)):
            clouds = _clouds(flow, Settings(method=method))
            measures = {k: Measure(cloud[None], cloud[None, :9]) for k, cloud in clouds.items()}
            for settings in (
                Settings(flow, method=2, steps=4000),
                Settings(flow),
            ):
                model = _fit(settings, measures)[0]
                tails = _judge(flow, 2**-4).tail_error(partial(model.sample, 2**-4))
                yield [flow, name, settings.method, *_ratios(model, flow), f"{tails:.2f}"]


def _mixture(rng: np.random.Generator, value: float, n: int) -> Any:
    """Three modes, which turn about the origin, move outwards and spread as the value grows."""
    angle = rng.choice([0, 2.1, 4.2], n, p=[0.5, 0.3, 0.2]) + 0.3 * value
    centres = (2 + 0.5 * value) * np.column_stack([np.cos(angle), np.sin(angle)])
    return centres + (0.2 + 0.1 * value) * rng.normal(size=(n, 2))


def mixture(folder: Path) -> Iterator[list[Any]]:
    runs = []
    for seed in range(3):
        rng, run = np.random.default_rng(seed), folder / f"mixture-{seed}"
        clouds = {value: _mixture(rng, value, 50_000) for value in (0.0, 1.0, 2.0, 3.0)}
        train(
            run, Settings(period=None, predict=(1.5,), seed=seed), particles=clouds, progress=False
        )
        fresh = {
            value: Measure(*_mixture(rng, value, 100_000).reshape(2, 1, -1, 2))
            for value in (0, 1, 1.5, 2)
        }
        runs.append({"distances": [distances(load_run(run), fresh, k, None, 1) for k in (1, 1.5)]})
    for at, name in enumerate(("1, trained", "1.5, between")):
        yield [name, *(f"{_over_floor(runs, at, source):.2f}" for source in _SOURCES)]


def _by_pot(xs: torch.Tensor, ys: torch.Tensor) -> Any:
    """W2² on the torus."""
    total: Any = 0
    for x, y in zip(xs, ys, strict=True):
        col = PotMatcher(False)(_short(x.detach()[:, None] - y).square().sum(2).double().numpy())
        total = total + _short(x - y[col]).square().sum() / len(x)
    return total


def _short(move: torch.Tensor) -> torch.Tensor:
    return move - PERIOD * (move.detach() / PERIOD).round()


def _by_geomloss(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    def cost(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return _short(x[:, :, None] - y[:, None]).square().sum(3) / 2

    return 2 * SamplesLoss("sinkhorn", blur=0.05, cost=cost, backend="tensorized")(x, y).sum()


def _loss_row(name: str, settings: Settings, model: Any, seconds: float) -> list[Any]:
    ratios = _ratios(model, "cellular", _ENDS)
    return [name, settings.batch_size, settings.steps, f"{seconds:.0f}", *ratios]


def losses(folder: Path) -> Iterator[list[Any]]:
    """Each rival's steps, or its batch size, grow from a guess until it takes our time or more."""
    settings = Settings()
    measures = simulated_measures(settings, folder / "simulations", progress=False)
    _fit(replace(settings, steps=40, batch_size=2000), measures)
    model, ours = _fit(settings, measures)
    yield _loss_row("Ours", settings, model, ours)

    def filling(name: str, its: Settings, field: str, loss: Any = None) -> list[Any]:
        model, seconds = _fit(its, measures, loss)
        if seconds < ours:
            more: dict[str, Any] = {field: round(1.1 * ours / seconds * getattr(its, field))}
            return filling(name, replace(its, **more), field, loss)
        return _loss_row(name, its, model, seconds)

    yield filling("Ours", replace(settings, batch_size=2000, steps=2500), "steps")
    for_each_plan = 0.6 * ours / (2 * settings.steps / settings.hold)
    for name, loss in (("POT", _by_pot), ("GeomLoss", _by_geomloss)):
        x, y = PERIOD * torch.rand(2, 8, 500, 2)
        seconds = timed(lambda loss=loss, x=x, y=y: loss(x.requires_grad_(), y).backward())[0]  # type: ignore[misc]
        size = round(500 * (2 * for_each_plan / seconds) ** 0.5)  # Most batches are smaller.
        yield filling(name, replace(settings, batch_size=size), "batch_size", loss)


_TAILS = ["Tails: network", "Nearest", "Floor"]
PARTS = {
    "eigenvalues": (lambda _: eigenvalues(), ["Flow", "κ", "Fourier", "Plain", "Stratified"]),
    "quality": (quality, ["Flow", "κ", "W2: network", "Nearest", *_TAILS]),
    "head-starts": (head_starts, ["Flow", "κ", *STARTS]),
    "limits": (limits, ["Flow", "Simulation", "Method", "2⁻³", "2⁻⁴", "2^−4.5", "2⁻⁵", "Tails"]),
    "mixture": (mixture, ["Value", "Network", "Nearest"]),
    "losses": (losses, ["Loss", "Largest batch", "Steps", "Seconds", "κ = 2⁻³", "κ = 2⁻⁵"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="keeps the runs")
    arguments = parser.parse_args()
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*LeafSpec")
    rows, header = PARTS[arguments.part]
    table(header, rows(arguments.out))


if __name__ == "__main__":
    main()
