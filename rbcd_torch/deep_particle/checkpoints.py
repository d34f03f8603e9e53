"""This module reads and writes checkpoints. Reading never runs code from the file."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from .storage import check_version, write_atomically


class SafeCheckpoints(TorchCheckpointIO):
    """This plugin saves atomically, which Lightning's way through a temporary folder may not."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_atomically(Path(path), lambda file: torch.save(checkpoint, file))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class _StoredDtype:
    """This class stands in for `numpy.dtype` in a checkpoint, and admits plain numbers only."""

    def __init__(self, code: str, *_: object) -> None:
        if code[0] not in "fiub":
            raise pickle.UnpicklingError(f"a NumPy scalar of type {code}")
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


def _stored_scalar(stored: _StoredDtype, content: bytes) -> Any:
    return np.frombuffer(content, stored.dtype).item()


# Format 1 holds NumPy scalars if the run's settings did. They are read as Python's numbers.
_STAND_INS: list[Any] = [
    (_StoredDtype, "numpy.dtype"),
    (_stored_scalar, "numpy._core.multiarray.scalar"),
    (_stored_scalar, "numpy.core.multiarray.scalar"),
]


def _load(path: Path) -> Any:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        if torch.__version__ < "2.6":
            raise ImportError("If it holds NumPy scalars, torch 2.6 or later opens it.") from None
        with torch.serialization.safe_globals(_STAND_INS):
            return torch.load(path, map_location="cpu", weights_only=True)


def read_checkpoint(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"{path.parent} has no {path.name}. Make one with deep-particle train.")
    try:
        checkpoint = _load(path)
    except Exception as error:  # A damaged pickle can raise nearly anything.
        advice = f". {error}" if isinstance(error, ImportError) else ""
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain data{advice}"
        ) from None
    check_version(path, checkpoint.get("format_version") if isinstance(checkpoint, dict) else None)
    return checkpoint
