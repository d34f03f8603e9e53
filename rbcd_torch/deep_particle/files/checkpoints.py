"""This module reads and writes checkpoints. Reading never runs code from the file."""

import copy
import pickle
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from .. import migrations
from .storage import check_version, write_atomically


class SafeCheckpoints(TorchCheckpointIO):
    """This plugin gives Lightning atomic saves, and loads that run no code.

    Lightning's own save goes through a temporary folder, from which a move need not be atomic.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_atomically(Path(path), lambda file: torch.save(_move_to_cpu(checkpoint), file))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


def _move_to_cpu(value: Any) -> Any:
    """Copy nested containers with their tensors on the CPU, so that any machine can load them."""
    if isinstance(value, torch.Tensor):
        return value.cpu()
    if type(value) in (list, tuple):
        return type(value)(map(_move_to_cpu, value))
    if not isinstance(value, dict):
        return value
    moved = copy.copy(value)  # This keeps the metadata that a state dict has as an attribute.
    moved.update({key: _move_to_cpu(item) for key, item in value.items()})
    return moved


def _load_plain_data(path: Path) -> Any:
    """Load tensors and plain data. If the file has more, try again with NumPy's scalars."""
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        if torch.__version__ < "2.6":
            raise ImportError("If it holds NumPy scalars, torch 2.6 or later opens it.") from None
        with torch.serialization.safe_globals(migrations.NUMPY_STAND_INS):
            return torch.load(path, map_location="cpu", weights_only=True)


def read_checkpoint(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"{path.parent} has no {path.name}. Make one with deep-particle train.")
    try:
        checkpoint = _load_plain_data(path)
    except Exception as error:  # A damaged pickle can raise nearly anything.
        advice = f". {error}" if isinstance(error, ImportError) else ""
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain data{advice}"
        ) from None
    version = checkpoint.get("format_version") if isinstance(checkpoint, dict) else None
    check_version(path, version)
    return migrations.checkpoint(checkpoint)
