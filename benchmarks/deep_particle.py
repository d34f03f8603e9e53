"""The particle method's eigenvalues, and the default 2-D training with other losses."""

import argparse
import dataclasses
import logging
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from geomloss import SamplesLoss

from rbcd_torch.deep_particle import Settings, front_speed, load_run, simulate
from rbcd_torch.deep_particle.assessment import distances
from rbcd_torch.deep_particle.measures import simulated_measures
from rbcd_torch.deep_particle.storage import read_json
from rbcd_torch.deep_particle.training import build

from .common import table
from .peers import PotMatcher, matching_loss

#: μ at λ = 2 and κ = 2⁻², 2⁻³, 2⁻⁴, from a Fourier solution of the density's equation.
REFERENCES = {"cellular": (3.40933, 2.92447, 2.63170), "kolmogorov": (2.94937, 2.49039, 2.26175)}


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


def _fit(
    settings: Settings, measures: Any, loss: Any = None, steps: int | None = None
) -> tuple[Any, float]:
    model, data = build(settings, measures, loss)
    quiet: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = pl.Trainer(
        accelerator="cpu", max_steps=steps or settings.steps, limit_val_batches=0, **quiet
    )
    began = time.perf_counter()
    trainer.fit(model, data)
    return model, time.perf_counter() - began


def _ratios(model: Any, measures: Any, period: float | None) -> list[str]:
    rows = [distances(model, measures, kappa, period) for kappa in measures]
    trained, predicted = (
        [r["network"] / r["floor"] for r in rows if r["trained"] == t] for t in (True, False)
    )
    return [f"{min(trained):.2f} to {max(trained):.2f}", f"{predicted[0]:.2f}"]


def losses(cache: Path) -> Iterator[list[Any]]:
    settings = Settings()
    measures = simulated_measures(settings, cache, progress=False)
    _fit(settings, measures, steps=3)
    model, ours = _fit(settings, measures)
    yield [
        "Ours, warm starts on",
        settings.steps,
        f"{ours:.0f}",
        *_ratios(model, measures, settings.period),
    ]
    each = [matching_loss(PotMatcher(warm=True)) for _ in settings.kappas]

    def pot(xs: torch.Tensor, ys: torch.Tensor) -> Any:
        return sum(loss(x, y) for loss, x, y in zip(each, xs, ys, strict=True))

    cold = dataclasses.replace(settings, warm_start=False)
    for name, loss, steps in (("Ours, warm starts off", None, 200), ("POT, warm", pot, 10)):
        seconds = _fit(cold, measures, loss, steps)[1] / steps * settings.steps
        yield [f"{name}, scaled from {steps} steps", settings.steps, f"{seconds:,.0f}", "", ""]

    sinkhorn = SamplesLoss("sinkhorn", blur=0.05, backend="tensorized")

    def geomloss(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return 2 * sinkhorn(x.float(), y.float()).sum()

    # Sinkhorn's time is quadratic in the batch, so at ours it would get only a handful of steps.
    fresh = dataclasses.replace(settings, batch_size=250, hold=1)
    steps = round(ours / _fit(fresh, measures, geomloss, 40)[1] * 40)
    model, seconds = _fit(dataclasses.replace(fresh, steps=steps), measures, geomloss)
    ratios = _ratios(model, measures, settings.period)
    yield ["GeomLoss, batches of 250", steps, f"{seconds:.0f}", *ratios]


def metrics(runs: list[Path], cache: Path) -> Iterator[list[Any]]:
    for run in runs:
        settings, model = Settings(**read_json(run / "settings.json")["settings"]), load_run(run)
        measures = simulated_measures(settings, cache, progress=False)
        ratios = *_ratios(model, measures, settings.period), *_ratios(model, measures, None)
        yield [settings.flow, "torus" if settings.torus_loss else "flat", *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["eigenvalues", "losses", "metrics"])
    parser.add_argument("runs", type=Path, nargs="*", help="for metrics: the runs to judge")
    parser.add_argument("--cache", type=Path, default=Path("runs/simulations"))
    arguments = parser.parse_args()
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*LeafSpec")
    if arguments.part == "eigenvalues":
        table(["Flow", "κ", "Ours", "Reference", "Error"], eigenvalues())
    elif arguments.part == "losses":
        table(["Loss", "Steps", "Seconds", "Trained κ", "Predicted κ"], losses(arguments.cache))
    else:
        judged = [
            f"{kind}, judged {space}"
            for space in ("on the torus", "flat")
            for kind in ("Trained", "Predicted")
        ]
        table(["Flow", "Loss", *judged], metrics(arguments.runs, arguments.cache))


if __name__ == "__main__":
    main()
