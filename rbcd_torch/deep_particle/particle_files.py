"""This module reads and writes particles as .npy, .npz and delimited text. It never unpickles."""

import io
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._common import checks
from .._common.arrays import Floats
from .columns import Table
from .storage import PARTICLES_VERSION, check_version, write_atomically
from .text import parse_table, select_columns

SUFFIXES = (".npy", ".npz", ".csv")
_NPY, _ZIP = b"\x93NUMPY", b"PK"


def read_particles(
    path: str | Path,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    columns: Sequence[int] | None = None,
) -> Floats:
    r"""Read particles from a .npy, .npz or delimited text file that has one particle in each row.

    An .npz file must hold one array, or one named `particles`. For text, the encoding, delimiter,
    decimal mark and header are detected. Where that is ambiguous, the error names the option.

    The columns keep the file's order. To match those of several files by name, give `train` the
    files' paths.

    Args:
        path: This is the file to read.
        header: This says whether the first row of a text file's table holds names.
        decimal: This is a text file's decimal mark, "." or ",".
        columns: These columns, counted from 1, hold the coordinates. By default all do, except a
            text file's empty columns and a pandas index.

    Returns:
        The particles come as a float64 array of shape (n, d).

    Raises:
        ValueError: The file is damaged, ambiguous, transposed or of a later format, or it has
            missing or infinite values.
        OSError: The file cannot be read.

    Example:
        >>> import pathlib, tempfile
        >>> from rbcd_torch.deep_particle import read_particles
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "cloud.csv")
        ...     _ = path.write_text("x;y\n0,5;1,5\n2,5;3,5\n")
        ...     read_particles(path).tolist()
        [[0.5, 1.5], [2.5, 3.5]]
    """
    return read_table(path, header=header, decimal=decimal, columns=columns).points


def read_table(
    path: str | Path,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    columns: Sequence[int] | None = None,
) -> Table:
    """Read a file as `read_particles` does, and keep the names of a text file's columns."""
    path, header = Path(path), checks.as_number("header", header)
    if columns is not None:
        columns = [checks.as_number("columns", column) for column in columns]
    content = path.read_bytes()
    try:
        if path.suffix.lower() in (".npy", ".npz") or content.startswith((_NPY, _ZIP)):
            arrays = load_arrays(content)
            if "particles" not in arrays and len(arrays) != 1:
                raise ValueError(f"it holds {sorted(arrays)}; name the right array 'particles'")
            points = checks.check_points("it", arrays.get("particles", next(iter(arrays.values()))))
            points = points[:, select_columns(columns, points.shape[1])]
            names = None
        else:
            points, names = parse_table(content, header, decimal, columns)
        checks.refuse_not_finite("it", points)
        if points.shape[1] > max(len(points), 3):
            raise ValueError(
                f"it has {len(points)} rows of {points.shape[1]} numbers. Transpose it, so that "
                "each particle has a row."
            )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return Table(str(path), np.ascontiguousarray(points), names)


def load_arrays(content: bytes) -> dict[str, Any]:
    if not content.startswith((_NPY, _ZIP)):
        raise ValueError("it is not a NumPy file")
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        arrays = {"particles": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(f"it is damaged, or holds Python objects ({error})") from None
    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise ValueError("it is a zip archive or a workbook, not a NumPy file. Save it as CSV.")
    version = arrays.pop("format_version", np.array(PARTICLES_VERSION)).tolist()
    check_version("it", version, PARTICLES_VERSION)
    return arrays


def write_particles(path: Path, particles: Floats, **extras: Any) -> None:
    """Write in the format that the suffix names. Only .npz holds the version and the `extras`."""
    writers: dict[str, Any] = {
        ".npy": lambda file: np.save(file, particles),
        ".npz": lambda file: np.savez(
            file, format_version=PARTICLES_VERSION, particles=particles, **extras
        ),
        ".csv": lambda file: np.savetxt(file, particles, "%.17e", ","),
    }
    write_atomically(path, writers[path.suffix.lower()])
