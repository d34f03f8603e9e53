"""This module decides whether some settings describe the run that a folder already holds."""

import dataclasses
from typing import Any, NamedTuple

from .settings import Settings


class _EarlierDefaults(NamedTuple):
    """The defaults of an earlier format, where they differ from the present ones."""

    full: dict[str, Any]  # Those of `Settings()`.
    quick: dict[str, Any]  # Those of `Settings.quick()`.


_FORMAT_1: dict[str, Any] = {"predict": (2**-4,), "torus_loss": False, "hold": 10}
_DEFAULTS_BY_FORMAT = {
    1: _EarlierDefaults(
        full=_FORMAT_1 | {"steps": 1500, "batch_size": 2000},
        quick=_FORMAT_1 | {"steps": 300, "batch_size": 500},
    ),
    2: _EarlierDefaults(full={"method": 2, "steps": 4000}, quick={"method": 2, "steps": 800}),
}


def conflicting_settings(stored: Settings, requested: Settings, version: int) -> list[str]:
    """List the names of the settings that keep `requested` from resuming the `stored` run.

    The command that began a run of an earlier format gets the present defaults when it is repeated,
    so each present default counts as equal to the one of that format `version`.
    """
    names = [field.name for field in dataclasses.fields(Settings)]
    changes = [name for name in names if getattr(requested, name) != getattr(stored, name)]
    if version not in _DEFAULTS_BY_FORMAT:
        return changes
    if version == 1 and "method" in changes:
        changes.remove("method")  # Format 1 had no choice of method.

    def conflicts(earlier_defaults: dict[str, Any], present_defaults: Settings) -> list[str]:
        new_defaults = [
            name
            for name, earlier_default in earlier_defaults.items()
            if getattr(stored, name) == earlier_default
            and getattr(requested, name) == getattr(present_defaults, name)
        ]
        return [name for name in changes if name not in new_defaults]

    # A folder does not say whether its run was a quick one, so the better match counts.
    earlier = _DEFAULTS_BY_FORMAT[version]
    as_full_run = conflicts(earlier.full, Settings())
    as_quick_run = conflicts(earlier.quick, Settings.quick())
    return min(as_full_run, as_quick_run, key=len)
