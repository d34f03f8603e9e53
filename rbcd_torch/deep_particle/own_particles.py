"""This module turns the user's own clouds into a run's measures."""

import hashlib
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._common.arrays import Floats
from .columns import NamedCloud, check_cloud, match_columns, matched_names
from .measures import Measure
from .particle_files import read_named_cloud
from .settings import Settings, has_default_period
from .torus import PERIOD, wrap
from .values import Value, format_value

_MIN_PARTICLES = 10
#: A warning points at the caller of `train`, which calls `own_measures`, which calls a helper.
_STACK_LEVEL = 4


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


def own_measures(
    clouds: dict[Value, NamedCloud], settings: Settings, stored_fingerprint: str | None
) -> dict[Value, Measure]:
    """Check the user's clouds, match their columns, and hold a fifth of each out of training.

    `stored_fingerprint` is that of the run to resume, if there is one. A run that was begun with
    the columns joined by position goes on that way, since its network has learnt those clouds.
    """
    _check_cloud_shapes(clouds)
    if has_default_period(settings):
        _warn_outside_period(clouds)
    if stored_fingerprint is not None:
        by_position = _hold_out({kappa: cloud.points for kappa, cloud in clouds.items()}, settings)
        was_joined_by_position = fingerprint(by_position) == stored_fingerprint
        if was_joined_by_position and not _columns_agree(list(clouds.values())):
            _warn_of_joining_by_position(list(clouds.values()))
            return by_position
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


def _warn_outside_period(clouds: dict[Value, NamedCloud]) -> None:
    """Warn of the first cloud that the default period of 2π would change by wrapping it."""
    # In float32, a coordinate just below 2π rounds to just above it.
    upper_bound = float(np.float32(PERIOD))
    for kappa, cloud in clouds.items():
        low = cloud.points.min()
        high = cloud.points.max()
        if low < 0 or high > upper_bound:
            warnings.warn(
                f"the cloud at {format_value(kappa)} has coordinates from {low:.3g} to "
                f"{high:.3g}, which are wrapped into [0, 2π), the settings' default period. Put "
                "period=None in the settings if the particles lie in flat space, or set period to "
                "the size of their torus.",
                stacklevel=_STACK_LEVEL,
            )
            return


def _warn_of_joining_by_position(clouds: list[NamedCloud]) -> None:
    listing = "; ".join(
        f"{cloud.source} has {list(cloud.names)}" for cloud in clouds if cloud.names
    )
    warnings.warn(
        "this run was begun with its columns joined by position, and stays so, although their "
        f"names do not agree: {listing}. To begin again and match them by name, pass "
        "--overwrite, or overwrite=True in Python.",
        stacklevel=_STACK_LEVEL,
    )


def _columns_agree(clouds: list[NamedCloud]) -> bool:
    """Tell whether matching the columns by name gives the same as joining them by position."""
    try:
        by_name = match_columns(clouds)
    except ValueError:
        return False
    by_position = [cloud.points for cloud in clouds]
    return all(map(np.array_equal, by_name, by_position))
