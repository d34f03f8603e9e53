"""Search for slow spots: odd clouds against POT, and cliffs in n and in d."""

import argparse
import itertools
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from rbcd_torch import solve_sample
from tests.certificate import verify_large

from . import peers, workloads
from .common import Rows, figure, table


def _best(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        found = work()
        times.append(time.perf_counter() - start)
    return min(times), found


def odd_clouds(seeds: range) -> Rows:
    """POT's value can be too high among outliers, so the certificate is the judge."""
    ratios = {}
    for seed in seeds:
        name, problem = workloads.odd_problem(seed)
        for repeats in (1, 3):  # A close call is repeated, since a kernel may have been compiled.
            ours, found = _best(partial(solve_sample, **problem), repeats)
            theirs, _ = _best(partial(peers.pot, **problem), repeats)
            if theirs > ours:
                break
        verify_large(found, **problem, work=1 << 22)
        ratios[f"Seed {seed}: {name}"] = theirs / ours
    for name in sorted(ratios, key=ratios.__getitem__)[:10]:
        yield [name, figure(ratios[name])]
    slower = sum(ratio < 1 for ratio in ratios.values())
    much_slower = sum(ratio < 1 / 1.5 for ratio in ratios.values())
    median = float(np.median(list(ratios.values())))
    label = f"The median of {len(seeds)}; {slower} are slower, {much_slower} by over 1.5 times"
    yield [label, figure(median)]


def _seconds(weights: str, p: float, n: int, d: int, repeats: int) -> float:
    rng = np.random.default_rng(0)
    x, y = (
        workloads.cells(rng, n, n, d) if d > 20 else (rng.random((n, d)), rng.normal(size=(n, d)))
    )
    a, b = workloads.weights(rng, n, weights), workloads.weights(rng, n, weights)
    seconds, found = _best(lambda: solve_sample(x, y, a, b, p), repeats)
    verify_large(found, x, y, a, b, p, work=1 << 20)
    return seconds


def _largest_step(seconds: Callable[..., float], points: Sequence[tuple[int, int]]) -> list[str]:
    """The three steps that look largest are timed again, more carefully."""
    times = {point: seconds(*point, 1) for point in points}
    steps = sorted(itertools.pairwise(points), key=lambda step: times[step[0]] / times[step[1]])
    again = [
        (seconds(*after, 4) / seconds(*before, 4), before, after) for before, after in steps[:3]
    ]
    ratio, before, after = max(again)
    return [f"{before} to {after}", figure(ratio)]


def cliffs() -> Rows:
    for weights, p in (("uniform", 2), ("uniform", 1), ("mild", 2)):
        seconds = partial(_seconds, weights, p)
        for d, largest in ((2, 12_000), (6, 6000), (50, 4000)):
            sizes = np.unique((20 * 1.05 ** np.arange(140)).astype(int))
            points = [(int(n), d) for n in sizes if n <= largest]
            yield [f"{weights}, p = {p}", *_largest_step(seconds, points)]
        for n in (1000, 10_000 if weights == "uniform" else 4000):
            yield [f"{weights}, p = {p}", *_largest_step(seconds, [(n, d) for d in range(2, 14)])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweep", choices=["odd", "cliffs"])
    parser.add_argument("--problems", type=int, default=1200, help="of odd clouds")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    if arguments.sweep == "odd":
        seeds = range(arguments.seed, arguments.seed + arguments.problems)
        table(["Problem", "Times as fast as POT"], odd_clouds(seeds))
    else:
        table(["Weights, p", "Largest step in (n, d)", "Ratio of the times"], cliffs())


if __name__ == "__main__":
    main()
