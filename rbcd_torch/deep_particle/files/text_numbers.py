"""This module reads the numbers of a table whose layout is known, with NumPy's parser."""

import dataclasses
import re

import numpy as np

from ..._common.arrays import Floats
from .text_header import refuse_later_frames
from .text_rows import NUMBER, TextRow, is_comment, split_rows

#: An integer below a million looks like this, if commas separate its thousands.
_INTEGER_WITH_THOUSANDS = re.compile(r"[+-]?([1-9]\d{0,2},\d{3}|\d{1,3})")
#: NumPy reads neither Fortran's exponent letter, nor a decimal comma.
_FROM_FORTRAN = str.maketrans("dD", "ee")
_FROM_COMMAS = str.maketrans(",dD", ".ee")
#: An error quotes at most this many characters of the file.
_QUOTE_LENGTH = 40


@dataclasses.dataclass
class NumberReader:
    delimiter: str | None
    decimal: str | None  # None until the user or a number has told.
    width: int
    columns: list[int]  # These are read, counted from 0.
    empty: list[int] | None  # These must stay empty. None if the user chose the columns.

    def read_block(self, text: str, first_number: int) -> Floats:
        """Read lines at once. If they are irregular, go through them one by one."""
        try:
            return self._read_regular(text)
        except ValueError:
            lines = text.split("\n")
        refuse_later_frames(lines, first_number)
        return self.read_rows(split_rows(lines, first_number, self.delimiter), lines, first_number)

    def _read_regular(self, text: str) -> Floats:
        has_commas = self.decimal == ","
        if (self.decimal != "." and "." in text) or (has_commas and self.delimiter == ","):
            raise ValueError("the decimal mark needs a closer look")
        text = text.translate(_FROM_COMMAS if has_commas else _FROM_FORTRAN)
        lines = text.strip("\n").split("\n")
        if any(mark in text for mark in "#%@"):
            lines = [line for line in lines if not is_comment(line)]
        if not any(map(str.strip, lines)):
            raise ValueError("there are no rows")
        # Delimiters at the end of a line add empty columns.
        width = max(self.width, len(lines[0].split(self.delimiter)) if self.delimiter else 0)
        fields = [(str(k), float if k in self.columns else "U1") for k in range(width)]
        table = np.loadtxt(lines, fields, None, self.delimiter, ndmin=1, quotechar='"')
        numbers = np.column_stack([table[str(k)] for k in self.columns])
        empty = [] if self.empty is None else [*self.empty, *range(self.width, width)]
        if not np.isfinite(numbers).all() or any((table[str(k)] != "").any() for k in empty):
            raise ValueError("some cell is wrong")
        return numbers

    def read_rows(self, rows: list[TextRow], lines: list[str], first_number: int) -> Floats:
        """Read rows that are split into cells, and name the first fault."""
        for row in rows:
            self._check_row(row, lines[row.line_number - first_number])
        rows = [TextRow(number, [cells[k] for k in self.columns]) for number, cells in rows]
        self._check_decimal_marks(rows)
        cells = [cell.translate(_FROM_COMMAS) for row in rows for cell in row.cells]
        return np.array(cells, float).reshape(-1, len(self.columns))

    def _check_row(self, row: TextRow, line: str) -> None:
        """If the user chose the columns, a row of another width is fine as long as it has them."""
        number, cells = row
        if self.empty is None:
            fits = len(cells) > max(self.columns)
        else:
            fits = len(cells) == self.width and not any(cells[k] for k in self.empty)
        if not fits:
            raise ValueError(
                f"line {number} has {len(cells)} values, but others have {self.width}. It reads "
                f"{line[:_QUOTE_LENGTH]!r}. Mend it, or put # before it if it is no particle."
            )
        for column in self.columns:
            if not NUMBER.fullmatch(cells[column]):
                raise ValueError(
                    f"line {number}, column {column + 1} has {cells[column][:_QUOTE_LENGTH]!r}, "
                    "which is not a finite number. Mend it, or choose other columns with --columns."
                )

    def _check_decimal_marks(self, rows: list[TextRow]) -> None:
        """Refuse a file with both marks, or with commas that could be thousands separators."""
        comma = _find_mark(rows, ",")
        point = _find_mark(rows, ".")
        was_known = self.decimal is not None
        self.decimal = self.decimal or ("," if comma else "." if point else None)
        if other := point if self.decimal == "," else comma:
            raise ValueError(
                f"line {other[0]} has {other[1]!r}, but the decimal mark seems to be "
                f"{self.decimal!r}. Save the file with one decimal mark and no thousands "
                "separators."
            )
        # Spreadsheets use semicolons as the delimiter where the comma marks decimals.
        if was_known or comma is None or self.delimiter == ";":
            return
        if all(_INTEGER_WITH_THOUSANDS.fullmatch(cell) for row in rows for cell in row.cells):
            raise ValueError(
                f"the comma in {comma[1]!r} (line {comma[0]}) could mark decimals or "
                "thousands. Pass --decimal , or save the file without thousands separators."
            )


def _find_mark(data: list[TextRow], mark: str) -> tuple[int, str] | None:
    """Return the line number and the text of the first cell that has this mark, if any does."""
    for row in data:
        for cell in row.cells:
            if mark in cell:
                return row.line_number, cell
    return None
