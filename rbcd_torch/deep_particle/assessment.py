"""This module compares a trained network's error with the error of sampling alone."""

from functools import partial
from typing import Any

import numpy as np

from .. import solve_sample
from .jobs import run_jobs
from .measures import Measure, pooled
from .methods import METHODS
from .model import DeepParticle
from .settings import Settings
from .simulation import simulate

#: W2 is taken on this many points. On 4000, sampling noise would hide the change between two κ.
_POINTS = 50_000
#: Beyond three dimensions solves take longer, and more points lower the sampling noise little.
_POINTS_IN_MANY_DIMENSIONS = 10_000
#: A head start is followed for this many periods, as the mean of this many runs.
_PERIODS, _RUNS = 12, 3
#: A simulation has settled once its growth stays within this fraction of the eigenvalue.
SETTLED = 0.005
STARTS = ("uniform", "nearest", "network")


def _nearest(model: DeepParticle, kappa: float) -> float | None:
    others = [other for other in model.kappas if other != kappa]
    return min(others, key=lambda other: abs(other - kappa), default=None)


def distances(
    model: DeepParticle,
    measures: dict[float, Measure],
    kappa: float,
    period: float | None,
    draws: int,
) -> dict[str, Any]:
    """Measure W2 from three clouds to the particles at κ that training did not see.

    `network` is the distance of the network's samples, `floor` that of independent particles at κ,
    and `baseline` that of the particles at the nearest other trained κ. Each is the root of the
    mean W2² over the draws. A simulation's snapshots are correlated, so a draw takes at most a
    quarter of their particles.
    """
    unseen, rng, sources = measures[kappa].unseen, np.random.default_rng(0), {"floor": kappa}
    if (nearest := _nearest(model, kappa)) is not None:
        sources["baseline"] = nearest
    clouds = {name: pooled(measures[value].seen) for name, value in sources.items()}
    most = _POINTS if unseen.shape[2] <= 3 else _POINTS_IN_MANY_DIMENSIONS
    size = min(most, len(pooled(unseen)) // min(len(unseen), 4), *map(len, clouds.values()))
    pairs = []
    for draw in range(draws):
        target = rng.choice(pooled(unseen), size, replace=False)
        drawn = [rng.choice(cloud, size, replace=False) for cloud in clouds.values()]
        pairs += [(cloud, target) for cloud in (model.sample(kappa, size, draw), *drawn)]
    squares = [solve_sample(x, y, period=period, threads=1).value for x, y in pairs]
    found = np.sqrt(np.reshape(squares, (draws, -1)).mean(0)).tolist()
    row = {"kappa": kappa, "trained": kappa in model.kappas, "points": size, "baseline": None}
    return row | dict(zip(("network", *sources), found, strict=True))


def head_start(
    model: DeepParticle, settings: Settings, measures: dict[float, Measure], kappa: float
) -> dict[str, Any]:
    """Simulate at κ from uniform particles, from the nearest κ's and from the network's.

    For each start, the result has the eigenvalue's running estimate, each period's growth, and as
    `settled` the first period from which the growth stays within 0.5% of a long run's eigenvalue.
    """
    n, reference, nearest = settings.n_particles, measures[kappa].eigenvalue, _nearest(model, kappa)
    assert reference is not None
    particles = measures[kappa if nearest is None else nearest].seen
    jobs = [
        (init, settings.seed + 1 + run)
        for run in range(_RUNS)
        for init in (None, particles[-1 - run % len(particles)], model.sample(kappa, n, run))
    ]

    def growth_from(init: Any, seed: int) -> Any:
        options: dict[str, Any] = {"lam": settings.lam, "n_particles": n, "periods": _PERIODS}
        options["stratified"] = METHODS[settings.method].stratified
        return simulate(settings.flow, kappa, init=init, seed=seed, **options).growth

    found: dict[str, Any] = {"kappa": kappa, "reference": reference, "growth": {}, "settled": {}}
    means = np.reshape([growth_from(*job) for job in jobs], (_RUNS, len(STARTS), _PERIODS)).mean(0)
    for name, growth in zip(STARTS, means, strict=True):
        last_off = np.flatnonzero(np.append(True, np.abs(growth / reference - 1) > SETTLED))[-1]
        found[name] = (np.cumsum(growth) / np.arange(1, _PERIODS + 1)).tolist()
        found["growth"][name] = growth.tolist()
        found["settled"][name] = int(last_off) + 1 if last_off < _PERIODS else None
    return found


def assess(
    model: DeepParticle, settings: Settings, measures: dict[float, Measure], progress: bool
) -> dict[str, Any]:
    """Measure the distances at each κ, and the head start at each predicted one that has a flow."""
    starts = [k for k in measures if k in settings.predict and measures[k].eigenvalue is not None]
    jobs = [
        partial(distances, model, measures, k, settings.period, 1 if k in model.kappas else 3)
        for k in measures
    ]
    jobs += [partial(head_start, model, settings, measures, kappa) for kappa in starts]
    rows = run_jobs(jobs, "Assessing", progress)
    return {"distances": rows[: len(measures)], "head_starts": rows[len(measures) :]}


def summary(metrics: dict[str, Any]) -> str:
    """Lay the metrics out as tables. Those of format 1 have no `points` and no `settled`."""
    lines = [f"{'kappa':>10} {'':9} {'W2':>8} {'floor':>8} {'W2/floor':>9} {'baseline/floor':>15}"]
    for row in metrics["distances"]:
        ratios = [
            f"{row[name] / row['floor']:.2f}" if row[name] is not None and row["floor"] else "-"
            for name in ("network", "baseline")
        ]
        kind = "trained" if row["trained"] else "predicted"
        lines.append(
            f"{row['kappa']:10.4g} {kind:9} {row['network']:8.3g} {row['floor']:8.3g} "
            f"{ratios[0]:>9} {ratios[1]:>15}"
        )
    if points := metrics["distances"][0].get("points"):
        lines.append(
            f"W2 is to {points:,} unseen particles. The floor is that of other particles, and the "
            "baseline that of the nearest trained kappa's."
        )
    if starts := [start for start in metrics["head_starts"] if "settled" in start]:
        lines.append(
            "The period from which the growth stays within 0.5% of the eigenvalue, by start:"
        )
        lines.append(f"{'kappa':>10}" + "".join(f"{name:>10}" for name in STARTS))
    for start in starts:
        cells = (start["settled"][name] or f"over {_PERIODS}" for name in STARTS)
        lines.append(f"{start['kappa']:10.4g}" + "".join(f"{cell:>10}" for cell in cells))
    return "\n".join(lines)
