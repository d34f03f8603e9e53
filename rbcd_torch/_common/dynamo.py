"""Keeping `torch.compile` out of code that it cannot trace."""

import contextlib
import functools
import importlib.util
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

#: While this module is not loaded, nothing is being compiled. That holds unless torch has moved it.
_COMPILER = "torch._dynamo"
_IS_WHERE_EXPECTED = _COMPILER in sys.modules or importlib.util.find_spec(_COMPILER) is not None


def uncompiled(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Apply `torch.compiler.disable`, once someone else has paid for importing the compiler."""
    disabled = None

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Value:
        nonlocal disabled
        if _IS_WHERE_EXPECTED and _COMPILER not in sys.modules:
            return function(*arguments, **keywords)
        if disabled is None:
            disabled = sys.modules["torch"].compiler.disable(_skip)(call, function)
        return disabled(*arguments, **keywords)

    return call


def _skip(wrapper: Any, function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Disable the function, and its wrapper's code too.

    All wrappers share that code, and the compiler would trace it anew for each form of argument.
    Only a private function of torch prevents that. Without it, the tracing costs time alone.
    """
    with contextlib.suppress(KeyError, AttributeError, TypeError):
        sys.modules["torch._dynamo.eval_frame"].skip_code(wrapper.__code__)
    return sys.modules["torch"].compiler.disable(function)
