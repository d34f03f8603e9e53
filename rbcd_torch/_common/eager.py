"""Keeping `torch.compile` out of code that it cannot trace."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def uncompiled(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """`torch.compiler.disable`, put off until someone else has paid for importing the compiler."""
    disabled = None

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Value:
        nonlocal disabled
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **keywords)
        disabled = disabled or sys.modules["torch"].compiler.disable(function)
        return disabled(*arguments, **keywords)

    return call
