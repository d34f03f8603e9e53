"""This module turns the user's own clouds into a run's measures."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.arrays import Floats
from ..files.columns import NamedCloud, check_cloud, match_columns, matched_names
from ..files.particle_files import read_named_cloud
from ..torus import wrap
from ..values import Value, format_value
from .measures import Measure
from .settings import Settings

_MIN_PARTICLES = 10


def read_clouds(particles: Mapping[Value, Any]) -> dict[Value, NamedCloud]:
    """Read each array, DataFrame or path. The command passes clouds that it has read itself."""
    clouds = {}
    for kappa, cloud in particles.items():
        if isinstance(cloud, NamedCloud):
            clouds[kappa] = cloud
        elif isinstance(cloud, str | os.PathLike):
            clouds[kappa] = read_named_cloud(Path(cloud))
        else:
            clouds[kappa] = check_cloud(f"the cloud at {format_value(kappa)}", cloud)
    return clouds


def own_measures(clouds: dict[Value, NamedCloud], settings: Settings) -> dict[Value, Measure]:
    """Check the user's clouds, match their columns, and hold a fifth of each out of training."""
    _check_cloud_shapes(clouds)
    points = match_columns(list(clouds.values()))
    names = matched_names(list(clouds.values()))
    measures = _hold_out(dict(zip(clouds, points, strict=True)), settings)
    return {kappa: measure._replace(coordinate_names=names) for kappa, measure in measures.items()}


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


def _hold_out(clouds: dict[Value, Floats], settings: Settings) -> dict[Value, Measure]:
    """Shuffle each cloud, wrap it onto the torus if there is one, and hold a fifth out."""
    measures = {}
    for kappa in settings.kappas:
        cloud = np.random.default_rng(settings.seed).permutation(clouds[kappa])
        if settings.period is not None:
            cloud = wrap(cloud, settings.period)
        unseen_count = len(cloud) // 5
        measures[kappa] = Measure(
            seen=cloud[None, unseen_count:], unseen=cloud[None, :unseen_count]
        )
    return measures
