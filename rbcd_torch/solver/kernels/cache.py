"""Where compiled kernels are kept between processes.

Numba's own files go stale in two ways. They are stamped with the kernel's file alone, although the
kernel holds copies of helpers from other files. And their index is written before the code, so a
failed write leaves it pointing at an older release's code. Here each compiled signature is one
file, named after a digest of everything that went into it. No failure to read or write is an error.

This uses private names of Numba. If one is gone, kernels are compiled anew in each process.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from importlib import resources
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

from .processor import HAS_AVX512


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _sources() -> list[bytes]:
    """Read the files whose code can end up in a kernel."""
    solver = resources.files(__package__.rpartition(".")[0])
    folders = (solver / "kernels", solver / "ground")
    files = sorted((file for folder in folders for file in folder.iterdir()), key=str)
    return [file.read_bytes() for file in files if file.name.endswith((".py", ".pyc"))]


# Taken on import, so that a pull during a run cannot put the new name on the old code.
_RELEASE = _digest(_sources())


class KernelCache(caching.NullCache):
    """This takes the place of a dispatcher's cache. It has none of Numba's code for files.

    Making one raises `RuntimeError` if no folder can be written.
    """

    def __init__(self, function: Any) -> None:
        self._codec = caching.CompileResultCacheImpl(function)
        self._folder = Path(self._codec.locator.get_cache_path())
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    @property
    def cache_path(self) -> str:
        return str(self._folder)

    def _path(self, signature: Any, codegen: Any) -> Path:
        compiler = numba.__version__, sys.version_info[:2], numba.config.BOUNDSCHECK
        build = _digest(str(signature), codegen.magic_tuple(), compiler, HAS_AVX512)
        return self._folder / f"{_RELEASE}.{self._name}.{build}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Give the stored kernel, or None, upon which Numba compiles it."""
        with contextlib.suppress(Exception):
            context.refresh()
            stored = pickle.loads(self._path(signature, context.codegen()).read_bytes())
            return self._codec.rebuild(context, stored)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            if self._codec.check_cachable(compiled):
                content = serialize.dumps(self._codec.reduce(compiled))
                self._write(self._path(signature, compiled.codegen), content)

    def _write(self, path: Path, content: bytes) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        self._remove_other_releases()
        temporary = self._folder / f"{uuid.uuid4().hex}.part"
        try:
            temporary.write_bytes(content)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)

    def _remove_other_releases(self) -> None:
        """The folder serves this package's kernels alone."""
        for path in self._folder.glob("*.nb[ic]"):
            if not path.name.startswith(_RELEASE):
                with contextlib.suppress(OSError):
                    path.unlink()
