"""How kernels are compiled."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import overload

from .cache import KernelCache

#: Makes an id a signed integer, so that a variable keeps one type.
signed = cast(Callable[[Any], int], np.int64)

#: Makes it an unsigned one, which indexes fastest.
unsigned = cast(Callable[[Any], int], np.uint64)

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_STEP_OPTIONS = _OPTIONS | {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and keep the result on disk where possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return cast(_Function, compiled)


def dispatched(declaration: _Function) -> _Function:
    """Make a step that runs the method of the same name on its first argument, a named tuple.

    The method is chosen when the kernel is compiled, so the choice costs no time.
    """

    def choose(owner: Any, *arguments: Any) -> Any:
        return getattr(owner.instance_class, declaration.__name__)

    overload(declaration, jit_options=_STEP_OPTIONS, strict=False)(choose)
    return declaration


def step(function: _Function) -> _Function:
    """Compile a part of a kernel. It cannot allocate, which spares it reference counting."""
    return cast(_Function, numba.njit(**_STEP_OPTIONS)(function))


def routine(function: _Function) -> _Function:
    """Compile a long part of a kernel once, however many places call it. It cannot allocate."""
    return cast(_Function, numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function))


def inner(function: _Function) -> _Function:
    """Compile a part of a kernel that allocates."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


class _Announcer(event.Listener):
    """This explains the first call's pause, once. A kernel from the cache raises no event."""

    announced = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.announced and module.startswith(__package__):
            self.announced = True
            print(
                "rbcd_torch: compiling the solver. It takes seconds, and is then cached.",
                file=sys.stderr,
            )

    def on_end(self, compilation: Any) -> None:
        """The listener interface requires this; there is nothing to add."""


event.register("numba:compile", _Announcer())
