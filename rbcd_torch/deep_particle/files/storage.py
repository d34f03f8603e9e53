"""This module writes files atomically, and checks the format version that they carry."""

import io
import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

#: A run's settings, metrics and checkpoint carry this version. `migrations.py` opens earlier ones.
FORMAT_VERSION = 5
#: Particle files in .npz format carry this version.
PARTICLES_VERSION = 1


def check_version(source: object, version: Any, latest: int = FORMAT_VERSION) -> None:
    """Refuse a missing or later format version. `source` is what the error calls the file."""
    if version is None:
        raise ValueError(f"{source} has no format version: deep-particle did not write it")
    if version not in range(1, latest + 1):
        raise ValueError(
            f"{source} has format version {version}, but this release reads up to version "
            f"{latest}. Upgrade rbcd-torch."
        )


def write_atomically(path: Path, write: Callable[[io.BufferedWriter], object]) -> None:
    """Write so that `path` holds its old content or all of the new, however the process ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with temporary.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write the content atomically, with the present format version added."""
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1)
    write_atomically(path, lambda file: file.write(text.encode() + b"\n"))


def read_json(path: Path) -> dict[str, Any]:
    """Return the content that `write_json` was given."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from error
    version: Any = None
    if isinstance(content, dict):
        version = content.pop("format_version", None)
    check_version(path, version)
    return content
