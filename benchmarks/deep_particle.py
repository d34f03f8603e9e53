"""The particle method's eigenvalues, and its networks by W2 over the sampling floor."""

import argparse
import itertools
import logging
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from geomloss import SamplesLoss

from rbcd_torch.deep_particle import Settings, front_speed, load_run, simulate, train
from rbcd_torch.deep_particle.assessment import STARTS, distances
from rbcd_torch.deep_particle.flows import PERIOD
from rbcd_torch.deep_particle.measures import Measure, simulated_measures
from rbcd_torch.deep_particle.training import build

from .common import table, timed
from .peers import PotMatcher

#: μ at λ = 2 and κ = 2⁻², 2⁻³, 2⁻⁴, from a Fourier solution of the density's equation.
REFERENCES = {"cellular": (3.40933, 2.92447, 2.63170), "kolmogorov": (2.94937, 2.49039, 2.26175)}
_SOURCES = ("network", "baseline")


def eigenvalues() -> Iterator[list[Any]]:
    for flow, references in REFERENCES.items():
        for kappa, reference in zip((0.25, 0.125, 0.0625), references, strict=True):
            run = simulate(flow, kappa, seed=0)
            found = f"{run.eigenvalue:.5f} ± {run.error:.5f}"
            yield [flow, kappa, found, f"{reference:.5f}", f"{run.eigenvalue / reference - 1:+.3%}"]

    def still(points: Any, t: float) -> Any:
        return np.zeros_like(points)

    found = (
        simulate(still, 0.25, n_particles=100).eigenvalue,
        front_speed(still, 0.25, n_particles=100).speed,
    )  # type: ignore[assignment]
    for name, value, exact in zip(("none", "none, front speed"), found, (2, 1), strict=True):
        yield [name, 0.25, f"{value:.5f}", f"{exact:.5f}", f"{float(value) / exact - 1:+.3%}"]


def _fit(settings: Settings, measures: Any, loss: Any = None) -> tuple[Any, float]:
    model, data = build(settings, measures, loss)
    quiet: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = pl.Trainer(accelerator="cpu", max_steps=settings.steps, limit_val_batches=0, **quiet)
    began = time.perf_counter()
    trainer.fit(model, data)
    return model, time.perf_counter() - began


def _ratios(model: Any, measures: Any) -> list[str]:
    """At the middle trained κ, and at the least predicted one."""
    rows = [distances(model, measures, kappa, PERIOD, 3) for kappa in (2**-3, 2**-5)]
    return [f"{row['network'] / row['floor']:.2f}" for row in rows]


def _over_floor(runs: list[Any], at: int, name: str) -> float:
    rows = [run["distances"][at] for run in runs]
    return float(np.mean([row[name] / row["floor"] for row in rows]))


def quality(folder: Path) -> Iterator[list[Any]]:
    """Default runs, which in 2-D also predict a κ between two trained ones."""
    for flow in REFERENCES:
        predict = Settings.predict + (2**-2.625,) * (flow == "cellular")
        runs: list[Any] = [
            train(
                folder / f"{flow}-{seed}",
                Settings(flow, predict=predict, seed=seed),
                cache=folder / "simulations",
                progress=False,
            )
            for seed in range(3)
        ]
        trained = [[_over_floor(runs, at, name) for at in range(8)] for name in _SOURCES]
        yield [flow, "trained", *(f"{min(each):.2f} to {max(each):.2f}" for each in trained), ""]
        for at, kappa in enumerate(predict):
            ratios = (f"{_over_floor(runs, 8 + at, name):.2f}" for name in _SOURCES)
            settled = [run["head_starts"][at]["settled"] for run in runs]
            periods = "; ".join(", ".join(str(its[name]) for its in settled) for name in STARTS)
            yield [flow, f"2^{np.log2(kappa):g}", *ratios, periods]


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


def losses(folder: Path) -> Iterator[list[Any]]:
    """Each rival's steps, or its batch size, grow from a guess until it takes our time or more."""
    settings = Settings()
    measures = simulated_measures(settings, folder / "simulations", progress=False)
    _fit(replace(settings, steps=40, batch_size=2000), measures)
    model, ours = _fit(settings, measures)
    yield ["Ours", settings.batch_size, settings.steps, f"{ours:.0f}", *_ratios(model, measures)]

    def filling(name: str, its: Settings, field: str, loss: Any = None) -> list[Any]:
        model, seconds = _fit(its, measures, loss)
        if seconds < ours:
            more: dict[str, Any] = {field: round(1.1 * ours / seconds * getattr(its, field))}
            return filling(name, replace(its, **more), field, loss)
        return [name, its.batch_size, its.steps, f"{seconds:.0f}", *_ratios(model, measures)]

    yield filling("Ours", replace(settings, batch_size=2000, steps=6000), "steps")
    for_each_plan = 0.6 * ours / (2 * settings.steps / settings.hold)
    for name, loss in (("POT", _by_pot), ("GeomLoss", _by_geomloss)):
        x, y = PERIOD * torch.rand(2, 8, 500, 2)
        seconds = timed(lambda loss=loss, x=x, y=y: loss(x.requires_grad_(), y).backward())[0]  # type: ignore[misc]
        size = round(500 * (2 * for_each_plan / seconds) ** 0.5)  # Most batches are smaller.
        yield filling(name, replace(settings, batch_size=size), "batch_size", loss)


def metrics(folder: Path) -> Iterator[list[Any]]:
    for flow, on_torus in itertools.product(REFERENCES, (True, False)):
        settings = Settings(flow, torus_loss=on_torus)
        measures = simulated_measures(settings, folder / "simulations", progress=False)
        done = folder / f"{flow}-0"
        model = load_run(done) if on_torus and done.exists() else _fit(settings, measures)[0]
        yield [flow, "torus" if on_torus else "flat", *_ratios(model, measures)]


_JUDGED = ["κ = 2⁻³", "κ = 2⁻⁵"]
PARTS = {
    "eigenvalues": (lambda _: eigenvalues(), ["Flow", "κ", "Ours", "Reference", "Error"]),
    "quality": (quality, ["Flow", "κ", "Network", "Nearest", "Settled: " + "; ".join(STARTS)]),
    "mixture": (mixture, ["Value", "Network", "Nearest"]),
    "losses": (losses, ["Loss", "Largest batch", "Steps", "Seconds", *_JUDGED]),
    "metrics": (metrics, ["Flow", "Loss", *_JUDGED]),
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
