"""Reproduce the optimal costs that Zanetti and Gondzio published for the DOTmark images."""

import csv
import time
from typing import Any

import numpy as np

from rbcd_torch import GridWassersteinLoss

from .common import parser_with_data


def optimal_cost(images: Any, row: dict[str, str]) -> float:
    """Each image is divided by its maximum, and the heavier is scaled down to the lighter."""
    pair = images[int(row["class"]), [int(row["source"]), int(row["target"])]].astype(float)
    total = min(image.sum() / image.max() for image in pair)
    return total * GridWassersteinLoss(2, 1, metric=row["metric"])(*pair).item()


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--resolution", choices=["32", "64", "128"], default="32")
    parser.add_argument("--sample", type=int, help="check only this many, chosen at random")
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("--data is required")
    images = np.load(arguments.data / "dotmark.npz")[f"images{arguments.resolution}"]
    with (arguments.data / "dotmark_published.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["resolution"] == arguments.resolution]
    chosen = np.sort(np.random.default_rng(0).permutation(len(rows))[: arguments.sample])
    agreed, worst, began = 0, 0.0, time.perf_counter()
    for row in (rows[at] for at in chosen):
        value, published = optimal_cost(images, row), float(row["cost"])
        worst = max(worst, abs(value - published))
        if abs(value - published) <= 6e-4 + 1e-7 * published:  # They have three decimals.
            agreed += 1
        else:
            print(f"{row}: we get {value}", flush=True)
    seconds = time.perf_counter() - began
    print(f"{agreed} of {len(chosen)} agree, in {seconds:.0f} s. Largest difference: {worst:.1e}.")
    raise SystemExit(agreed < len(chosen))


if __name__ == "__main__":
    main()
