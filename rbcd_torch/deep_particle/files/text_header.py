"""This module finds where a text file's particles begin, and what their columns are called."""

import re
from collections.abc import Sequence

from .text_rows import NOT_FINITE, NUMBER, TextRow, is_comment, usual_width


def split_header(
    rows: list[TextRow], header: bool | None, columns: Sequence[int] | None
) -> tuple[list[str], list[TextRow]]:
    """Return the cells of the row above the data, if there is one, and the rows of data.

    `header` and `columns` are the arguments of `read_particles`.
    """
    if not rows:
        return [], []
    width = usual_width(rows)
    data_indices = (index for index, row in enumerate(rows) if _is_data(row, columns, width))
    first = next(data_indices, len(rows))
    cells_above = rows[first - 1].cells if first else []
    data = rows[first:]
    if header is False:
        return [], data
    if not data or len(cells_above) == width:
        return cells_above, data

    # No row of words fits the table, but its first row of numbers may be a header.
    first_cells = data[0].cells
    column_numbers = [str(column) for column in range(len(first_cells))]
    is_pandas_header = len(first_cells) > 1 and first_cells == ["", *column_numbers[:-1]]
    if header or (header is None and is_pandas_header):
        return first_cells, data[1:]
    if header is None and first_cells == column_numbers:
        raise ValueError(
            f"line {data[0].line_number} could be a particle, or the column numbers that pandas "
            "writes. Pass --header or --no-header."
        )
    return cells_above, data


def _is_data(row: TextRow, columns: Sequence[int] | None, width: int) -> bool:
    """Tell data from a header. A damaged first row is data, so that it gets reported."""
    cells = row.cells
    if columns is not None:
        cells = [cell for column, cell in enumerate(cells, 1) if column in columns]
    numeric = [bool(NUMBER.fullmatch(cell) or NOT_FINITE.fullmatch(cell)) for cell in cells if cell]
    return any(numeric) and (all(numeric) or len(row.cells) == width)


def find_column_names(
    lines: list[str],
    rows_above: list[TextRow],
    data: list[TextRow],
    delimiter: str | None,
    coordinates: list[int],
) -> tuple[str, ...] | None:
    """Find the names of the columns with the indices `coordinates`, in the lines above the data.

    Rows are preferred to comments, and among each the one nearest to the data.
    """
    width = usual_width(data)
    if width == 1:
        return None  # One column has no order to get wrong, and its name looks like a title.
    lines_above = lines[: data[0].line_number - 1]
    headers = [
        *_full_headers(rows_above, width, delimiter),
        *_short_header(rows_above, data, delimiter, coordinates),
        *_comment_headers(lines_above, width),
    ]
    candidates = [tuple(cells[column] for column in coordinates) for cells in headers]
    # A row with repeats, such as units below the names, serves only if no other does.
    for names in candidates:
        if len(set(names)) == len(set(coordinates)):
            return names
    return candidates[0] if candidates else None


def _full_headers(rows_above: list[TextRow], width: int, delimiter: str | None) -> list[list[str]]:
    """List the rows that have a cell for each column, from the last to the first."""
    rows = [row.cells for row in reversed(rows_above)]
    if delimiter is None:  # Split at white space, a row with more words than columns is a title.
        return [cells for cells in rows if len(cells) == width]
    return [cells for cells in rows if len(cells) >= width]


def _short_header(
    rows_above: list[TextRow], data: list[TextRow], delimiter: str | None, coordinates: list[int]
) -> list[list[str]]:
    """Pad the row just above the data, if it names only some columns. The list has it, or none."""
    width = usual_width(data)
    cells = rows_above[-1].cells if rows_above else []
    if not 1 < len(cells) < width:
        return []
    has_row_numbers = all(row.cells[0] == str(number) for number, row in enumerate(data, 1))
    if has_row_numbers and 0 not in coordinates and len(cells) == width - 1:
        return [["", *cells]]  # R gives its row numbers no cell in the header.
    if delimiter is None:
        return []
    return [cells + [""] * (width - len(cells))]


def _comment_headers(lines_above: list[str], width: int) -> list[list[str]]:
    """List the comments that have a name for each column, from the last to the first.

    `numpy.savetxt` writes its header as a comment. One with a number, = or : is a remark instead.
    """
    headers = []
    for line in filter(is_comment, reversed(lines_above)):
        text = line.strip().lstrip("#%")
        # The header is written by hand, so its delimiter need not be the table's.
        words = re.split(r"[,;|\t]", text.strip())
        if len(words) == 1:
            words = text.split()
        names = [word.strip(' "') for word in words]
        is_remark = "=" in text or ":" in text or any(map(NUMBER.fullmatch, names))
        if len(names) == width and not is_remark:
            headers.append(names)
    return headers
