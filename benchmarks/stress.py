"""Solve random and degenerate problems, cold and warm, and verify every certificate.

Each seed makes a problem and then changes it three times, passing on the solution as `init=`.
Every fifth moves only a part of the mass, and every fifth has prices or KL penalties.
Some lie on a grid or a line, and some take another metric, a function, or sparse costs.
Every seventh also checks a loss between softmax outputs with faint tails, and its gradients.
It runs twice, side by side: with the kernels as we ship them, and with bounds checks, under which
a negative index is an error too.
"""

import argparse
import faulthandler
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse

from tests.certificate import cost_matrix, verify, verify_partial, verify_penalised

CHAIN = 4
METRICS = (*["euclidean"] * 8, "cityblock", "chebyshev", "cosine", "angular", "haversine")
Generator = np.random.Generator


def cloud(rng: Generator, n: int, d: int) -> Any:
    points = rng.normal(size=(n, d))
    match rng.integers(11):
        case 0:  # a lattice
            return rng.integers(rng.integers(2, 12), size=(n, d)).astype(float)
        case 1:  # duplicates
            return points[rng.integers(rng.integers(1, n + 1), size=n)]
        case 2:  # collapsed, or nearly
            return points[0] + rng.choice([0, 1e-12, 1e-6]) * points
        case 3:  # clusters
            return points[rng.integers(min(n, 5), size=n)] + 10.0 ** -rng.integers(1, 9) * points
        case 4:  # on a line, or nearly
            return points[:, :1] * points[0] + rng.choice([0, 1e-4]) * points
        case 5:  # an outlier
            points[0] *= 10.0 ** rng.integers(3, 25)
        case 6:  # a few far points, which the other cloud may share
            points[:3] += 1e10
        case 7:  # in a slanted plane, which the other cloud may share
            return points[:, :1] * np.cos(np.arange(d)) + points[:, -1:] * np.sin(np.arange(d))
    return points


def weights(rng: Generator, n: int) -> Any:
    match rng.integers(8):
        case 0:
            chosen: Any = rng.random(n)
        case 1:
            chosen = rng.integers(3, size=n).astype(float)
        case 2:
            chosen = 10.0 ** -rng.integers(31, size=n)
        case 3:  # The first points, which may be far away, weigh about the solver's unit or less.
            chosen = np.ones(n)
            chosen[:3] = n * 10.0 ** -rng.uniform(16, rng.choice([20, 40]), min(n, 3))
        case _:
            return None
    chosen[rng.integers(n)] = 1
    return chosen / chosen.sum()


def _needed(n: int, m: int, a: Any, b: Any) -> Any:
    """Mark the pairs of the monotone plan."""
    rows, cols = (np.cumsum(np.full(k, 1 / k) if w is None else w) for w, k in ((a, n), (b, m)))
    starts = np.append(0, rows[:-1])[:, None], np.append(0, cols[:-1])
    return (starts[0] <= cols + 1e-9) & (starts[1] <= rows[:, None] + 1e-9)


def matrix(rng: Generator, n: int, m: int, a: Any, b: Any) -> Any:
    C = rng.random((n, m))
    match rng.integers(7):
        case 0:
            return rng.integers(rng.integers(1, 5), size=(n, m)).astype(float)
        case 1:
            return rng.normal(size=(n, m))
        case 2:
            return np.outer(np.arange(n), np.arange(m)).astype(float)
        case 3:  # masked lines, or a gate, which a plan may be unable to avoid
            gated = rng.random((n, m)) < rng.choice([0, 0.9])
            gated |= (rng.random((n, 1)) < 0.1) | (rng.random(m) < 0.1)
            C[gated] = rng.choice([1e9, 1e18, 3e38])
        case 4:  # forbidden pairs, around a monotone plan that stays allowed
            C[~_needed(n, m, a, b) & (rng.random((n, m)) < rng.random())] = rng.choice(
                [1e30, np.inf]
            )
    return C


def _changed(rng: Generator, points: Any, scale: float) -> Any:
    match rng.integers(5):
        case 0:
            return points
        case 1:
            return rng.permutation(points)
        case 2:
            return scale * cloud(rng, *points.shape)
    return points + scale * 10.0 ** -rng.integers(1, 6) * rng.normal(size=points.shape)


def _reweighed(rng: Generator, old: Any) -> Any:
    if old is None or rng.random() < 0.5:
        return old
    new = old * np.exp(10.0 ** -rng.integers(4) * rng.normal(size=len(old)))
    return new / new.sum()


