"""The particle method's eigenvalues, and its networks' errors, against Fourier solutions."""

import argparse
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from geomloss import SamplesLoss

from rbcd_torch.deep_particle import DeepParticle, Flow, Settings, load_run, simulate, train
from rbcd_torch.deep_particle.run.assessment import HEAD_START_PERIODS, INITIAL_CLOUDS, w2_errors
from rbcd_torch.deep_particle.run.fitting import build_modules
from rbcd_torch.deep_particle.run.measures import (
    Measure,
    pool_clouds,
    simulate_for_run,
    simulate_measures,
)
from rbcd_torch.deep_particle.run.settings import FLOW_PREDICTIONS, settings_for_flow
from rbcd_torch.deep_particle.simulations.flows import FLOWS
from rbcd_torch.deep_particle.torus import PERIOD

from .common import table, timed
from .fourier import invariant_density
from .judge import Judge
from .peers import PotMatcher

#: Each part of the benchmark takes the folder for its runs, and yields the rows of its table.
Rows = Iterator[list[Any]]

_SEEDS = range(3)
#: Networks are judged at one trained κ, and at the predicted ones.
_JUDGED_KAPPAS = (2**-3, *FLOW_PREDICTIONS)


def _abc(points: Any, t: float) -> Any:
    """The Arnold-Beltrami-Childress flow, shaken in time. The method was not tuned on it.

    With s = sin 2πt added to each coordinate, v = (sin z + cos y, sin x + cos z, sin y + cos x).
    """
    shifted = points.T.astype(np.float32) + float(np.sin(2 * np.pi * t))
    return (np.sin(shifted)[[2, 0, 1]] + np.cos(shifted)[[1, 2, 0]]).T


_ALL_FLOWS = FLOWS | {"abc": Flow(_abc, 3)}


@cache
def _judge(flow: str, kappa: float) -> Judge:
    return Judge(invariant_density(_ALL_FLOWS[flow], kappa))


