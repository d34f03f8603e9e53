"""This module finds where a text file's particles begin, and what their columns are called."""

import re
from collections.abc import Sequence

from .text_rows import NOT_FINITE, NUMBER, TextRow, is_comment, usual_width


def split_header(
    rows: list[TextRow], header: bool | None, columns: Sequence[int]
) -> tuple[list[str], list[TextRow]]:
    """Return the cells of the row above the data, if there is one, and the rows of data.

    `header` is the argument of `read_particles`, and `columns` are those that it chose by number.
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


def _is_data(row: TextRow, columns: Sequence[int], width: int) -> bool:
    """Tell data from a header. A damaged first row is data, so that it gets reported."""
    cells = row.cells
    if columns:
        cells = [cell for column, cell in enumerate(cells, 1) if column in columns]
    numeric = [bool(NUMBER.fullmatch(cell) or NOT_FINITE.fullmatch(cell)) for cell in cells if cell]
    return any(numeric) and (all(numeric) or len(row.cells) == width)


def find_headers(
    lines: list[str],
    rows_above: list[TextRow],
    data: list[TextRow],
    delimiter: str | None,
    coordinates: list[int],
) -> list[list[str]]:
    """List the lines above the data that may name its columns, the likeliest first.

    Rows are preferred to comments, and among each the one nearest to the data. A row with repeats
    among the `coordinates`, such as units below the names, comes last.
    """
    width = usual_width(data)
    headers = [
        *_full_headers(rows_above, width, delimiter),
        *_short_header(rows_above, data, delimiter, coordinates),
        *_comment_headers(lines[: data[0].line_number - 1], width),
    ]
    compared = set(coordinates or range(width))
    return sorted(headers, key=lambda cells: len({cells[k] for k in compared}) < len(compared))


def unwrap_lammps(lines: list[str]) -> list[str]:
    """If the lines begin a LAMMPS dump, leave only its table of atoms, under their names."""
    for index, line in enumerate(lines):
        if line.startswith("ITEM: ATOMS"):
            refuse_later_frames(lines[index + 1 :], index + 2)
            return [""] * index + [line.removeprefix("ITEM: ATOMS"), *lines[index + 1 :]]
    return lines


def refuse_later_frames(lines: list[str], first_number: int) -> None:
    for number, line in enumerate(lines, first_number):
        if line.startswith("ITEM:"):
            raise ValueError(
                f"it has several frames, and the second begins at line {number}. Keep one frame, "
                "or delete all but the rows of atoms after the first, to join them."
            )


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
        text = line.strip()
        if text.startswith(("@", "#! SET")):  # These are settings, of GROMACS and of PLUMED.
            continue
        text = text.removeprefix("#! FIELDS").lstrip("#%")
        # The header is written by hand, so its delimiter need not be the table's.
        words = re.split(r"[,;|\t]", text.strip())
        if len(words) == 1:
            words = text.split()
        names = [word.strip(' "') for word in words]
        is_remark = "=" in text or ":" in text or any(map(NUMBER.fullmatch, names))
        if len(names) == width and not is_remark:
            headers.append(names)
    return headers
