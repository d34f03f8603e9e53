"""A module whose options are checked attributes, and are all that its pickles hold."""

import secrets
from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import torch
from torch import nn

from .._common.public import versioned
from .._migrations import complete_state_dict, loss_state
from .warm_starts import WarmStarts
from .warm_stats import Tally, WarmStats

#: These options may be, or hold, modules and parameters. Those are then the loss module's own.
_LEARNED_OPTIONS = ("metric", "unmatched", "unbalanced")
#: A traced graph finds the module with its warm starts here, by that module's handle. A handle is
#: random, so a graph that is loaded in another process finds none.
_BY_HANDLE: "WeakValueDictionary[int, WarmModule]" = WeakValueDictionary()


def module_of_handle(handle: int) -> "WarmModule | None":
    return _BY_HANDLE.get(handle)


def _map_learned(name: str, value: Any, replace: Callable[[str, Any], Any]) -> Any:
    """Replace each module and parameter in an option. Item k of a tuple has the name `name_k`."""
    if isinstance(value, nn.Module | nn.Parameter):
        return replace(name, value)
    # A long list of plain numbers is not searched.
    if type(value) in (tuple, list) and not all(isinstance(item, Real) for item in value[:2]):
        items = (_map_learned(f"{name}_{k}", item, replace) for k, item in enumerate(value))
        return type(value)(items)
    return value


def _learned_parts(options: dict[str, Any]) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    for name in _LEARNED_OPTIONS:
        _map_learned(name, options.get(name), parts.setdefault)
    return parts


class WarmModule(nn.Module):
    """Each option is an attribute. Setting one checks all of them again."""

    #: The options, with their defaults.
    _defaults: ClassVar[dict[str, Any]]
    #: What `_read_options` makes of them.
    _settings: Any
    #: torch stores this as the version of a state dict.
    _version = 2
    warm_start: bool
    #: This is `forward` for a call that is not traced.
    _forward_eagerly: Callable[..., Any]

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self._begin(self._defaults | options)

    def _begin(self, options: dict[str, Any]) -> None:
        self.reset()
        handle = secrets.randbits(63)
        _BY_HANDLE[handle] = self
        # As a tensor it is an input of a graph, so another module does not compile that again.
        with torch.inference_mode(False):
            self._handle = torch.tensor(handle, device="cpu")
        self._configure(options, {})

    def borrowing_starts(self, owner: "WarmModule | None") -> Self:
        """Give a module with these options that uses the warm starts and the counts of `owner`."""
        borrower = object.__new__(type(self))
        vars(borrower).update(vars(self), warm_start=owner is not None and self.warm_start)
        if owner is not None:
            vars(borrower).update(_starts=owner._starts, _tally=owner._tally)
        return borrower

    def _read_options(self, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Check all the options. Give the settings, and the plain form of those that have one."""
        raise NotImplementedError

    def _configure(self, options: dict[str, Any], old_options: dict[str, Any]) -> None:
        settings, plain = self._read_options(options)
        for name in _learned_parts(old_options):
            delattr(self, name)
        vars(self).update(options | plain, warm_start=bool(options["warm_start"]))
        vars(self).update(_settings=settings)
        for name, part in _learned_parts(options).items():
            super().__setattr__(name, part)

    def _option(self, name: str) -> Any:
        """Give an option's value now. torch may have replaced a parameter in it, by its name."""
        value = getattr(self, name)
        if not isinstance(value, tuple | list) or name not in _LEARNED_OPTIONS:
            return value
        return _map_learned(name, value, lambda part_name, part: getattr(self, part_name, part))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._defaults and "_settings" in vars(self):
            options = {known: self._option(known) for known in self._defaults}
            self._configure(options | {name: value}, options)
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Store the options as plain data, and no warm start or count."""
        state = versioned(super().__getstate__())
        del state["_settings"], state["_starts"], state["_tally"], state["_handle"]
        state.pop("_options_text", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(loss_state(state, self._defaults))
        stored = {name: self._option(name) for name in self._defaults if hasattr(self, name)}
        self._begin(self._defaults | stored)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any, **keywords: Any
    ) -> None:
        parts = _learned_parts({name: getattr(self, name, None) for name in _LEARNED_OPTIONS})
        complete_state_dict(state_dict, local_metadata.get("version", 1), prefix, parts)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest, **keywords)

    def reset(self) -> None:
        """Forget all warm starts, and set `warm_stats()` to zero."""
        self._starts = WarmStarts()
        self._tally = Tally()

    def warm_stats(self) -> WarmStats:
        """Give the number of `problems`, how many started `warm`, and their `seconds`.

        Each is summed over this process's calls since `reset()`.
        """
        return self._tally.total()

    def _changed_options(self, *hidden: str) -> list[str]:
        """Describe the options that are not at their defaults. torch describes any module."""
        values = {name: self._option(name) for name in self._defaults if name not in hidden}
        return [
            f"{name}={value!r}"
            for name, value in values.items()
            if not isinstance(value, nn.Module) and repr(value) != repr(self._defaults[name])
        ]

    def extra_repr(self) -> str:
        return ", ".join(self._changed_options())
