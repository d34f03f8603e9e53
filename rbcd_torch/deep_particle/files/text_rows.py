"""This module reads a text file's lines, finds their delimiter, and splits them into cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import charset_normalizer

#: A number may have a decimal comma, and Fortran's exponent letter D.
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
#: Programs write these in place of a number. They include a spreadsheet's errors, such as #DIV/0!.
NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|na|#?n/a|null|#[a-z/0]+[!?])", re.IGNORECASE)
#: A line like this could be one number with a decimal comma, or two integers.
_ONE_OR_TWO_NUMBERS = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
_SPACE_BETWEEN_NUMBERS = re.compile(r"\d +[+-]?\d")
#: A cell like this holds several numbers, unless the spaces only separate its thousands.
_SEVERAL_NUMBERS = re.compile(
    rf"(?![+-]?\d{{1,3}}( \d{{3}})+([.,]\d+)?$)({NUMBER.pattern} +)+{NUMBER.pattern}"
)
#: Comments begin so. GROMACS writes the settings of a plot after @.
_COMMENT = re.compile(r"[#%]|@(\s|$|type\b|target\b|with\b)", re.IGNORECASE)
#: In these encodings each digit has a zero byte. The encoding is judged on this many bytes.
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
HEAD_BYTES = 1 << 16
#: The layout is found from the first block of lines. Later blocks are this long.
_FIRST_BLOCK_LINES = 2000
_BLOCK_LINES = 20_000
_TO_ASCII = str.maketrans(
    {
        "\N{ZERO WIDTH NO-BREAK SPACE}": "",
        "\N{ZERO WIDTH SPACE}": "",
        "\N{SUBSTITUTE}": "",  # DOS ends a file with this.
        "\N{MINUS SIGN}": "-",
        "\N{NO-BREAK SPACE}": " ",
    }
)


class TextRow(NamedTuple):
    line_number: int  # Lines are counted from 1, as in an editor.
    cells: list[str]  # Empty cells at the end are left out.


def as_text(file: io.BufferedReader) -> io.TextIOWrapper:
    head = file.peek()[:HEAD_BYTES].rstrip(bytes(range(128, 256)))  # It ends with a whole letter.
    candidates = _WIDE_ENCODINGS if 0 in head else ["utf_8"]
    match = charset_normalizer.from_bytes(head, threshold=2, cp_isolation=candidates).best()
    # ASCII is the same in every code page, so the wrong one spoils only other letters.
    return io.TextIOWrapper(file, match.encoding if match else "cp1252", errors="replace")


def read_blocks(lines: Iterator[str]) -> Iterator[tuple[int, str]]:
    """Yield the text in blocks of whole lines, each with the number of its first line."""
    number = 1
    block: list[str] = []
    table_line_count = 0
    for line in lines:
        block.append(line)
        table_line_count += is_table_line(line)
        if table_line_count == _FIRST_BLOCK_LINES:
            break
    while block:
        text = "".join(block)
        if "\0" in text:
            raise ValueError("it is a binary file. Save it as .npy, .npz or delimited text.")
        yield number, text.translate(_TO_ASCII)
        number += len(block)
        block = list(itertools.islice(lines, _BLOCK_LINES))


def split_rows(lines: list[str], first_number: int, delimiter: str | None) -> list[TextRow]:
    """Split the lines of the table. The delimiter None stands for white space."""
    numbered = enumerate(lines, first_number)
    return [
        _split_line(number, line, delimiter) for number, line in numbered if is_table_line(line)
    ]


def is_table_line(line: str) -> bool:
    return not _is_blank(line) and not is_comment(line)


def _is_blank(line: str) -> bool:
    """Tell whether a line is empty but for delimiters, as a spreadsheet saves an empty row."""
    return not line.strip(' \t\n,;|"')


def is_comment(line: str) -> bool:
    line = line.strip()
    return bool(_COMMENT.match(line)) and not NOT_FINITE.match(line)


def detect_delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Detect the delimiter from the second half of the table, since titles come first."""
    lines = list(filter(is_table_line, lines))
    sample = [line.strip() for line in lines[len(lines) // 2 :]]
    if not sample or _mixes_spaces_and_tabs(sample):
        return None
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


def _mixes_spaces_and_tabs(lines: list[str]) -> bool:
    if not all("\t" in line for line in lines) or len({len(line.split()) for line in lines}) > 1:
        return False
    cells = (cell.strip() for line in lines for cell in line.split("\t"))
    return any(map(_SEVERAL_NUMBERS.fullmatch, cells))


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
