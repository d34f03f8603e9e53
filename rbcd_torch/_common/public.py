"""What lets pickles outlive a release: public names, and a version."""

import pkgutil
from collections.abc import Callable
from typing import Any, SupportsIndex, TypeVar

PICKLE_VERSION = 5
_Class = TypeVar("_Class", bound=type)


def new_instance(public_name: str, *arguments: object) -> object:
    """Make an object of the class with this name, without its state. Pickles call this."""
    cls = pkgutil.resolve_name(public_name)
    return cls.__new__(cls, *arguments)


new_instance.__module__ = "rbcd_torch"


def public(module: str = "rbcd_torch") -> Callable[[_Class], _Class]:
    """Make the pickles of a class name `module`, in place of the private file that defines it."""

    def add_reduction(cls: _Class) -> _Class:
        def reduce(self: object, protocol: SupportsIndex) -> tuple[Any, ...]:
            make, (own_class, *arguments), *rest = object.__reduce_ex__(self, 2)  # type: ignore[str-unpack]
            if own_class is not cls:  # A user's subclass has its own name.
                return make, (own_class, *arguments), *rest
            return new_instance, (f"{module}:{cls.__name__}", *arguments), *rest

        cls.__reduce_ex__ = reduce  # type: ignore[assignment]
        return cls

    return add_reduction


def versioned(state: dict[str, Any]) -> dict[str, Any]:
    """Add the version to a state that is about to be pickled."""
    return state | {"format_version": PICKLE_VERSION}


def check_pickle(state: dict[str, Any]) -> int:
    """Take the version out of a pickled object's state. One without a version counts as 1."""
    version: int = state.pop("format_version", 1)
    if version > PICKLE_VERSION:
        raise ValueError(f"this pickle has format version {version}. Upgrade rbcd-torch.")
    return version
