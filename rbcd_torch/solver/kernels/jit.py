"""How kernels are compiled.

The first call waits for the compiler, so all here is chosen to keep that short. Above all, a kernel
does not count references unless it allocates: that shortens its code, and speeds up each call.

Each private name of Numba that this uses is optional: without it, compiling or running is slower.
"""

import gc
import re
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import event
from numba.extending import overload, register_jitable

#: This makes an id a signed integer, so that a variable keeps one type.
signed = cast(Callable[[Any], int], np.int64)

#: This makes an id an unsigned integer, which indexes fastest.
unsigned = cast(Callable[[Any], int], np.uint64)

_Function = TypeVar("_Function", bound=Callable[..., Any])


_SOLVER = __package__.rpartition(".")[0]
#: The first and the last release of Numba that `pipeline.py` is tested with.
_LEAN_RELEASES = (0, 60), (0, 68)


def _lean_compiler() -> dict[str, Any]:
    """Give the option that selects the compiler of `pipeline.py`, if this Numba can run it."""
    release = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
    if not _LEAN_RELEASES[0] <= release <= _LEAN_RELEASES[1]:
        return {}
    try:
        from .pipeline import LeanCompiler
    except (ImportError, AttributeError, TypeError):
        return {}
    return {"pipeline_class": LeanCompiler}


def _known_options(**options: bool) -> dict[str, bool]:
    """Keep those of some undocumented options that this Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _disk_cache(function: Callable[..., Any]) -> Any:
    """Give a kernel's cache, or None if this Numba cannot use it."""
    try:
        from .cache import KernelCache

        return KernelCache(function)
    except (ImportError, AttributeError, TypeError):
        return None


_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    **_known_options(no_cfunc_wrapper=True),
    **_lean_compiler(),
}
_NOT_ALLOCATING = _known_options(_nrt=False)
#: A part that says nothing would take this option over from the kernel that calls it.
_ALLOCATING = _known_options(_nrt=True)
_PART = _known_options(no_cpython_wrapper=True)
_STEP = _OPTIONS | _PART | _NOT_ALLOCATING | _known_options(forceinline=True)


def _compiled(function: _Function, **options: Any) -> Any:
    """Compile lazily, and only once whether a call passes an integer as a constant or not."""
    dispatcher = numba.njit(**_OPTIONS | options)(function)
    if hasattr(dispatcher, "get_call_template"):  # It is not, under NUMBA_DISABLE_JIT.
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, kws: template(
            tuple(map(types.unliteral, args)), kws
        )
    return dispatcher


def _cached(function: _Function, options: dict[str, bool]) -> _Function:
    compiled = _compiled(function, **options)
    compiled.as_part = _compiled(function, **options, **_PART)  # See `pipeline.py`.
    if (cache := _disk_cache(function)) is not None:
        compiled._cache = cache  # If Numba stops reading this attribute, it caches nothing.
    return cast(_Function, compiled)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and keep it on disk. Its caller allocates for it."""
    return _cached(function, _NOT_ALLOCATING)


def allocating_kernel(function: _Function) -> _Function:
    """Compile a function that Python calls and that allocates, and keep it on disk."""
    return _cached(function, _ALLOCATING)


def step(function: _Function) -> _Function:
    """Compile a short part of a kernel, to be inlined. It cannot allocate."""
    return cast(_Function, _compiled(function, **_STEP))


def routine(function: _Function) -> _Function:
    """Compile a long part of a kernel once, however many places call it.

    It cannot allocate. It counts no references, so it may return no array to a caller that does.
    """
    return cast(_Function, _compiled(function, **_NOT_ALLOCATING, **_PART))


def allocating_routine(function: _Function) -> _Function:
    """Compile a long part of a kernel that allocates."""
    return cast(_Function, _compiled(function, **_ALLOCATING, **_PART))


def shared(function: _Function) -> _Function:
    """Leave a function to Python, but let kernels call it too, for which it is compiled.

    That suits one that only allocates or slices around a kernel. To hand arrays back from a kernel
    takes longer than to allocate them, and far longer to compile.
    """
    return cast(_Function, register_jitable(**_OPTIONS, **_ALLOCATING, **_PART)(function))


def dispatched(declaration: _Function) -> _Function:
    """Make a step that runs the method of the same name on its first argument, a named tuple.

    The method is chosen when the kernel is compiled, so the choice costs no time.
    """

    def choose(owner: Any, *arguments: Any) -> Any:
        return getattr(owner.instance_class, declaration.__name__)

    overload(declaration, jit_options=_STEP, strict=False)(choose)
    return declaration


class _Watcher(event.Listener):
    """This explains the first call's pause, once, and pauses the garbage collector meanwhile.

    A full collection would visit all of torch's objects. A kernel from the cache raises no event.
    """

    def __init__(self) -> None:
        self.announced = False
        self._collecting: list[bool] = []  # Whether it was on, for each open compilation.

    def on_start(self, compilation: Any) -> None:
        if not _is_ours(compilation):
            return
        self._collecting.append(gc.isenabled())
        gc.disable()
        if not self.announced:
            self.announced = True
            print(
                "rbcd_torch: compiling the solver. It takes seconds, and is then cached. "
                "`python -m rbcd_torch.compile` does it ahead of time.",
                file=sys.stderr,
            )

    def on_end(self, compilation: Any) -> None:
        if _is_ours(compilation) and self._collecting.pop():
            gc.enable()


def _is_ours(compilation: Any) -> bool:
    return (compilation.data["dispatcher"].py_func.__module__ or "").startswith(_SOLVER)


_watcher = _Watcher()
event.register("numba:compile", _watcher)


def silence() -> None:
    """Do not announce compiling in this process."""
    _watcher.announced = True


def cache_folder() -> str | None:
    """Give the folder that compiled kernels go to, or None if they cannot be kept."""
    cache = _disk_cache(cache_folder)
    return None if cache is None or cache.folder is None else str(cache.folder)
