"""`Coupling.transform` on new points, beside POT's `EMDTransport`: its error, time and memory."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import ot
import torch
from scipy.spatial.distance import cdist

from rbcd_torch import Coupling, w2_distance

from . import workloads
from .common import RACE, figure, in_new_process, result, table, timed

SEEDS = range(10, 15)


def _stretch(x: Any) -> Any:
    """Apply a symmetric positive definite matrix, whose axes are not those of the coordinates."""
    d = x.shape[1]
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    return x @ (axes * np.geomspace(0.5, 2, d)) @ axes.T + 1


#: Each is the gradient of a convex function, and so the optimal map from any law to its image.
MAPS: dict[str, Callable[[Any], Any]] = {
    "Smooth: a linear stretch": _stretch,
    "Smooth: tanh on each axis": lambda x: 2 * np.tanh(x),
    "Smooth: a radial swelling": lambda x: x * np.sqrt(np.square(x).mean(1, keepdims=True)),
    "Torn: two halves part": lambda x: x + 2 * np.sign(x) * (np.arange(x.shape[1]) == 0),
    "Torn: a hole opens": lambda x: x + 2 * x / np.linalg.norm(x, axis=1, keepdims=True),
}


def _by_pot(x: Any, y: Any, points: Any, batch_size: int = 128) -> Any:
    fitted = ot.da.EMDTransport(max_iter=10**9).fit(Xs=x, Xt=y)
    return fitted.transform(Xs=points, batch_size=batch_size)


def _error_ratio(true_map: Callable[[Any], Any], d: int, seed: int) -> float:
    """Give our root mean square error over POT's. The two clouds are independent samples."""
    x, unmapped_y, points = np.random.default_rng(seed).normal(size=(3, 1000, d))
    y = true_map(unmapped_y)
    ours = Coupling(x, y).transform(points).numpy() - true_map(points)
    theirs = _by_pot(x, y, points, len(points)) - true_map(points)
    return float(np.linalg.norm(ours) / np.linalg.norm(theirs))


def errors() -> None:
    dimensions = 2, 3, 5, 10
    ratios = np.array(
        [
            [[_error_ratio(true_map, d, seed) for seed in SEEDS] for d in dimensions]
            for true_map in MAPS.values()
        ]
    )
    cells = np.char.mod("%.2f", ratios.mean(2))
    header = "Our error over POT's", *(f"d = {d}" for d in dimensions)
    table(header, ([name, *row] for name, row in zip(MAPS, cells, strict=True)))
    print(f"Mean {ratios.mean():.2f}, and at worst {ratios.max():.2f} in a single run\n")


def photograph() -> None:
    """POT is timed with batches of 8192, since it maps all its sources again for each batch."""
    x, y = workloads.colours(np.random.default_rng(0), 5000)
    pixels, palette = workloads.photographs().reshape(2, -1, 3)
    Coupling(x, y).transform(pixels[:5000])
    seconds, ours = timed(lambda: Coupling(x, y).transform(pixels), 2)
    pot_seconds, theirs = timed(lambda: _by_pot(x, y, pixels, 8192))
    name = f"Fit on 5000 pixels, and move {len(pixels):,}"
    table(RACE, [result(name, seconds, {"EMDTransport": pot_seconds})])
    every_tenth = slice(None, None, 10)
    for who, moved in (("Ours", ours), ("POT", theirs), ("Unmoved", pixels)):
        distance = w2_distance(moved[every_tenth], palette[every_tenth])
        print(f"{who}: W2 to the other photograph's colours is {distance:.4f}")
    print()


def flat_regions() -> None:
    """Recolour photographs whose darkest or brightest third is one flat colour."""
    first, second = workloads.photographs().reshape(2, -1, 3)[:, ::10]
    rng = np.random.default_rng(0)
    rows = []
    for name, pixels, palette in (("First", first, second), ("Second", second, first)):
        order = pixels.sum(1).argsort()
        for region, chosen in (("black", order), ("white", order[::-1])):
            flat = pixels.copy()
            flat[chosen[: len(flat) // 3]] = pixels.min() if region == "black" else pixels.max()
            x, y = rng.choice(flat, 2000), rng.choice(palette, 2000)
            moved = Coupling(x, y).transform(flat), _by_pot(x, y, flat, 8192)
            rows.append([name, region, *(f"{w2_distance(z, palette):.4f}" for z in moved)])
    table(("Photograph", "Flat region", "Our W2 to the other's colours", "POT's"), rows)


def _move_million() -> float:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 3))
    y = workloads.chair(rng, 20_000, 0.02).astype(float)
    points = torch.from_numpy(rng.normal(size=(10**6, 3)))
    coupling = Coupling(x, y)
    coupling.transform(points[:5000])
    seconds, moved = timed(lambda: coupling.transform(points))
    values = cdist(points[::5000], y, "sqeuclidean") - coupling.v.numpy()
    expected = np.average(y[values.argsort(1)[:, :8]], 1, 1 / np.arange(1, 9))
    np.testing.assert_allclose(moved[::5000], expected, atol=1e-9)
    return seconds


def million() -> None:
    seconds, memory = in_new_process(_move_million)
    name = "Move 1,000,000 new points in 3-D, with 20,000 targets"
    table(("Work", "Seconds", "Peak GB"), [(name, figure(seconds), f"{memory:.2f}")])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (errors, photograph, flat_regions, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for chosen in parser.parse_args().only:
        parts[chosen]()
