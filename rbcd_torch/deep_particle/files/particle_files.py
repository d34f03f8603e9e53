"""This module reads and writes particles as .npy, .npz and delimited text. It never unpickles."""

import csv
import io
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats
from .columns import Column, NamedCloud, check_column, column_index, refuse_weight_names
from .storage import PARTICLES_VERSION, check_version, write_atomically
from .text import parse_table
from .text_rows import HEAD_BYTES, as_text

#: `write_particles` writes these formats.
SUFFIXES = (".npy", ".npz", ".csv")
#: An .npy file begins with the first of these. An .npz file is a zip archive, with the second.
_NUMPY_SIGNATURES = (b"\x93NUMPY", b"PK")


def read_particles(
    path: str | Path,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    columns: Sequence[Column] | None = None,
) -> Floats:
    r"""Read particles from a .npy, .npz or delimited text file that has one particle in each row.

    An .npz file must hold one array, or one named `particles`. For text, the encoding, delimiter,
    decimal mark and header are detected. Where that is ambiguous, the error names the option.

    The columns keep the file's order. To match those of several files by name, give `train` the
    files' paths. Do so too for an .npz file with `weights`, which this function does not return.

    Args:
        path: This is the file to read.
        header: This says whether the first row of a text file's table holds names.
        decimal: This is a text file's decimal mark, "." or ",".
        columns: These columns hold the coordinates, by name or counted from 1. By default all do,
            except a text file's empty columns and a pandas index.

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
    columns: Sequence[Column] | None = None,
    weights: Column | None = None,
) -> NamedCloud:
    """Read a file as `read_particles` does, and keep its weights and its columns' names."""
    path = Path(path)
    header = checks.as_number("header", header)
    if isinstance(columns, str):
        columns = [columns]
    columns = [
        check_column("each of columns", each) for each in ([] if columns is None else columns)
    ]
    if weights is not None:
        weights = check_column("weights", weights)
    try:  # The errors in here call the file "it", and get its path put before them.
        with path.open("rb", buffering=HEAD_BYTES) as file:
            assert isinstance(file, io.BufferedReader)
            if path.suffix.lower() in (".npy", ".npz") or file.peek().startswith(_NUMPY_SIGNATURES):
                cloud = _parse_numpy_file(file.read(), columns, weights)
            else:
                with as_text(file) as lines:
                    cloud = parse_table(lines, header, decimal, columns, weights)
        checks.refuse_not_finite("it", cloud.points)
        n, dim = cloud.points.shape
        if dim > max(n, 3):
            raise ValueError(
                f"it has {n} rows of {dim} numbers. Transpose it, so that each particle has a row."
            )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return cloud._replace(source=str(path), points=np.ascontiguousarray(cloud.points))


def _parse_numpy_file(content: bytes, columns: list[Column], weights: Column | None) -> NamedCloud:
    arrays = load_arrays(content)
    masses = None
    if isinstance(weights, str) and weights not in arrays:
        raise ValueError(f"it has no array {weights!r}. It holds {sorted(arrays)}.")
    if len(arrays) > 1:
        masses = arrays.pop(weights if isinstance(weights, str) else "weights", None)
    if "particles" in arrays:
        array = arrays.pop("particles")
    elif len(arrays) == 1:
        _, array = arrays.popitem()
    else:
        raise ValueError(f"it holds {sorted(arrays)}; name the right array 'particles'")
    points = checks.check_points("it", array)
    width = points.shape[1]
    indices = [column_index(column, width, []) for column in columns] or list(range(width))
    if isinstance(weights, int):
        masses = points[:, column_index(weights, width, [])]
        indices = [index for index in indices if index != weights - 1]
    if masses is None and not columns:
        refuse_weight_names(arrays)
    return NamedCloud("it", checks.check_points("it", points[:, indices]), None, masses)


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


def write_particles(
    path: Path, particles: Floats, names: Sequence[str] = (), **extras: Any
) -> None:
    """Write in the suffix's format. Only .csv has the names, and only .npz the `extras`."""
    suffix = path.suffix.lower()
    checks.check_choice("the suffix", suffix, SUFFIXES)

    def write(file: BinaryIO) -> None:
        if suffix == ".npy":
            np.save(file, particles)
        elif suffix == ".npz":
            np.savez(file, format_version=PARTICLES_VERSION, particles=particles, **extras)
        else:
            np.savetxt(
                file,
                particles,
                "%.17e",
                ",",
                header=_csv_header(names),
                comments="",
                encoding="utf-8",
            )

    write_atomically(path, write)


def _csv_header(names: Sequence[str]) -> str:
    """An apostrophe keeps a name from being read as a formula, a number or a comment."""
    cells = [name if name[:1].isalpha() else f"'{name}" for name in names]
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n")
