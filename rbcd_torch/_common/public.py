"""What lets pickles outlive a release: public names, and a version."""

from collections.abc import Callable
from typing import Any, TypeVar

PICKLE_VERSION = 2
_Class = TypeVar("_Class", bound=type)


def public(module: str = "rbcd_torch") -> Callable[[_Class], _Class]:
    """Pickles then name `module`, and so outlive a move of the class's own file."""

    def rename(cls: _Class) -> _Class:
        cls.__module__ = module
        return cls

    return rename


def check_pickle(state: dict[str, Any]) -> int:
    """Take the version out of a pickled object's state. Format 1 carried none."""
    version: int = state.pop("format_version", 1)
    if version > PICKLE_VERSION:
        raise ValueError(f"this pickle has format version {version}. Upgrade rbcd-torch.")
    return version
