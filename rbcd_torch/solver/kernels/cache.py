"""Where compiled kernels are kept between processes.

Numba's own files go stale in two ways. They are stamped with the kernel's file alone, although the
kernel holds copies of helpers from other files. And their index is written before the code, so a
failed write leaves it pointing at an older release's code. Here each compiled signature is one
file, named after a digest of everything that went into it. No failure to read or write is an error.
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
from numba.core import caching, config, serialize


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


class _Files:
    """This stands in for Numba's `IndexDataCacheFile`."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = Path(folder), name

    def _path(self, key: object) -> Path:
        build = _digest(key, numba.__version__, sys.version_info[:2], config.BOUNDSCHECK)
        return self._folder / f"{_RELEASE}.{self._name}.{build}.nbc"

    def load(self, key: object) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: object, data: object) -> None:
        self._remove_other_releases()
        temporary = self._folder / f"{uuid.uuid4().hex}.part"
        try:
            temporary.write_bytes(serialize.dumps(data))
            os.replace(temporary, self._path(key))
        finally:
            temporary.unlink(missing_ok=True)

    def _remove_other_releases(self) -> None:
        """The folder serves this package's kernels alone."""
        for path in self._folder.glob("*.nb[ic]"):
            if not path.name.startswith(_RELEASE):
                with contextlib.suppress(OSError):
                    path.unlink()


class KernelCache(caching.FunctionCache):
    """Making one raises `RuntimeError` if no folder can be written."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._cache_file = _Files(self.cache_path, self._name)

    def _index_key(self, signature: Any, codegen: Any) -> object:
        return str(signature), codegen.magic_tuple()

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, data)