def _fit(
    settings: Settings, measures: dict[float, Measure], loss: Any = None
) -> tuple[DeepParticle, float]:
    """Train without validation or files, and return the model and the seconds that it took."""
    model, data = build_modules(settings, measures, loss)
    trainer = pl.Trainer(
        accelerator="cpu",
        max_steps=settings.steps,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    start_time = time.perf_counter()
    trainer.fit(model, data)
    return model, time.perf_counter() - start_time


def _w2_cell(models: list[DeepParticle], flow: str, kappa: float) -> str:
    """Give the mean and the range of W2 over the floor, for one model of each seed."""
    judge = _judge(flow, kappa)
    ratios = [judge.w2_over_floor(partial(models[seed].sample, kappa), seed) for seed in _SEEDS]
    return f"{np.mean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def _tail_cell(models: list[DeepParticle], flow: str, kappa: float) -> str:
    """Give the models' mean tail error."""
    errors = [_judge(flow, kappa).tail_error(partial(model.sample, kappa)) for model in models]
    return f"{np.mean(errors):.2f}"


def _training_clouds(flow: str, settings: Settings) -> dict[float, Any]:
    """Simulate each trained κ as a run would, for a flow that need not be built in."""

    def simulate_cloud(index: int, kappa: float) -> Any:
        seed = len(settings.kappas) * settings.seed + index
        run = simulate_for_run(_ALL_FLOWS[flow], settings, kappa, for_training=True, seed=seed)
        return pool_clouds(run.snapshots)

    with ThreadPoolExecutor(2) as pool:
        clouds = pool.map(simulate_cloud, range(len(settings.kappas)), settings.kappas)
        return dict(zip(settings.kappas, clouds, strict=True))


def _default_run(folder: Path, flow: str, seed: int) -> tuple[DeepParticle, Any]:
    """Return the network and the metrics. A flow that is not built in comes as own particles."""
    out = folder / f"{flow}-{seed}"
    if flow in FLOWS:
        settings = Settings(flow, seed=seed)
        metrics = train(out, settings, cache=folder / "simulations", progress=False)
    else:
        settings = Settings(period=PERIOD, seed=seed)
        metrics = train(out, settings, particles=_training_clouds(flow, settings), progress=False)
    return load_run(out), metrics


def eigenvalues(_: Path) -> Rows:
    """Plain and stratified simulations, beside the Fourier solution."""
    for name, flow in FLOWS.items():
        for kappa in (0.25, 0.125, 0.0625):
            row = [name, kappa, f"{invariant_density(flow, kappa).eigenvalue:.5f}"]
            for stratified in (False, True):
                run = simulate(flow, kappa, seed=0, stratified=stratified)
                row.append(f"{run.eigenvalue:.4f} ± {run.error:.4f}")
            yield row


def quality(folder: Path) -> Rows:
    """Default runs with three seeds, beside the exact measure of the nearest other trained κ."""
    for flow in _ALL_FLOWS:
        models = [_default_run(folder, flow, seed)[0] for seed in _SEEDS]
        for kappa in _JUDGED_KAPPAS:
            judge = _judge(flow, kappa)
            # The trained values are a factor of 2^(1/4) apart.
            nearest_kappa = max(kappa * 2**-0.25, min(Settings.kappas))
            nearest = _judge(flow, nearest_kappa).sample
            nearest_w2 = [judge.w2_over_floor(nearest, seed) for seed in _SEEDS]
            yield [
                flow,
                f"2^{np.log2(kappa):g}",
                _w2_cell(models, flow, kappa),
                f"{np.mean(nearest_w2):.2f}",
                _tail_cell(models, flow, kappa),
                f"{judge.tail_error(nearest):.2f}",
                f"{judge.tail_error(judge.sample):.2f}",
            ]


def head_starts(folder: Path) -> Rows:
    """The period in which a simulation settles, from each initial cloud and for each seed."""
    never = f"over {HEAD_START_PERIODS}"
    for flow in FLOWS:
        metrics_by_seed = [_default_run(folder, flow, seed)[1] for seed in _SEEDS]
        for index, kappa in enumerate(FLOW_PREDICTIONS):
            by_seed = [metrics["head_starts"][index]["settled"] for metrics in metrics_by_seed]
            row = [flow, f"2^{np.log2(kappa):g}"]
            for name in INITIAL_CLOUDS:
                row.append(", ".join(str(periods[name] or never) for periods in by_seed))
            yield row


def _draw_mixture(rng: np.random.Generator, value: float, n: int) -> Any:
    """Three modes, which turn about the origin, move outwards and spread as the value grows."""
    angle = rng.choice([0, 2.1, 4.2], n, p=[0.5, 0.3, 0.2]) + 0.3 * value
    centres = (2 + 0.5 * value) * np.column_stack([np.cos(angle), np.sin(angle)])
    return centres + (0.2 + 0.1 * value) * rng.normal(size=(n, 2))


def mixture(folder: Path) -> Rows:
    """Own particles in flat space, judged at a trained value and between two of them."""
    labels = {1: "1, trained", 1.5: "1.5, between"}
    errors: dict[float, list[dict[str, Any]]] = {value: [] for value in labels}
    for seed in _SEEDS:
        rng = np.random.default_rng(seed)
        out = folder / f"mixture-{seed}"
        clouds = {value: _draw_mixture(rng, value, 50_000) for value in (0.0, 1.0, 2.0, 3.0)}
        settings = Settings(period=None, predict=(1.5,), seed=seed)
        train(out, settings, particles=clouds, progress=False)
        model = load_run(out)

        fresh_measures = {}
        for value in (0, 1, 1.5, 2):
            seen, unseen = _draw_mixture(rng, value, 100_000).reshape(2, 1, -1, 2)
            fresh_measures[value] = Measure(seen, unseen)
        for value in labels:
            errors[value].append(w2_errors(model, fresh_measures, value, np.ones(2), draws=1))
    for value, label in labels.items():
        network = np.mean([error["network"] / error["floor"] for error in errors[value]])
        nearest = np.mean([error["baseline"] / error["floor"] for error in errors[value]])
        yield [label, f"{network:.2f}", f"{nearest:.2f}"]


def _squared_length_on_torus(difference: torch.Tensor) -> torch.Tensor:
    shortest = difference - PERIOD * (difference.detach() / PERIOD).round()
    return shortest.square().sum(-1)


def _pot_loss(xs: torch.Tensor, ys: torch.Tensor) -> Any:
    """Sum W2² on the torus over a batch, with POT's plans."""
    total: Any = 0
    for x, y in zip(xs, ys, strict=True):
        costs = _squared_length_on_torus(x.detach()[:, None] - y).double().numpy()
        partners = PotMatcher(False)(costs)
        total = total + _squared_length_on_torus(x - y[partners]).sum() / len(x)
    return total


def _geomloss_loss(xs: torch.Tensor, ys: torch.Tensor) -> torch.Tensor:
    """Sum GeomLoss's estimate of W2² on the torus over a batch. Its costs are half the squares."""

    def cost(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return _squared_length_on_torus(x[:, :, None] - y[:, None]) / 2

    sinkhorn = SamplesLoss("sinkhorn", blur=0.05, cost=cost, backend="tensorized")
    return 2 * sinkhorn(xs, ys).sum()


def _guess_batch_size(loss: Any, seconds_per_solve: float) -> int:
    """Guess the largest batch that gives `loss` this mean time, if time grows as the square."""
    trial_size = 500
    x, y = PERIOD * torch.rand(2, 8, trial_size, 2)
    trial_seconds, _ = timed(lambda: loss(x.requires_grad_(), y).backward())
    # Most batches are smaller than the largest, which may so take twice the mean time.
    return round(trial_size * (2 * seconds_per_solve / trial_seconds) ** 0.5)


def _loss_row(name: str, settings: Settings, model: DeepParticle, seconds: float) -> list[Any]:
    w2_cells = []
    for kappa in (2**-3, 2**-5):
        ratio = _judge("cellular", kappa).w2_over_floor(partial(model.sample, kappa))
        w2_cells.append(f"{ratio:.2f}")
    return [name, settings.batch_size, settings.steps, f"{seconds:.0f}", *w2_cells]


def losses(folder: Path) -> Rows:
    """Each rival's steps, or its batch size, grow from a guess until it takes our time or more."""
    default = settings_for_flow(Settings())
    measures = simulate_measures(default, folder / "simulations", progress=False)
    _fit(replace(default, steps=40, batch_size=2000), measures)  # This loads the kernels.
    model, our_seconds = _fit(default, measures)
    yield _loss_row("Ours", default, model, our_seconds)

    def rival_row(name: str, settings: Settings, growing: str, loss: Any = None) -> list[Any]:
        """Raise the setting named `growing` until training takes at least our time."""
        while True:
            model, seconds = _fit(settings, measures, loss)
            if seconds >= our_seconds:
                return _loss_row(name, settings, model, seconds)
            larger: Any = round(1.1 * our_seconds / seconds * getattr(settings, growing))
            settings = replace(settings, **{growing: larger})

    yield rival_row("Ours", replace(default, batch_size=2000, steps=2500), "steps")
    # Each batch is solved twice, and the guess gives the solves 60% of the time.
    solve_count = 2 * default.steps / default.hold
    seconds_per_solve = 0.6 * our_seconds / solve_count
    for name, loss in (("POT", _pot_loss), ("GeomLoss", _geomloss_loss)):
        batch_size = _guess_batch_size(loss, seconds_per_solve)
        yield rival_row(name, replace(default, batch_size=batch_size), "batch_size", loss)


_TAIL_COLUMNS = ["Tails: network", "Nearest", "Floor"]
#: Each part has a function that yields its rows, and its table's header.
PARTS: dict[str, tuple[Callable[[Path], Rows], list[str]]] = {
    "eigenvalues": (eigenvalues, ["Flow", "κ", "Fourier", "Plain", "Stratified"]),
    "quality": (quality, ["Flow", "κ", "W2: network", "Nearest", *_TAIL_COLUMNS]),
    "head-starts": (head_starts, ["Flow", "κ", *INITIAL_CLOUDS]),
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
    make_rows, header = PARTS[arguments.part]
    table(header, make_rows(arguments.out))


if __name__ == "__main__":
    main()
