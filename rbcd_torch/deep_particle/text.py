"""This module parses tables of numbers as MATLAB, NumPy, pandas and spreadsheets save them."""

import codecs
import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats
from .._common.checks import check_choice, check_count

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|na|#?n/a|null|#[a-z/0]+[!?])", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?([1-9]\d{0,2},\d{3}|\d{1,3})")
_SPLIT_DECIMAL = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _BOMS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) // 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    # Numbers are ASCII in every code page, so a byte that fails can only spoil a name.
    text = content.decode(encoding, errors="replace").rstrip("\x1a")
    if "\0" in text:
        raise ValueError("it is a binary file. Save it as .npy, .npz or delimited text.")
    return text.translate({0xFEFF: None, 0x200B: None, 0x2212: "-", 0xA0: " "})


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Detect the delimiter from the last lines, since titles come first. None is white space."""
    sample = [line.strip() for line in lines[len(lines) // 2 :]]
    for mark in ";|\t":
        if all(mark in line for line in sample):
            return mark
    if decimal == "," or not any("," in line for line in sample):
        return None
    if all(re.search(r"\d +[+-]?\d", line) and "." not in line for line in sample):
        return None  # The commas are decimal marks, and spaces separate the numbers.
    if decimal is None and all(_SPLIT_DECIMAL.fullmatch(line) for line in sample):
        raise ValueError(
            f"{sample[-1]!r} could be two numbers, or one with a decimal comma. "
            "Pass --decimal . or --decimal , to say which."
        )
    return ","


def _split_line(number: int, line: str, delimiter: str | None) -> _Row:
    if delimiter is None:
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number} cannot be read: {error}") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return _Row(number, cells)


def _rows(lines: list[str], decimal: str | None) -> tuple[list[_Row], str | None]:
    """Split the lines that are neither blank nor comments, and return the delimiter too."""
    filled = {
        number: line
        for number, line in enumerate(lines, 1)
        if line.strip(' \t,;|"') and not _is_comment(line.strip())
    }
    delimiter = _delimiter(list(filled.values()), decimal) if filled else None
    return [_split_line(number, line, delimiter) for number, line in filled.items()], delimiter


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "%")) and not _MISSING.match(line)


def _is_data(row: _Row, columns: Sequence[int] | None, width: int) -> bool:
    """Tell data from a header. A damaged first row is data, so that it gets reported."""
    cells = [cell for at, cell in enumerate(row.cells, 1) if columns is None or at in columns]
    numeric = [bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell)) for cell in cells if cell]
    return any(numeric) and (all(numeric) or len(row.cells) == width)


def _split_header(
    rows: list[_Row], header: bool | None, columns: Sequence[int] | None
) -> tuple[list[str], list[_Row]]:
    """Split the rows into the column names, if any, and the data. Titles are dropped."""
    width = len(rows[len(rows) // 2].cells)
    first = next((at for at, row in enumerate(rows) if _is_data(row, columns, width)), len(rows))
    names, data = rows[first - 1].cells if first else [], rows[first:]
    if not data or (len(names) == width and header is not False):
        return names, data
    cells = data[0].cells
    counting = [str(k) for k in range(len(cells))]
    if header or (header is None and len(cells) > 1 and cells == ["", *counting[:-1]]):
        return cells, data[1:]
    if header is None and cells == counting:
        raise ValueError(
            f"line {data[0].line} could be a particle, or the column numbers that pandas writes. "
            "Pass --header or --no-header."
        )
    return ([] if header is False else names), data


def select_columns(columns: Sequence[int] | None, width: int) -> list[int]:
    for column in columns or ():
        check_count("each of columns", column, 1)
        if column > width:
            raise ValueError(f"it has {width} columns, so there is no column {column}")
    return [column - 1 for column in columns] if columns else list(range(width))


def _coordinate_columns(names: list[str], data: list[_Row], width: int) -> list[int]:
    """Choose every column except the empty ones and an index that pandas or R wrote."""
    used = [at for at in range(width) if any(row.cells[at] for row in data)]
    for at, name in enumerate(names if len(names) >= width else []):
        if name and at not in used:
            raise ValueError(f"column {at + 1}, {name!r}, is empty. Choose others with --columns.")
    first = used[0]
    if len(used) > 1 and len(names) == width and names[first] in ("", "Unnamed: 0"):
        return used[1:]
    numbers = [row.cells[first] for row in data]
    counts = any(numbers == list(map(str, range(k, k + len(data)))) for k in (0, 1))
    if len(used) > 1 and len(data) > 2 and counts:
        rest = " ".join(str(at + 1) for at in used[1:])
        raise ValueError(
            f"column {first + 1} counts the rows, so it may not be a coordinate. "
            f"Pass --columns {rest} to leave it out, or --columns {first + 1} {rest} to keep it."
        )
    return used


def _check_marks(data: list[_Row], delimiter: str | None, decimal: str | None) -> None:
    """Refuse a file with both marks, or with commas that could be thousands separators."""
    seen = {
        mark: next(((row.line, cell) for row in data for cell in row.cells if mark in cell), None)
        for mark in ".,"
    }
    mark = decimal or ("," if seen[","] else ".")
    if (other := seen["." if mark == "," else ","]) is not None:
        raise ValueError(
            f"line {other[0]} has {other[1]!r}, but the decimal mark seems to be {mark!r}. "
            "Save the file with one decimal mark and no thousands separators."
        )
    grouped = (_GROUPED.fullmatch(cell) for row in data for cell in row.cells)
    if decimal is None and seen[","] and delimiter != ";" and all(grouped):
        raise ValueError(
            f"the comma in {seen[','][1]!r} (line {seen[','][0]}) could mark decimals or "
            "thousands. Pass --decimal , or save the file without thousands separators."
        )


def _comment_names(line: str) -> list[str]:
    """Read a comment as column names, which `numpy.savetxt` writes so. A remark gives none."""
    text = line.strip().lstrip("#%")
    # The header is written by hand, so its delimiter need not be the table's.
    words = re.split(r"[,;|\t]", text.strip())
    if len(words) == 1:
        words = text.split()
    names = [word.strip(' "') for word in words]
    if "=" in text or ":" in text or any(map(_NUMBER.fullmatch, names)):
        return []
    return names


def _column_names(
    lines: list[str], rows: list[_Row], data: list[_Row], delimiter: str | None, kept: list[int]
) -> tuple[str, ...] | None:
    """Find the names of the `kept` columns in the lines above the data."""
    width = len(data[len(data) // 2].cells)
    if width == 1:
        return None  # One column has no order to get wrong, and its name looks like a title.
    above = [row.cells for row in rows[: len(rows) - len(data)]]
    comments = [line for line in lines[: data[0].line - 1] if _is_comment(line.strip())]
    # The nearest line comes first, and comments come last.
    headers = [cells for cells in reversed(above) if len(cells) >= width]
    if delimiter is None:
        headers = [cells for cells in headers if len(cells) == width]
    if above and 1 < len(above[-1]) < width:
        numbered = all(row.cells[0] == str(k) for k, row in enumerate(data, 1))
        if numbered and 0 not in kept and len(above[-1]) == width - 1:
            headers.append(["", *above[-1]])  # R gives its row numbers no cell in the header.
        elif delimiter is not None:
            headers.append(above[-1] + [""] * (width - len(above[-1])))
    headers += [names for names in map(_comment_names, reversed(comments)) if len(names) == width]
    candidates = [tuple(cells[at] for at in kept) for cells in headers]
    # A row with repeats, such as units below the names, serves only if no other does.
    distinct = [names for names in candidates if len(set(names)) == len(set(kept))]
    return next(iter(distinct or candidates), None)


def parse_table(
    content: bytes, header: bool | None, decimal: str | None, columns: Sequence[int] | None
) -> tuple[Floats, tuple[str, ...] | None]:
    """Return the coordinates, and the names of their columns if the file has any."""
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    lines = re.split(r"\r\n|\r|\n", _decode(content))
    rows, delimiter = _rows(lines, decimal)
    names, data = _split_header(rows, header, columns) if rows else ([], [])
    if delimiter is None and data and len(names) != len(data[0].cells):
        names = []  # Words that do not match the columns in number are a title.
    if not data:
        raise ValueError("it has no rows of numbers")
    width = len(data[len(data) // 2].cells)
    for row in data:
        if len(row.cells) != width and not (columns and len(row.cells) >= max(columns)):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} values, but others have {width}. It reads "
                f"{lines[row.line - 1][:40]!r}. Mend it, or put # before it if it is no particle."
            )
    kept = select_columns(columns, width) if columns else _coordinate_columns(names, data, width)
    kept_names = None if header is False else _column_names(lines, rows, data, delimiter, kept)
    data = [_Row(row.line, [row.cells[at] for at in kept]) for row in data]
    for row in data:
        for at, cell in zip(kept, row.cells, strict=True):
            if not _NUMBER.fullmatch(cell):
                raise ValueError(
                    f"line {row.line}, column {at + 1} has {cell[:40]!r}, which is not a finite "
                    "number. Mend it, or choose other columns with --columns."
                )
    _check_marks(data, delimiter, decimal)
    plain = str.maketrans(",dD", ".ee")
    points = np.array([[float(cell.translate(plain)) for cell in row.cells] for row in data])
    return points, kept_names
