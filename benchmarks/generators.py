"""Generators under the plain and the debiased loss: their quality, and the time of a step."""

import argparse
import logging
import runpy
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from geomloss import SamplesLoss
from sklearn.datasets import load_breast_cancer, load_digits
from torch import Tensor, nn

from rbcd_torch import W2Loss, w2_distance

from . import workloads
from .common import Rows, figure, require_equal, table

Loss = Callable[[Tensor, Tensor], Tensor]
NOISE_DIMENSION = 16
LOSSES: dict[str, Callable[[], Loss]] = {
    "W2Loss()": W2Loss,
    "W2Loss(debias=True)": lambda: W2Loss(debias=True),
    "GeomLoss's Sinkhorn": lambda: SamplesLoss("sinkhorn", backend="tensorized"),
    "GeomLoss's energy": lambda: SamplesLoss("energy", backend="tensorized"),
}


def load_data() -> dict[str, Tensor]:
    """Two of scikit-learn's tables, and clusters. All but the pixels are standardised."""

    def standardise(points: Any) -> Any:
        return (points - points.mean(0)) / points.std(0)

    clusters = workloads.cells(np.random.default_rng(0), 5000, 1, d=10)[0]
    arrays = {
        "Digits, 64-D": load_digits().data / 16,
        "Breast cancer, 30-D": standardise(load_breast_cancer().data),
        "Clusters, 10-D": standardise(clusters),
    }
    return {name: torch.from_numpy(array).float() for name, array in arrays.items()}


def make_generator(d: int, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    hidden = [nn.Linear(NOISE_DIMENSION, 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU()]
    return nn.Sequential(*hidden, nn.Linear(128, d))


def train(
    generator: nn.Module, loss: Loss, data: Tensor, n: int, steps: int, hold: int = 1
) -> Iterator[float]:
    """Take Adam steps on batches of n points, each kept for `hold`. Give the seconds of each."""
    optimiser = torch.optim.Adam(generator.parameters(), lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        if step % hold == 0:
            batch = data[torch.randint(len(data), (n,))]
            noise = torch.randn(n, NOISE_DIMENSION)
        began = time.perf_counter()
        optimiser.zero_grad()
        loss(generator(noise), batch).backward()
        optimiser.step()
        schedule.step()
        yield time.perf_counter() - began


def frechet_distance(x: Tensor, y: Tensor) -> float:
    """Give W2² between the normal laws that have the clouds' means and covariances, as FID does."""
    x_covariance = x.double().T.cov()
    y_covariance = y.double().T.cov()
    cross = torch.linalg.eigvals(x_covariance @ y_covariance).real.clamp(min=0).sqrt().sum()
    between_means = (x.mean(0) - y.mean(0)).square().sum()
    return float(between_means + x_covariance.trace() + y_covariance.trace() - 2 * cross)


def score(loss: Loss, data: Tensor, seed: int) -> tuple[float, float, float]:
    """Train a generator. Give its share of the variance, its Fréchet distance, and its W2."""
    generator = make_generator(data.shape[1], seed)
    list(train(generator, loss, data, n=128, steps=2000))
    samples = generator(torch.randn(20_000, NOISE_DIMENSION)).detach()
    variance = float(samples.var(0).sum() / data.var(0).sum())
    return variance, frechet_distance(samples, data), float(w2_distance(samples[: len(data)], data))


def quality() -> None:
    def rows() -> Rows:
        for data_name, data in load_data().items():
            for loss_name, make_loss in LOSSES.items():
                scores = np.array([score(make_loss(), data, seed) for seed in range(3)])
                ranges = [f"{column.min():.3f} to {column.max():.3f}" for column in scores.T]
                yield [data_name, loss_name, *ranges]

    table(("Data", "Loss", "Variance over the data's", "Fréchet distance", "W2"), rows())


class FreePoints(nn.Module):
    """Its 128 points are its parameters, whatever the noise."""

    def __init__(self, d: int) -> None:
        super().__init__()
        self.points = nn.Parameter(0.1 * torch.randn(128, d))

    def forward(self, noise: Tensor) -> Tensor:
        return 5 * self.points  # The factor lets the usual step size reach the data.


def kept() -> None:
    """Train where the halves of a batch could move apart, under W2 and W2²."""

    def variance(data: Tensor, is_free: bool, squared: bool) -> str:
        generator = make_generator(data.shape[1], 0)
        generator = FreePoints(data.shape[1]) if is_free else generator
        list(train(generator, W2Loss(squared, debias=True), data, 128, 2000, 1 if is_free else 20))
        samples = generator(torch.randn(20_000, NOISE_DIMENSION)).detach()
        return f"{samples.var(0).sum() / data.var(0).sum():.2f}"

    cases = [(is_free, squared) for is_free in (True, False) for squared in (False, True)]
    rows = (
        [name, *(variance(data, *case) for case in cases)] for name, data in load_data().items()
    )
    table(("Data", "Free points, W2", "W2²", "Kept batches, W2", "W2²"), rows)


def steps() -> None:
    """The two trainings take their steps in turn, so that both meet the same load."""

    def rows() -> Rows:
        for name, data in load_data().items():
            for n, count in ((128, 500), (2000, 40)):
                runs = [
                    train(make_generator(data.shape[1], 0), W2Loss(debias=debias), data, n, count)
                    for debias in (False, True)
                ]
                plain, debiased = np.median(list(zip(*runs, strict=True)), axis=0)
                yield [name, str(n), *map(figure, (1e3 * plain, 1e3 * debiased, debiased / plain))]

    table(("Data", "n", "Plain step (ms)", "Debiased step (ms)", "Ratio"), rows())


def example() -> None:
    """Run the Lightning example's own loop. A second loss solves each of its steps cold."""
    script = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "lightning_trainer.py"))
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    torch.manual_seed(0)
    cloud = script["two_moons"]()
    model = script["Generator"](cloud)
    cold = W2Loss(warm_start=False)

    def solve_cold(_: nn.Module, clouds: tuple[Tensor, Tensor], value: Tensor) -> None:
        require_equal("A warm step", value.item(), cold(*clouds).item(), rtol=1e-6)

    first_clouds = torch.randn(2, 2000, 2)
    for loss in (model.loss, model.loss, cold):  # Load the kernels before the clock runs.
        loss(*first_clouds)
    model.loss.reset()
    cold.reset()
    model.loss.register_forward_hook(solve_cold)
    script["fit"](model, cloud, 2000, enable_progress_bar=False, enable_model_summary=False)
    stats = model.loss.warm_stats()
    cold_seconds = cold.warm_stats().seconds
    figures = stats.warm / stats.problems, stats.seconds, cold_seconds, stats.seconds / cold_seconds
    header = ("Share of warm starts", "The loss (s)", "With warm_start=False (s)", "Ratio")
    table(header, [list(map(figure, figures))])


def main() -> None:
    parts = {part.__name__: part for part in (quality, kept, steps, example)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
