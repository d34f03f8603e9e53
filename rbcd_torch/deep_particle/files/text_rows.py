"""This module splits a text file into rows of cells, and detects its encoding and delimiter."""

import codecs
import csv
import re
from typing import NamedTuple

#: A number may have a decimal comma, and Fortran's exponent letter D.
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
#: Programs write these in place of a number. They include a spreadsheet's errors, such as #DIV/0!.
NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|na|#?n/a|null|#[a-z/0]+[!?])", re.IGNORECASE)
#: A line like this could be one number with a decimal comma, or two integers.
_ONE_OR_TWO_NUMBERS = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
_SPACE_BETWEEN_NUMBERS = re.compile(r"\d +[+-]?\d")
#: UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOS_END_OF_FILE = "\x1a"
_TO_ASCII = str.maketrans(
    {
        "\N{ZERO WIDTH NO-BREAK SPACE}": "",
        "\N{ZERO WIDTH SPACE}": "",
        "\N{MINUS SIGN}": "-",
        "\N{NO-BREAK SPACE}": " ",
    }
)


class TextRow(NamedTuple):
    line_number: int  # Lines are counted from 1, as in an editor.
    cells: list[str]  # Empty cells at the end are left out.


def decode_lines(content: bytes) -> list[str]:
    # Numbers are ASCII in every code page, so a byte that fails can only spoil a name.
    text = content.decode(_detect_encoding(content), errors="replace").rstrip(_DOS_END_OF_FILE)
    if "\0" in text:
        raise ValueError("it is a binary file. Save it as .npy, .npz or delimited text.")
    return re.split(r"\r\n|\r|\n", text.translate(_TO_ASCII))


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if content.count(0) <= len(content) // 4:
        return "utf-8"
    # In UTF-16, the high byte of each ASCII character is zero.
    high_byte_is_second = content[1::2].count(0) > content[::2].count(0)
    return "utf-16-le" if high_byte_is_second else "utf-16-be"


def split_rows(lines: list[str], decimal: str | None) -> tuple[list[TextRow], str | None]:
    """Split the lines that are neither blank nor comments, and return the delimiter too.

    The delimiter None stands for white space.
    """
    table_lines = {
        number: line
        for number, line in enumerate(lines, 1)
        if not _is_blank(line) and not is_comment(line)
    }
    if not table_lines:
        return [], None
    delimiter = _detect_delimiter(list(table_lines.values()), decimal)
    rows = [_split_line(number, line, delimiter) for number, line in table_lines.items()]
    return rows, delimiter


def _is_blank(line: str) -> bool:
    """Tell whether a line is empty but for delimiters, as a spreadsheet saves an empty row."""
    return not line.strip(' \t,;|"')


def is_comment(line: str) -> bool:
    line = line.strip()
    return line.startswith(("#", "%")) and not NOT_FINITE.match(line)


def _detect_delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Detect the delimiter from the second half of the lines, since titles come first."""
    sample = [line.strip() for line in lines[len(lines) // 2 :]]
    for delimiter in ";|\t":
        if all(delimiter in line for line in sample):
            return delimiter
    if decimal == "," or not any("," in line for line in sample):
        return None
    if all(_SPACE_BETWEEN_NUMBERS.search(line) and "." not in line for line in sample):
        return None  # The commas are decimal marks, and spaces separate the numbers.
    if decimal is None and all(_ONE_OR_TWO_NUMBERS.fullmatch(line) for line in sample):
        raise ValueError(
            f"{sample[-1]!r} could be two numbers, or one with a decimal comma. "
            "Pass --decimal . or --decimal , to say which."
        )
    return ","


def _split_line(number: int, line: str, delimiter: str | None) -> TextRow:
    if delimiter is None:
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number} cannot be read: {error}") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return TextRow(number, cells)


def usual_width(rows: list[TextRow]) -> int:
    """Return the number of cells in the middle row, which is neither a title nor a footer."""
    return len(rows[len(rows) // 2].cells)
