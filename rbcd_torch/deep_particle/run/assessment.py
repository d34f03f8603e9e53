"""This module measures a trained network: its W2 error, and the head start that it gives.

The results are plain dictionaries, which `metrics.json` stores under the same keys.
"""

from functools import partial
from typing import Any

import numpy as np

from ... import solve_sample
from ..._common.arrays import Floats
from ..networks.codes import nearest_other_value
from ..networks.methods import METHODS
from ..networks.model import DeepParticle
from ..networks.units import axis_factors
from ..simulations.simulation import simulate
from ..values import Value
from .jobs import run_jobs
from .measures import Measure, pool_clouds
from .scores import moment_errors, moments_off
from .settings import Settings

#: W2 is taken on this many points. On 4000, sampling noise would hide the change between two κ.
_POINTS = 50_000
#: Beyond three dimensions solves take longer, and more points lower the sampling noise little.
_POINTS_IN_MANY_DIMENSIONS = 10_000
#: The network's moments are taken on at most this many points.
_MOMENT_POINTS = 20_000
#: W2² is averaged over this many draws at a predicted κ. At a trained κ there is one draw.
_DRAWS_IF_PREDICTED = 3
#: A head start is followed for this many periods, as the mean of this many simulations.
HEAD_START_PERIODS = 12
_REPEATS = 3
#: A simulation has settled once its growth stays within this fraction of the eigenvalue.
SETTLING_TOLERANCE = 0.005
#: The first cloud is uniform, or the nearest trained κ's particles, or the network's samples.
INITIAL_CLOUDS = ("uniform", "nearest", "network")


def assess(
    model: DeepParticle, settings: Settings, measures: dict[Value, Measure], progress: bool
) -> dict[str, Any]:
    """Measure the distances at each κ, and the head start at each predicted one that has a flow."""
    periods = model._periods
    factors = axis_factors([pool_clouds(measures[kappa].seen) for kappa in model.kappas], periods)
    distance_jobs = []
    head_start_jobs = []
    for kappa, measure in measures.items():
        draws = 1 if kappa in model.kappas else _DRAWS_IF_PREDICTED
        distance_jobs.append(partial(w2_errors, model, measures, kappa, factors, draws))
        if kappa in (settings.predict or ()) and measure.eigenvalue is not None:
            head_start_jobs.append(partial(_head_start, model, settings, measures, kappa))
    results = run_jobs(distance_jobs + head_start_jobs, "Assessing", progress)
    return {"distances": results[: len(measures)], "head_starts": results[len(measures) :]}


def nearest_other_kappa(model: DeepParticle, kappa: Value) -> Value:
    """Return the nearest trained value that is not `kappa` itself, or None if there is none."""
    return nearest_other_value(model._training_method, model.kappas, kappa)


def w2_errors(
    model: DeepParticle,
    measures: dict[Value, Measure],
    kappa: Value,
    factors: Floats,
    draws: int,
) -> dict[str, Any]:
    """Measure W2 from three clouds to the particles at κ that training did not see.

    `network` is the distance of the network's samples, `floor` that of independent particles at κ,
    and `baseline` that of the particles at the nearest other trained κ. Each is the root of the
    mean W2² over the draws, with the axes multiplied by `factors`. The network's worst errors of a
    variance and a correlation come too, and `off` names those that noise does not explain.
    """
    references = {"floor": pool_clouds(measures[kappa].seen)}
    nearest = nearest_other_kappa(model, kappa)
    if nearest is not None:
        references["baseline"] = pool_clouds(measures[nearest].seen)

    snapshot_count, _, dim = measures[kappa].unseen.shape
    unseen = pool_clouds(measures[kappa].unseen)
    size_limit = _POINTS if dim <= 3 else _POINTS_IN_MANY_DIMENSIONS
    # A simulation's snapshots are correlated, so a draw takes a quarter of their particles, or as
    # many as one snapshot has if that is more.
    usable_count = len(unseen) // min(snapshot_count, 4)
    size = min(size_limit, usable_count, *map(len, references.values()))

    rng = np.random.default_rng(0)
    squares = []
    for draw in range(draws):
        target = rng.choice(unseen, size, replace=False)
        clouds = [model._sample(kappa, size, seed=draw)]
        clouds += [rng.choice(cloud, size, replace=False) for cloud in references.values()]
        solve = partial(solve_sample, period=tuple(model._periods * factors), threads=1)
        squares.append([solve(x * factors, target * factors).value for x in clouds])
    distances = np.sqrt(np.mean(squares, axis=0)).tolist()

    value = np.array(kappa).tolist()  # JSON would give a tuple back as a list.
    row = {"kappa": value, "trained": kappa in model.kappas, "points": size, "baseline": None}
    samples = model._sample(kappa, min(_MOMENT_POINTS, 10 * len(unseen)), seed=0)
    errors = moment_errors(samples, unseen, model._periods)
    floor = moment_errors(references["floor"], unseen, model._periods)
    row |= errors | {"off": moments_off(errors, floor)}
    return row | dict(zip(("network", *references), distances, strict=True))


def _head_start(
    model: DeepParticle, settings: Settings, measures: dict[Value, Measure], kappa: float
) -> dict[str, Any]:
    """Simulate at κ from each of the `INITIAL_CLOUDS`, and compare with a long run's eigenvalue.

    For each cloud's name, the result has the eigenvalue's running estimate under that name, each
    period's growth under `growth`, and the period in which the growth settles under `settled`.
    """
    eigenvalue = measures[kappa].eigenvalue
    assert eigenvalue is not None
    nearest = nearest_other_kappa(model, kappa)
    snapshots = measures[kappa if nearest is None else nearest].seen

    def simulate_growth(init: Any, repeat: int) -> Floats:
        simulation = simulate(
            settings.flow,
            kappa,
            lam=settings.lam,
            n_particles=settings.n_particles,
            init=init,
            seed=settings.seed + 1 + repeat,
            periods=HEAD_START_PERIODS,
            stratified=METHODS[settings.method].stratified,
        )
        return simulation.growth

    growths = []
    for repeat in range(_REPEATS):
        snapshot = snapshots[-1 - repeat % len(snapshots)]
        samples = model._sample(kappa, settings.n_particles, seed=repeat)
        growths.append([simulate_growth(init, repeat) for init in (None, snapshot, samples)])

    row: dict[str, Any] = {"kappa": kappa, "reference": eigenvalue, "growth": {}, "settled": {}}
    for name, growth in zip(INITIAL_CLOUDS, np.mean(growths, axis=0), strict=True):
        running_mean = np.cumsum(growth) / np.arange(1, len(growth) + 1)
        row[name] = running_mean.tolist()
        row["growth"][name] = growth.tolist()
        row["settled"][name] = _settling_period(growth, eigenvalue)
    return row


def _settling_period(growth: Floats, eigenvalue: float) -> int | None:
    """Return the first period, counted from 1, from which the growth stays near the eigenvalue."""
    is_off = np.abs(growth / eigenvalue - 1) > SETTLING_TOLERANCE
    if is_off[-1]:
        return None
    periods_off = np.flatnonzero(is_off) + 1
    return int(periods_off.max(initial=0)) + 1
