"""This module turns the user's own clouds into a run's measures."""

import hashlib
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.arrays import Floats
from ..files.columns import (
    Column,
    NamedCloud,
    check_cloud,
    check_column,
    checked_weights,
    match_columns,
    matched_names,
)
from ..files.particle_files import read_named_cloud
from ..networks.even_draws import resample
from ..torus import find_origin, periods_of_axes, wrap
from ..values import Value, check_keys, format_value
from .measures import Measure
from .settings import Settings

_MIN_PARTICLES = 10
#: A weighted cloud is resampled to at most this many times its effective size. So a cloud's
#: length still tells how much it knows.
_DRAWS_PER_EFFECTIVE = 4


def read_clouds(
    particles: Mapping[Value, Any], weights: Mapping[Value, Any] | Column | None
) -> dict[Value, NamedCloud]:
    """Read each array, DataFrame or path. The command passes clouds that it has read itself."""
    column = None
    arrays = {}
    if isinstance(weights, Mapping):
        arrays = check_keys("weights", weights)
        if arrays.keys() != particles.keys():
            raise ValueError(f"weights has the values {list(arrays)}, not {list(particles)}")
    elif weights is not None:
        column = check_column("weights", weights)
    clouds = {}
    for kappa, cloud in particles.items():
        if isinstance(cloud, str | os.PathLike):
            cloud = read_named_cloud(Path(cloud), weights=column)
        elif not isinstance(cloud, NamedCloud):
            cloud = check_cloud(f"the cloud at {format_value(kappa)}", cloud, column)
        if arrays.get(kappa) is not None:
            cloud = cloud._replace(weights=arrays[kappa])
        clouds[kappa] = cloud
    return clouds


def own_measures(clouds: dict[Value, NamedCloud], settings: Settings) -> dict[Value, Measure]:
    """Check the user's clouds, match their columns, and hold a fifth of each out of training."""
    _check_cloud_shapes(clouds)
    points = match_columns(list(clouds.values()))
    columns = matched_names(list(clouds.values())) or ()
    periods = periods_of_axes(settings.period, points[0].shape[1])
    origin = find_origin(points, periods).tolist()
    matched = dict(zip(clouds, points, strict=True))
    measures = {}
    for kappa in settings.kappas:
        cloud = clouds[kappa]._replace(points=wrap(matched[kappa], periods))
        seen, unseen = _hold_out(cloud, np.random.default_rng(settings.seed))
        measures[kappa] = Measure(seen[None], unseen[None], columns=columns, origin=origin)
    return measures


def fingerprint(measures: dict[Value, Measure]) -> str:
    """Digest the user's particles, so that a resumed run can tell whether they have changed."""
    digest = hashlib.sha256()
    for measure in measures.values():
        digest.update(measure.seen.tobytes() + measure.unseen.tobytes())
    return digest.hexdigest()


def _check_cloud_shapes(clouds: dict[Value, NamedCloud]) -> None:
    for kappa, cloud in clouds.items():
        if len(cloud.points) < _MIN_PARTICLES:
            raise ValueError(
                f"the cloud at {format_value(kappa)} has {len(cloud.points)} particles, but "
                f"training needs at least {_MIN_PARTICLES}"
            )
    dims = {kappa: cloud.points.shape[1] for kappa, cloud in clouds.items()}
    if len(set(dims.values())) > 1:
        raise ValueError(
            f"all particles must have one dimension, but by parameter they have {dims}"
        )


def _hold_out(cloud: NamedCloud, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Shuffle a cloud, and split off a fifth. Each part of a weighted one is then resampled."""
    if cloud.weights is None:
        unseen, seen = np.split(rng.permutation(cloud.points), [len(cloud.points) // 5])
        return seen, unseen
    weights = checked_weights(cloud)
    if _effective_size(weights) < _MIN_PARTICLES:
        raise ValueError(
            f"the weights of {cloud.source} leave an effective {_effective_size(weights):.1f} "
            f"particles, but training needs at least {_MIN_PARTICLES}"
        )
    rows = rng.permutation(np.flatnonzero(weights))
    parts = []
    for part in np.split(rows, [len(rows) // 5]):
        size = min(len(part), math.ceil(_DRAWS_PER_EFFECTIVE * _effective_size(weights[part])))
        parts.append(resample(cloud.points[part], weights[part], size, rng))
    unseen, seen = parts
    return seen, unseen


def _effective_size(weights: Floats) -> float:
    """Give Kish's number of equally heavy particles that would say as much."""
    weights = weights / weights.max()
    return float(weights.sum() ** 2 / np.square(weights).sum())
