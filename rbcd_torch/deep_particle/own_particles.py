"""This module turns the user's own clouds into a run's measures."""

import hashlib
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._common.arrays import Floats
from .columns import Table, as_table, match_columns
from .flows import PERIOD
from .measures import Measure
from .particle_files import read_table
from .settings import Settings, has_default_period
from .simulation import wrap

_MIN_PARTICLES = 10
#: A warning points at the caller of `train`, which calls `own_measures`, which calls a helper.
_STACK_LEVEL = 4


def read_tables(particles: Mapping[float, Any]) -> dict[float, Table]:
    """Read each array, DataFrame or path. The command passes tables that it has read itself."""
    tables = {}
    for kappa, cloud in particles.items():
        if isinstance(cloud, Table):
            tables[kappa] = cloud
        elif isinstance(cloud, str | os.PathLike):
            tables[kappa] = read_table(Path(cloud))
        else:
            tables[kappa] = as_table(f"the cloud at {kappa:g}", cloud)
    return tables


def own_measures(
    tables: dict[float, Table], settings: Settings, stored_fingerprint: str | None
) -> dict[float, Measure]:
    """Check the user's clouds, match their columns, and hold a fifth of each out of training.

    `stored_fingerprint` is that of the run to resume, if there is one. A run that was begun with
    the columns joined by position goes on that way, since its network has learnt those clouds.
    """
    _check_shapes(tables)
    if has_default_period(settings):
        _warn_outside_period(tables)
    if stored_fingerprint is not None:
        by_position = _split({kappa: table.points for kappa, table in tables.items()}, settings)
        if fingerprint(by_position) == stored_fingerprint:
            _warn_unless_columns_agree(list(tables.values()))
            return by_position
    clouds = match_columns(list(tables.values()))
    return _split(dict(zip(tables, clouds, strict=True)), settings)


def fingerprint(measures: dict[float, Measure]) -> str:
    """Digest the user's particles, so that a resumed run can tell whether they have changed."""
    digest = hashlib.sha256()
    for measure in measures.values():
        digest.update(measure.seen.tobytes() + measure.unseen.tobytes())
    return digest.hexdigest()


def _check_shapes(tables: dict[float, Table]) -> None:
    for kappa, table in tables.items():
        if len(table.points) < _MIN_PARTICLES:
            raise ValueError(
                f"the cloud at {kappa:g} has {len(table.points)} particles, but training needs at "
                f"least {_MIN_PARTICLES}"
            )
    dims = {kappa: table.points.shape[1] for kappa, table in tables.items()}
    if len(set(dims.values())) > 1:
        raise ValueError(
            f"all particles must have one dimension, but by parameter they have {dims}"
        )


def _split(clouds: dict[float, Floats], settings: Settings) -> dict[float, Measure]:
    """Shuffle each cloud, wrap it onto the torus if there is one, and hold a fifth out."""
    measures = {}
    for kappa in settings.kappas:
        cloud = np.random.default_rng(settings.seed).permutation(clouds[kappa])
        if settings.period is not None:
            cloud = wrap(cloud, settings.period)
        held_out = len(cloud) // 5
        measures[kappa] = Measure(seen=cloud[None, held_out:], unseen=cloud[None, :held_out])
    return measures


def _warn_outside_period(tables: dict[float, Table]) -> None:
    for kappa, table in tables.items():
        low, high = table.points.min(), table.points.max()
        # In float32, a coordinate just below 2π rounds to just above it.
        if low < 0 or high > float(np.float32(PERIOD)):
            warnings.warn(
                f"the cloud at {kappa:g} has coordinates from {low:.3g} to {high:.3g}, which are "
                "wrapped into [0, 2π), the settings' default period. Put period=None in the "
                "settings if the particles lie in flat space, or set period to the size of their "
                "torus.",
                stacklevel=_STACK_LEVEL,
            )
            return


def _warn_unless_columns_agree(tables: list[Table]) -> None:
    try:
        clouds = match_columns(tables)
        agree = all(map(np.array_equal, clouds, (table.points for table in tables)))
    except ValueError:
        agree = False
    if not agree:
        listing = "; ".join(f"{t.source} has {list(t.names)}" for t in tables if t.names)
        warnings.warn(
            "this run was begun with its columns joined by position, and stays so, although their "
            f"names do not agree: {listing}. To begin again and match them by name, pass "
            "--overwrite, or overwrite=True in Python.",
            stacklevel=_STACK_LEVEL,
        )
