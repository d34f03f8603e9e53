"""Keeping `torch.compile` out of code that it cannot trace."""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def uncompiled(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Apply `torch.compiler.disable`, once someone else has paid for importing the compiler."""
    disabled = None

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Value:
        nonlocal disabled
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **keywords)
        if disabled is None:
            disabled = sys.modules["torch"].compiler.disable(_skip)(call, function)
        return disabled(*arguments, **keywords)

    return call


def _skip(wrapper: Any, function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Disable the function, and its wrapper's code too.

    All wrappers share that code, and the compiler would trace it anew for each form of argument.
    """
    sys.modules["torch._dynamo.eval_frame"].skip_code(wrapper.__code__)
    return sys.modules["torch"].compiler.disable(function)
