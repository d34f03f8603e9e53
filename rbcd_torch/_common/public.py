"""What lets pickles outlive a release: public names, and a version."""

from collections.abc import Callable
from typing import Any, TypeVar

PICKLE_VERSION = 4
_Class = TypeVar("_Class", bound=type)


class _PublicModule(str):
    """As a class's `__module__`, this reads as the public module, but looks up the defining one.

    `pickle` writes this text, so a pickle outlives a move of the class's file. `inspect` and
    `typing` use it as a key of `sys.modules`, and there they must find the class's source.
    """

    def __new__(cls, public: str, defining: str) -> "_PublicModule":
        return super().__new__(cls, public)

    def __init__(self, public: str, defining: str) -> None:
        self._names = public, defining

    def __hash__(self) -> int:
        return hash(self._names[1])

    def __eq__(self, other: object) -> bool:
        return other is self or other in self._names

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, self._names[:1]


def public(module: str = "rbcd_torch") -> Callable[[_Class], _Class]:
    """Make the pickles of a class name `module`, in place of the private file that defines it."""

    def rename(cls: _Class) -> _Class:
        first_line = vars(cls).get("__firstlineno__")
        cls.__module__ = _PublicModule(module, cls.__module__)
        cls.__firstlineno__ = first_line  # type: ignore[attr-defined]  # Python 3.13 forgets it.
        return cls

    return rename


def check_pickle(state: dict[str, Any]) -> int:
    """Take the version out of a pickled object's state. Format 1 carried none."""
    version: int = state.pop("format_version", 1)
    if version > PICKLE_VERSION:
        raise ValueError(f"this pickle has format version {version}. Upgrade rbcd-torch.")
    return version
