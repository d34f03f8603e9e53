"""This module gives the clouds of one run the same order of columns, by the columns' names."""

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._common import checks
from .._common.arrays import Floats

_ADVICE = (
    "Give the columns the same names everywhere. To join them by position instead, pass "
    "--no-header with --columns, or plain arrays in Python."
)


class Table(NamedTuple):
    """A cloud of shape (n, d), with its d column names if it has any.

    `source` is what messages call the cloud.
    """

    source: str
    points: Floats
    names: tuple[str, ...] | None


def column_names(cloud: Any) -> tuple[str, ...] | None:
    """Return a DataFrame's column names, or None for an array."""
    labels = list(getattr(cloud, "columns", ()))
    # An Arrow table's `columns` holds the data, not labels.
    if labels and all(isinstance(label, str | int | tuple) for label in labels):
        return tuple(map(str, labels))
    return None


def as_table(source: str, cloud: Any) -> Table:
    """Check an array or a DataFrame of particles."""
    points = checks.check_points(source, cloud)
    checks.refuse_not_finite(source, points)
    return Table(source, points, column_names(cloud))


def match_columns(tables: Sequence[Table]) -> list[Floats]:
    """Return each table's points, with the columns in the order of the first table that has names.

    A table without names is taken by position, which is ambiguous if the others differ in order.
    """
    names = {at: table.names for at, table in enumerate(tables) if table.names}
    # pandas numbers the columns that have no names. Numbers can only be matched with numbers.
    if not all(map(_are_numbers, names.values())):
        names = {at: labels for at, labels in names.items() if not _are_numbers(labels)}
    clouds = [table.points for table in tables]
    if not names:
        return clouds
    first = min(names)
    unnamed = [table.source for at, table in enumerate(tables) if at not in names]
    for at in names:
        order = _column_order(names[at], names[first])
        comparison = (
            f"{tables[first].source} has the columns {list(names[first])}, but "
            f"{tables[at].source} has {list(names[at])}"
        )
        if order is None:
            raise ValueError(f"{comparison}, so they cannot be matched by name. {_ADVICE}")
        if order == sorted(order):
            continue
        if unnamed:
            raise ValueError(
                f"{comparison}. {unnamed[0]} has no column names, so it could have either order. "
                f"{_ADVICE}"
            )
        clouds[at] = clouds[at].take(order, axis=1)
    return clouds


def _are_numbers(names: Sequence[str]) -> bool:
    return set(names) == set(map(str, range(len(names))))


def _fold(name: str) -> str:
    """Remove the differences of case, white space and Unicode form from a name."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _column_order(names: Sequence[str], reference: Sequence[str]) -> list[int] | None:
    """Return where each of the `reference` names is in `names`, or None if that is unclear."""
    # The exact spelling goes first, since r and R may be two columns.
    for spell in (str, _fold):
        found = [spell(name) for name in names]
        wanted = [spell(name) for name in reference]
        if found == wanted:
            return list(range(len(found)))
        if sorted(found) == sorted(wanted) and len(set(found)) == len(found):
            return [found.index(name) for name in wanted]
    return None
