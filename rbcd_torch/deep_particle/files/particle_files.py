"""This module reads and writes particles as .npy, .npz and delimited text. It never unpickles."""

import io
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats
from .columns import NamedCloud
from .storage import PARTICLES_VERSION, check_version, write_atomically
from .text import column_indices, parse_table

#: `write_particles` writes these formats.
SUFFIXES = (".npy", ".npz", ".csv")
#: An .npy file begins with the first of these. An .npz file is a zip archive, with the second.
_NUMPY_SIGNATURES = (b"\x93NUMPY", b"PK")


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
    return read_named_cloud(path, header=header, decimal=decimal, columns=columns).points


def read_named_cloud(
    path: str | Path,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    columns: Sequence[int] | None = None,
) -> NamedCloud:
    """Read a file as `read_particles` does, and keep the names of a text file's columns."""
    path = Path(path)
    header = checks.as_number("header", header)
    if columns is not None:
        columns = [checks.as_number("columns", column) for column in columns]
    content = path.read_bytes()
    is_numpy = path.suffix.lower() in (".npy", ".npz") or content.startswith(_NUMPY_SIGNATURES)
    try:  # The errors in here call the file "it", and get its path put before them.
        if is_numpy:
            points = _parse_numpy_file(content, columns)
            names = None
        else:
            points, names = parse_table(content, header, decimal, columns)
        checks.refuse_not_finite("it", points)
        n, dim = points.shape
        if dim > max(n, 3):
            raise ValueError(
                f"it has {n} rows of {dim} numbers. Transpose it, so that each particle has a row."
            )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return NamedCloud(str(path), np.ascontiguousarray(points), names)


def _parse_numpy_file(content: bytes, columns: Sequence[int] | None) -> Floats:
    arrays = load_arrays(content)
    if "particles" in arrays:
        array = arrays["particles"]
    elif len(arrays) == 1:
        (array,) = arrays.values()
    else:
        raise ValueError(f"it holds {sorted(arrays)}; name the right array 'particles'")
    points = checks.check_points("it", array)
    return points[:, column_indices(columns, points.shape[1])]


def load_arrays(content: bytes) -> dict[str, Any]:
    """Return the arrays of an .npz file by name, or that of an .npy file as `particles`."""
    if not content.startswith(_NUMPY_SIGNATURES):
        raise ValueError("it is not a NumPy file")
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        arrays = {"particles": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(f"it is damaged, or holds Python objects ({error})") from None
    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise ValueError("it is a zip archive or a workbook, not a NumPy file. Save it as CSV.")
    if "format_version" in arrays:  # A file that the user saved has none.
        version = arrays.pop("format_version").tolist()
        check_version("it", version, PARTICLES_VERSION)
    return arrays


def write_particles(path: Path, particles: Floats, **extras: Any) -> None:
    """Write in the format that the suffix names. Only .npz holds the version and the `extras`."""
    suffix = path.suffix.lower()
    checks.check_choice("the suffix", suffix, SUFFIXES)

    def write(file: BinaryIO) -> None:
        if suffix == ".npy":
            np.save(file, particles)
        elif suffix == ".npz":
            np.savez(file, format_version=PARTICLES_VERSION, particles=particles, **extras)
        else:
            np.savetxt(file, particles, fmt="%.17e", delimiter=",")

    write_atomically(path, write)
