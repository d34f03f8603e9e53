"""A trial predicts one value's particles from the other values alone.

It tells whether the run should reweigh its samples, and whether a prediction is better than an
interpolation between the neighbouring clouds.
"""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from ... import solve_sample
from ..._common.arrays import Floats
from ..networks.codes import encode_numbers, is_near_hull
from ..networks.methods import METHODS
from ..networks.units import axis_factors
from ..torus import periods_of_axes, wrap
from ..values import Value, as_table
from .correcting import CLASSIFIER_STEPS, correct
from .fitting import fit_in_memory
from .measures import Measure, pool_clouds
from .scores import cell_distances, interpolations, judge_prediction, moment_errors, thin
from .settings import Settings

_LEAST_VALUES = 3
#: A code lies between others if it is this near to their convex hull.
_HULL_TOLERANCE = 1e-3
#: The trial's network takes this share of the run's steps, on batches of this share of the size.
_SHARE_OF_STEPS = 0.5
_SHARE_OF_BATCH = 0.4
#: W2 is taken on this many points, or beyond three dimensions on this many.
_TRIAL_POINTS = 10_000
_TRIAL_POINTS_IN_MANY_DIMENSIONS = 3000
#: The network draws this many times as many, so that its own sampling noise hardly counts.
_OVERSAMPLING = 4
_FLOOR_DRAWS = 3
#: The rivals interpolate between two of this many nearest values.
_NEIGHBOURS = 12
#: Reweighing is refused if it adds this much to the worst error of a variance.
_VARIANCE_MARGIN = 0.05


def _all_particles(measure: Measure) -> Floats:
    return np.concatenate([pool_clouds(measure.seen), pool_clouds(measure.unseen)])


def _is_inner(index: int, codes: Floats) -> bool:
    return is_near_hull(codes[index], np.delete(codes, index, 0), _HULL_TOLERANCE)


def _choose_held_out(values: list[Value], codes: Floats, counts: list[int]) -> int | None:
    """Choose the most central value, or another inner one if its cloud is far larger."""
    table = as_table(values)
    remoteness = np.linalg.norm(codes - codes.mean(0), axis=1)
    remoteness += np.less(counts, np.median(counts) / 4) / 2
    is_outer = [not _is_inner(index, codes) for index in range(len(codes))]
    for index in np.lexsort((remoteness, is_outer)).tolist():
        # Without a value, a parameter must not become positive in all the others.
        is_positive = np.delete(table, index, 0).min(0) > 0
        if (table[index, is_positive] > 0).all():
            return index
    return None


def _neighbours(code: Floats, codes: Floats) -> tuple[int, int, float]:
    """Find two codes with a short segment that passes near `code`, and the share of the way."""
    nearest = np.linalg.norm(codes - code, axis=1).argsort()[:_NEIGHBOURS].tolist()
    candidates = []
    for first, second in itertools.combinations(nearest, 2):
        way = codes[second] - codes[first]
        share = float(np.clip((code - codes[first]) @ way / (way @ way), 0, 1))
        miss = np.linalg.norm(codes[first] + share * way - code)
        candidates.append((10 * miss + np.linalg.norm(way), first, second, share))
    return min(candidates)[1:]


def _predict(
    settings: Settings, measures: dict[Value, Measure], value: Value, count: int
) -> list[Floats]:
    """Train without the value, and sample there: from the map, and if it can be, reweighed."""
    settings = dataclasses.replace(
        settings,
        kappas=tuple(kappa for kappa in settings.kappas if kappa != value),
        predict=(),
        steps=math.ceil(_SHARE_OF_STEPS * settings.steps),
        batch_size=math.ceil(_SHARE_OF_BATCH * settings.batch_size),
    )
    model = fit_in_memory(settings, measures)
    correct(model, settings, measures, reweigh=True, most_steps=CLASSIFIER_STEPS // 2)
    clouds = [model._sample(value, count, seed=0)]
    if model.reweighing is not None:
        model.reweighing = None
        clouds.insert(0, model._sample(value, count, seed=0))
    return clouds


def _reweighing_helps(clouds: list[Floats], particles: Floats, periods: Floats) -> bool:
    if len(clouds) == 1:
        return False
    plain, reweighed = cell_distances(clouds, particles, periods)
    errors = [moment_errors(cloud, particles, periods)["variance"] for cloud in clouds]
    return reweighed < plain and errors[1] < errors[0] + _VARIANCE_MARGIN


def run_trial(settings: Settings, measures: dict[Value, Measure]) -> dict[str, Any] | None:
    """Return the entry `held_out` of the metrics, or None if there are too few values."""
    values = list(settings.kappas)
    if len(values) < _LEAST_VALUES:
        return None
    clouds = [_all_particles(measures[value]) for value in values]
    codes = as_table(encode_numbers(METHODS[settings.method], values, values).tolist())
    index = _choose_held_out(values, codes, list(map(len, clouds)))
    if index is None:
        return None

    # From here on, the axes are alike.
    periods = periods_of_axes(settings.period, clouds[0].shape[1])
    factors = axis_factors(clouds, periods)
    periods = periods * factors
    clouds = [cloud * factors for cloud in clouds]
    value = values.pop(index)
    particles = clouds.pop(index)
    size = min(
        len(particles), _TRIAL_POINTS if len(periods) <= 3 else _TRIAL_POINTS_IN_MANY_DIMENSIONS
    )

    predictions = _predict(settings, measures, value, _OVERSAMPLING * size)
    predictions = [wrap(cloud * factors, periods) for cloud in predictions]
    reweighs = _reweighing_helps(predictions, particles, periods)
    rng = np.random.default_rng(0)
    first, second, share = _neighbours(codes[index], np.delete(codes, index, 0))
    candidates = {"network": predictions[1 if reweighs else 0]}
    candidates |= interpolations(clouds[first], clouds[second], share, periods, size, rng)

    def w2_squared(x: Floats, y: Floats) -> float:
        return solve_sample(x, y, period=tuple(periods)).value

    target = thin(particles, size, rng)
    scores = {
        name: {"w2": w2_squared(thin(cloud, size, rng), target) ** 0.5}
        | moment_errors(cloud, particles, periods)
        for name, cloud in candidates.items()
    }
    shape = (2, len(particles) // 2)
    halves = [rng.choice(particles, shape, replace=False) for _ in range(_FLOOR_DRAWS)]
    floors = [w2_squared(x[:size], y[:size]) for x, y in halves]
    scores["floor"] = {"w2": float(np.mean(floors) ** 0.5)} | moment_errors(
        halves[0][0], halves[0][1], periods
    )
    return {
        "kappa": np.array(value).tolist(),
        "between": np.array([values[first], values[second]]).tolist(),
        "is_inner": _is_inner(index, codes),
        "reweighs": reweighs,
        "scores": scores,
        **judge_prediction(scores),
    }
