"""Where compiled kernels are kept between processes.

Numba's own files go stale in two ways. They are stamped with the kernel's file alone, although the
kernel holds copies of helpers from other files. And their index is written before the code, so a
failed write leaves it pointing at an older release's code. Here each compiled signature is one
file, named after a digest of everything that went into it. No failure to read or write is an error.

This uses private names of Numba. If one is gone, kernels are compiled anew in each process.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from importlib import resources
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.compiler import CompileResult

from .processor import HAS_AVX512


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _sources() -> list[bytes]:
    """Read the files whose code can end up in a kernel."""
    solver = resources.files(__package__.rpartition(".")[0])
    folders = (solver / "kernels", solver / "ground", solver / "indexed")
    files = [file for folder in folders for file in folder.iterdir()]
    files += [file for file in solver.iterdir() if file.name.startswith("route.")]
    files.sort(key=str)
    return [file.read_bytes() for file in files if file.name.endswith((".py", ".pyc"))]


# Taken on import, so that a pull during a run cannot put the new name on the old code.
_RELEASE = _digest(_sources())


@functools.cache
def _folders() -> list[Path]:
    """List where Numba would keep these kernels, in its order. Any may be read-only."""
    kinds = [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
    if numba.config.CACHE_DIR:
        kinds.insert(0, caching.UserProvidedCacheLocator)
    return [Path(kind(_digest, __file__).get_cache_path()) for kind in kinds]


@functools.cache
def writable_folder() -> Path | None:
    """Give the first folder that can be written, if there is one."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class KernelCache(caching.NullCache):
    """This takes the place of a dispatcher's cache. It has none of Numba's code for files.

    It reads the folders up to the first that can be written, so a cache that was compiled ahead
    serves a user who may not write to it.
    """

    def __init__(self, function: Any) -> None:
        self.folder = writable_folder()
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    @property
    def cache_path(self) -> str:
        return str(self.folder)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        python = sys.version_info[:2], getattr(sys, "abiflags", "")
        compiler = numba.__version__, bool(numba.config.BOUNDSCHECK), int(numba.config.OPT)
        build = _digest(str(signature), codegen.magic_tuple(), python, compiler, HAS_AVX512)
        return f"{_RELEASE}.{self._name}.{build}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Give the stored kernel, or None, upon which Numba compiles it."""
        for folder in _folders():
            with contextlib.suppress(Exception):
                context.refresh()
                path = folder / self._file_name(signature, context.codegen())
                return CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
            if folder == self.folder:
                break
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            if self.folder is not None and not compiled.library.has_dynamic_globals:
                content = serialize.dumps(compiled._reduce())
                _write(self.folder / self._file_name(signature, compiled.codegen), content)


def _write(path: Path, content: bytes) -> None:
    folder = path.parent
    folder.mkdir(parents=True, exist_ok=True)
    _remove_other_releases(folder)
    temporary = folder / f"{uuid.uuid4().hex}.part"
    try:
        temporary.write_bytes(content)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _remove_other_releases(folder: Path) -> None:
    """The folder serves this package's kernels alone."""
    for path in folder.glob("*.nb[ic]"):
        if not path.name.startswith(_RELEASE):
            with contextlib.suppress(OSError):
                path.unlink()
