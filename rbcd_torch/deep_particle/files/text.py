"""This module parses tables of numbers as MATLAB, NumPy, pandas and spreadsheets save them.

An error calls the file "it", since the caller puts the file's path before the message.
"""

import re
from collections.abc import Sequence

import numpy as np

from ..._common.arrays import Floats
from ..._common.checks import check_choice, check_count
from .text_header import find_column_names, split_header
from .text_rows import NUMBER, TextRow, decode_lines, split_rows, usual_width

#: An integer below a million looks like this, if commas separate its thousands.
_INTEGER_WITH_THOUSANDS = re.compile(r"[+-]?([1-9]\d{0,2},\d{3}|\d{1,3})")
#: pandas and R leave the name of their index empty. pandas gives it this name on reading it back.
_INDEX_NAMES = ("", "Unnamed: 0")
#: This replaces a decimal comma and Fortran's exponent letter, which `float` does not read.
_TO_PYTHON_FLOAT = str.maketrans(",dD", ".ee")
#: An error quotes at most this many characters of the file.
_QUOTE_LENGTH = 40


def parse_table(
    content: bytes, header: bool | None, decimal: str | None, columns: Sequence[int] | None
) -> tuple[Floats, tuple[str, ...] | None]:
    """Return the coordinates, and the names of their columns if the file has any.

    `header`, `decimal` and `columns` are the arguments of `read_particles`.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    lines = decode_lines(content)
    rows, delimiter = split_rows(lines, decimal)
    header_cells, data = split_header(rows, header, columns)
    if not data:
        raise ValueError("it has no rows of numbers")
    if delimiter is None and len(header_cells) != len(data[0].cells):
        header_cells = []  # Words that do not match the columns in number are a title.

    width = usual_width(data)
    _check_widths(lines, data, width, columns)
    if columns:
        coordinates = column_indices(columns, width)
    else:
        coordinates = _detect_coordinates(header_cells, data, width)

    names = None
    if header is not False:
        rows_above = rows[: len(rows) - len(data)]
        names = find_column_names(lines, rows_above, data, delimiter, coordinates)

    data = [TextRow(row.line_number, [row.cells[k] for k in coordinates]) for row in data]
    _check_numbers(data, coordinates)
    _check_decimal_marks(data, delimiter, decimal)
    points = [[float(cell.translate(_TO_PYTHON_FLOAT)) for cell in row.cells] for row in data]
    return np.array(points), names


def column_indices(columns: Sequence[int] | None, width: int) -> list[int]:
    """Turn the user's columns, counted from 1, into indices. By default all columns are taken."""
    if not columns:
        return list(range(width))
    for column in columns:
        check_count("each of columns", column, 1)
        if column > width:
            raise ValueError(f"it has {width} columns, so there is no column {column}")
    return [column - 1 for column in columns]


def _detect_coordinates(header_cells: list[str], data: list[TextRow], width: int) -> list[int]:
    """Choose every column except the empty ones and an index that pandas or R wrote."""
    filled = [column for column in range(width) if any(row.cells[column] for row in data)]
    if len(header_cells) >= width:
        for column, name in enumerate(header_cells):
            if name and column not in filled:
                raise ValueError(
                    f"column {column + 1}, {name!r}, is empty. Choose others with --columns."
                )
    first, *others = filled
    if not others:
        return filled
    if len(header_cells) == width and header_cells[first] in _INDEX_NAMES:
        return others
    if len(data) > 2 and _counts_rows([row.cells[first] for row in data]):
        listing = " ".join(str(column + 1) for column in others)
        raise ValueError(
            f"column {first + 1} counts the rows, so it may not be a coordinate. Pass --columns "
            f"{listing} to leave it out, or --columns {first + 1} {listing} to keep it."
        )
    return filled


def _counts_rows(cells: list[str]) -> bool:
    """Tell whether a column's cells are the consecutive integers from 0 or from 1."""
    return any(cells == list(map(str, range(start, start + len(cells)))) for start in (0, 1))


def _check_widths(
    lines: list[str], data: list[TextRow], width: int, columns: Sequence[int] | None
) -> None:
    """Refuse a row of another width, unless the user chose columns and the row has them all."""
    for row in data:
        if len(row.cells) == width or (columns and len(row.cells) >= max(columns)):
            continue
        quote = lines[row.line_number - 1][:_QUOTE_LENGTH]
        raise ValueError(
            f"line {row.line_number} has {len(row.cells)} values, but others have {width}. It "
            f"reads {quote!r}. Mend it, or put # before it if it is no particle."
        )


def _check_numbers(data: list[TextRow], coordinates: list[int]) -> None:
    """Refuse a cell that is no finite number. `coordinates` has the cells' columns in the file."""
    for row in data:
        for column, cell in zip(coordinates, row.cells, strict=True):
            if not NUMBER.fullmatch(cell):
                raise ValueError(
                    f"line {row.line_number}, column {column + 1} has {cell[:_QUOTE_LENGTH]!r}, "
                    "which is not a finite number. Mend it, or choose other columns with --columns."
                )


def _check_decimal_marks(data: list[TextRow], delimiter: str | None, decimal: str | None) -> None:
    """Refuse a file with both marks, or with commas that could be thousands separators."""
    first_comma = _find_mark(data, ",")
    mark = decimal
    if mark is None:
        mark = "," if first_comma else "."
    other_mark = _find_mark(data, ".") if mark == "," else first_comma
    if other_mark:
        line_number, cell = other_mark
        raise ValueError(
            f"line {line_number} has {cell!r}, but the decimal mark seems to be {mark!r}. "
            "Save the file with one decimal mark and no thousands separators."
        )
    # Spreadsheets use semicolons as the delimiter where the comma marks decimals.
    if decimal is not None or first_comma is None or delimiter == ";":
        return
    if all(_INTEGER_WITH_THOUSANDS.fullmatch(cell) for row in data for cell in row.cells):
        line_number, cell = first_comma
        raise ValueError(
            f"the comma in {cell!r} (line {line_number}) could mark decimals or "
            "thousands. Pass --decimal , or save the file without thousands separators."
        )


def _find_mark(data: list[TextRow], mark: str) -> tuple[int, str] | None:
    """Return the line number and the text of the first cell that has this mark, if any does."""
    for row in data:
        for cell in row.cells:
            if mark in cell:
                return row.line_number, cell
    return None
