"""Calling a user's function for its values alone."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

_Value = TypeVar("_Value")


def call_without_graph(function: Callable[..., _Value], *arguments: Any) -> _Value:
    """Call a function under `no_grad`, and leave nothing in autocast's cache.

    Autocast keeps the cast copy of each weight. Some releases of torch reuse a copy that was made
    under `no_grad` in a later call that needs a gradient, and the weight then gets none.
    """
    was_enabled = torch.is_autocast_cache_enabled()
    torch.set_autocast_cache_enabled(False)
    try:
        with torch.no_grad():
            return function(*arguments)
    finally:
        torch.set_autocast_cache_enabled(was_enabled)
