"""This module reads tables of numbers as simulations, MATLAB, pandas and spreadsheets save them.

It finds a table's layout from its first lines, and `text_numbers.py` reads all lines by that. An
error calls the file "it", since the caller puts the file's path before the message.
"""

from collections.abc import Iterator

import numpy as np

from ..._common.arrays import Floats
from ..._common.checks import check_choice
from .columns import Column, NamedCloud, column_index, refuse_weight_names
from .text_header import find_headers, split_header, unwrap_lammps
from .text_numbers import NumberReader
from .text_rows import detect_delimiter, read_blocks, split_rows, usual_width

#: pandas and R leave the name of their index empty. pandas gives it this name on reading it back.
_INDEX_NAMES = ("", "Unnamed: 0")
#: LAMMPS writes these before an atom's coordinates.
_ATOM_LABELS = ["id", "type"]
#: A column rises evenly if it has this many rows, and its steps agree to this share.
_LEAST_EVEN_ROWS = 5
_STEP_TOLERANCE = 0.05


def parse_table(
    file: Iterator[str],
    header: bool | None,
    decimal: str | None,
    columns: list[Column],
    weights: Column | None,
) -> NamedCloud:
    """Read a cloud. The other arguments are those of `read_named_cloud`."""
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    blocks = read_blocks(file)
    _, text = next(blocks, (1, ""))
    lines = unwrap_lammps(text.split("\n"))
    delimiter = detect_delimiter(lines, decimal)
    rows = split_rows(lines, 1, delimiter)
    header_cells, data = split_header(rows, header, [k for k in columns if isinstance(k, int)])
    if not data:
        raise ValueError("it has no rows of numbers. If it is binary, save it as .npy or as text.")
    if delimiter is None and len(header_cells) != len(data[0].cells):
        header_cells = []  # Words that do not match the columns in number are a title.
    width = usual_width(data)

    def headers_of(coordinates: list[int]) -> list[list[str]]:
        rows_above = rows[: len(rows) - len(data)]
        headers = find_headers(lines, rows_above, data, delimiter, coordinates)
        return [] if header is False else [cells[:width] for cells in headers]

    coordinates = [column_index(column, width, headers_of([])) for column in columns]
    extra = [] if weights is None else [column_index(weights, width, headers_of([]))]
    empty = None
    if not columns:
        empty = [k for k in range(width) if not any(any(row.cells[k : k + 1]) for row in data)]
        coordinates = _detect_coordinates(header_cells, width, empty)
    coordinates = [index for index in coordinates if index not in extra]
    if not coordinates:
        raise ValueError("it has no column but that of the weights")

    reader = NumberReader(delimiter, decimal, width, coordinates + extra, empty)
    parts = [reader.read_rows(data, lines, 1)]
    parts += [reader.read_block(text, number) for number, text in blocks]
    numbers = np.concatenate(parts)
    points = numbers[:, : len(coordinates)]
    # One column has no order to get wrong, and its name looks like a title.
    headers = headers_of(coordinates) if width > 1 else []
    names = tuple(headers[0][index] for index in coordinates) if headers else None
    if not columns:
        refuse_weight_names(names or ())
        _refuse_counter(points, coordinates, names)
    return NamedCloud("it", points, names, numbers[:, -1] if extra else None)


def _detect_coordinates(header_cells: list[str], width: int, empty: list[int]) -> list[int]:
    """Choose every column except the empty ones and an index that pandas or R wrote."""
    filled = [column for column in range(width) if column not in empty]
    if len(header_cells) >= width:
        for column, name in enumerate(header_cells):
            if name and column not in filled:
                raise ValueError(
                    f"column {column + 1}, {name!r}, is empty. Choose others with --columns."
                )
    first, *others = filled
    has_index = others and len(header_cells) == width and header_cells[first] in _INDEX_NAMES
    return others if has_index else filled


def _refuse_counter(points: Floats, coordinates: list[int], names: tuple[str, ...] | None) -> None:
    """Refuse a first column that counts the rows, or rises evenly as a time does."""
    first, *others = (str(index + 1) for index in coordinates)
    if list(names or ())[:2] == _ATOM_LABELS:
        raise ValueError(
            f"its atoms' labels are no coordinates. Choose with --columns among {names}."
        )
    if not others or len(points) < 3:
        return
    steps = np.diff(points[:, 0])
    counts = points[0, 0] in (0, 1) and (steps == 1).all()
    rises_evenly = len(points) >= _LEAST_EVEN_ROWS and np.ptp(steps) < _STEP_TOLERANCE * steps.min()
    if counts or rises_evenly:
        listing = " ".join(others)
        raise ValueError(
            f"column {first} counts the rows or rises evenly, so it may not be a coordinate. Pass "
            f"--columns {listing} to leave it out, or --columns {first} {listing} to keep it."
        )