def sizes(rng: Generator, large: bool) -> tuple[int, int]:
    """Large ones lie around the sizes at which the index, products, auctions and blocks begin."""
    if large:
        n, m = rng.choice([128, 256, 540, 720, 1024, 1536, 2048]) + rng.integers(-2, 4, 2)
    else:
        n, m = rng.integers(rng.choice([4, 30, 120, 700], p=[0.15, 0.5, 0.28, 0.07]), size=2) + 1
    return int(n), int(n if rng.random() < 0.6 else m)


def chain(seed: int, large: bool = False) -> Iterator[tuple[dict[str, Any], Any]]:
    """Related problems: the arguments of `solve` or `solve_sample`, and the cost matrix."""
    rng = np.random.default_rng(seed)
    n, m = sizes(rng, large)
    if seed % 13 in (5, 7):
        yield from (
            _on_grid(rng, n, METRICS[seed % 3 + 7]) if seed % 13 == 5 else _on_line(rng, n, m)
        )
        return
    a, b = weights(rng, n), weights(rng, m)
    scale = 10.0 ** rng.choice([0, 0, 0, -12, 12])
    if rng.random() < 0.25:
        C, sparse = scale * matrix(rng, n, m, a, b), seed % 7 < 3
        if sparse:
            C[~_needed(n, m, a, b) & (rng.random((n, m)) > rng.choice([0, 2 / m, 0.5]))] = np.inf
        for _ in range(CHAIN):
            stored = np.nonzero(np.inf > C)
            given = scipy.sparse.coo_array((C[stored], stored), (n, m)) if sparse else C
            yield {"C": given, "a": a, "b": b}, C
            C = C + scale * 10.0 ** -rng.integers(5) * rng.random(C.shape)
        return
    d, p = rng.choice([1, 2, 2, 2, 3, 5, 8, 40]), rng.choice([1, 1, 1.5, 1.7, 2, 2, 2, 2, 3])
    d = 300 if large and n < 600 and rng.random() < 0.2 else d
    if seed % 26 == 10 and 64 <= n <= 256:  # An assignment of images.
        m, d, a, b = n, 1030, None, None
    options: dict[str, Any] = {"table_memory": rng.choice([0, 1e-4])} if rng.random() < 0.3 else {}
    x, y = scale * cloud(rng, n, d), scale * cloud(rng, m, d)
    if n == m and rng.random() < 0.1:
        y = rng.permutation(x)
    period = scale * rng.uniform(1, 6, d) if rng.random() < 0.15 else None
    if period is not None and rng.random() < 0.3:
        period[rng.integers(d)] = np.inf
    metric = METRICS[seed // 2 % len(METRICS)]
    if metric in ("cosine", "angular", "haversine"):
        yield from _on_sphere(
            rng, x / scale, y / scale, {"a": a, "b": b, "p": p, "metric": metric, **options}
        )
        return
    options |= {"metric": metric}
    for _ in range(CHAIN):
        if period is not None:  # The check's own wrapping would round otherwise.
            x, y = (np.fmod(points, period) for points in (x, y))
            finite = np.nan_to_num(period, posinf=0)
            x, y = (points - finite * np.rint(points / period) for points in (x, y))
        yield (
            {"x": x, "y": y, "a": a, "b": b, "p": p, "period": period, **options},
            cost_matrix(x, y, p, period, metric),
        )
        x, y = _changed(rng, x, scale), _changed(rng, y, scale) if rng.random() < 0.3 else y
        a, b = _reweighed(rng, a), _reweighed(rng, b)


def _image(rng: Generator, points: Any) -> Any:
    """Weigh a grid's points: by a bump whose tails underflow, a few dots, or as any cloud's."""
    match rng.integers(4):
        case 0:
            squares = np.square(points - points[rng.integers(len(points))]).sum(1)
            image = np.exp(-squares / (squares.max() or 1) * 10 ** rng.uniform(0, 2.5))
        case 1:
            image = np.bincount(rng.integers(len(points), size=6), minlength=len(points))
        case _:
            return weights(rng, len(points))
    return image / image.sum()


def _on_grid(rng: Generator, n: int, metric: str) -> Iterator[tuple[dict[str, Any], Any]]:
    """Both sides share about n points, and may share most of their mass."""
    d = rng.choice([1, 2, 2, 3])
    shape = np.maximum(np.rint(n ** (1 / d) * rng.uniform(0.8, 1.2, d)), 1).astype(np.int64)
    x = np.indices(tuple(shape)).reshape(d, -1).T * rng.choice([1, 0.1, rng.uniform(0.5, 2)], d)
    p = rng.choice([1, 1, 2, 1.5])
    a = _image(rng, x)
    b = _reweighed(rng, a) if rng.random() < 0.3 else _image(rng, x)
    C = cost_matrix(x, x, p, None, metric)
    for _ in range(CHAIN):
        yield {"x": x, "y": x, "a": a, "b": b, "p": p, "metric": metric}, C
        a = _reweighed(rng, a)


def _on_line(rng: Generator, n: int, m: int) -> Iterator[tuple[dict[str, Any], Any]]:
    for p in (1, 1.5, 2, 3):
        x, y = cloud(rng, n, 1), cloud(rng, m, 1)
        period = rng.uniform(1, 8) if rng.random() < 0.4 else None
        if period:
            x, y = (np.fmod(points, period) for points in (x, y))
            x, y = (points - period * np.rint(points / period) for points in (x, y))
        sides = {"x": x, "y": y, "a": weights(rng, n), "b": weights(rng, m)}
        yield sides | {"p": p, "period": period}, cost_matrix(x, y, p, period)


def _on_sphere(
    rng: Generator, x: Any, y: Any, arguments: dict[str, Any]
) -> Iterator[tuple[dict[str, Any], Any]]:
    """The costs are those between the solver's own unit vectors, since near ones share rounding."""
    from rbcd_torch.solver.ground.named import read_named

    name, p = arguments["metric"], arguments["p"]
    metric = read_named(name, p, None)
    for _ in range(CHAIN):
        given = [np.where(z.any(1, keepdims=True), z, 1.0) for z in (x, y)]
        if name == "haversine":
            given = [np.column_stack([np.pi / 2 * np.sin(z[:, 0]), z[:, -1]]) for z in (x, y)]
        first, second = (metric.embed_array("x", z, None) for z in given)
        near, far = cost_matrix(first, second, 1), cost_matrix(first, -second, 1)
        distances = near**2 if name == "cosine" else 2 * np.arctan2(near, far)
        yield arguments | {"x": given[0], "y": given[1]}, distances**p
        x = _changed(rng, x, 1.0)


def _check_function(C: Any, arguments: dict[str, Any], mass: float | None, value: float) -> None:
    """A function that looks the costs up must give the same value, with a matrix or without."""
    import torch

    from rbcd_torch import WassersteinLoss

    def look_up(x: Any, y: Any) -> Any:
        return torch.from_numpy(C)[x.long(), y.long().mT]

    loss = WassersteinLoss(
        1, metric=look_up, mass=mass, table_memory=arguments.get("table_memory", 0.1)
    )
    x, y = (np.arange(float(count)) for count in C.shape)
    found = loss(x, y, arguments["a"], arguments["b"]).item()
    if not abs(found - value) <= 1e-9 * value:
        raise AssertionError(f"a function gives {found!r}, and the points give {value!r}")


def penalties(seed: int, C: Any, a: Any) -> dict[str, Any]:
    """Draw `unmatched` or `unbalanced`, near the size of the costs or far from it, and new `a`."""
    rng, sizes = np.random.default_rng(seed), np.abs(C[np.isfinite(C) & (C != 0)])
    typical = float(np.median(sizes)) if len(sizes) else 1.0
    scale = typical * 10.0 ** rng.choice([rng.uniform(-3, 2)] * 4 + [-12, 6, 12, 30])
    sides: list[Any] = [scale, scale * rng.choice([1, 1, 0.1, 30])]
    total = rng.choice([1, 1, 0.6, 1e-3, 40])
    a = (
        None
        if a is None and total == 1
        else total * (np.full(len(C), 1 / len(C)) if a is None else a)
    )
    if seed % 4 < 2:  # Negative costs let the mass grow as exp(-cost / ρ).
        sides = [max(side, -C.min() / 20) for side in sides]
    elif rng.random() < 0.5:
        sides = [side * rng.integers(4, size=k) for side, k in zip(sides, C.shape, strict=True)]
    if rng.random() < 0.2 and np.isfinite(C).all():
        sides[int(total > 1)] = np.inf
    return {"a": a, "unbalanced" if seed % 4 < 2 else "unmatched": tuple(sides)}


def _index_any_size(beyond: Callable[..., Any], *given: Any) -> Any:
    limits = beyond(*given)
    return limits._replace(weighted=0, assignment=0) if limits.weighted < math.inf else limits


def check(seed: int, large: bool) -> None:
    from rbcd_torch.solver import route

    # Else no problem here would be large enough for tiles, and none with dummies for blocks.
    sizes: dict[str, Any] = {
        "TILED_SIZE": 200 if seed % 3 else 4000,
        "FIRST_BLOCK": 64 if seed % 5 > 2 else 512,
    }
    if seed % 7 < 2:  # Nor would any shortest path be long enough to share its search.
        sizes["longest_search"] = lambda n, m: 20 if n == m else m
    if seed % 4 == 0:  # And few would be large enough for the indexed kernel.
        sizes["indexed_beyond"] = partial(_index_any_size, route.indexed_beyond)
    with patch.dict(vars(route), sizes):
        _check_chain(seed, large)
    if seed % 7 == 6:
        from .faint_tails import check_faint_tails

        check_faint_tails(seed)


def _check_chain(seed: int, large: bool) -> None:
    from rbcd_torch import solve, solve_sample

    init: Any = "auto"
    mass = [0.8, 0.999, 0.37, 1e-7][seed // 5 % 4] if seed % 5 == 4 else None
    limit = 10**9 if seed % 2 else None  # A limit keeps a small problem out of its kernel.
    for arguments, C in chain(seed, large):
        solver: Any = solve if "C" in arguments else solve_sample
        if seed % 5 == 3:
            arguments = arguments | (penalty := penalties(seed // 5, C, arguments["a"]))
            init = solver(**arguments, init=init, max_iter=limit)
            verify_penalised(init, C, b=arguments["b"], **penalty)
            continue
        init = solver(**arguments, mass=mass, init=init, max_iter=limit)
        a, b, w1 = arguments["a"], arguments["b"], arguments.get("p") == 1
        if mass:
            verify_partial(init, C, a, b, mass, w1=w1)
        else:
            verify(init, C, a, b, w1=w1)
        if seed % 11 == 0 and "x" in arguments:
            _check_function(C, arguments, mass, init.value)


def _end_if_hung(seed: int, finished: threading.Event, limit: float) -> None:
    """End the process once a seed has taken `limit` seconds of processor time.

    Unlike the clock, that does not grow when the machine is busy.
    """
    began = time.process_time()
    while not finished.wait(1):
        if time.process_time() - began > limit:
            print(f"seed {seed}: no end after {limit:g} s of processor time", flush=True)
            faulthandler.dump_traceback()
            os._exit(1)


def run_seeds(seeds: range, large: bool, hang_seconds: float) -> int:
    """Check these seeds, and count those that fail."""
    failures = 0
    for seed in seeds:
        finished = threading.Event()
        if hang_seconds:
            watch = seed, finished, hang_seconds
            threading.Thread(target=_end_if_hung, args=watch, daemon=True).start()
        try:
            check(seed, large)
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
        finally:
            finished.set()
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--large", action="store_true", help="sizes at which the routes begin")
    parser.add_argument("--flush", action="store_true", help="flush subnormal numbers to zero")
    parser.add_argument("--kernels", choices=["shipped", "checked", "both"], default="both")
    parser.add_argument(
        "--hang-seconds",
        type=float,
        default=300,
        help="the processor time after which a seed counts as a hang, or 0 for never",
    )
    arguments = parser.parse_args()
    if arguments.kernels == "both":
        command = [sys.executable, "-m", "benchmarks.stress", *sys.argv[1:], "--kernels"]
        runs = [subprocess.Popen([*command, kernels]) for kernels in ("shipped", "checked")]
        raise SystemExit(max(abs(run.wait()) for run in runs))
    # Numba reads this when it is imported, which no line above has done.
    os.environ["NUMBA_BOUNDSCHECK"] = "1" if arguments.kernels == "checked" else "0"
    if arguments.hang_seconds:  # Compiling must not count towards a hang.
        compiling = [sys.executable, "-m", "rbcd_torch.compile"]
        subprocess.run(compiling, check=True, stdout=subprocess.DEVNULL)
    if arguments.flush:
        import torch

        torch.set_flush_denormal(True)
    seeds = range(arguments.seed, arguments.seed + math.ceil(arguments.problems / CHAIN))
    failures = run_seeds(seeds, arguments.large, arguments.hang_seconds)
    print(f"{arguments.kernels} kernels: {len(seeds) * CHAIN:,} problems, {failures} failures")
    raise SystemExit(failures > 0)


if __name__ == "__main__":
    main()
