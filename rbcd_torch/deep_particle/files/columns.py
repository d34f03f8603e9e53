"""This module finds columns by name or number, and gives a run's clouds one order of them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats

#: A user names a column, or counts it from 1.
Column = int | str
#: Samplers give their weights such names. A lone w is as often a velocity.
_WEIGHT_NAME = re.compile(r"(log|ln|importance|sample)?[_.-]?(weights?|wts?)|(log|ln)[_.-]?w")
_ADVICE = (
    "Give the columns the same names everywhere. To join them by position instead, pass "
    "--no-header with --columns, or plain arrays in Python."
)


class NamedCloud(NamedTuple):
    """A cloud of particles, with the names of its columns if it has any."""

    source: str  # What messages call the cloud, such as its file's path.
    points: Floats  # The shape is (n, d).
    names: tuple[str, ...] | None
    weights: Any = None  # As the user gave them. `checked_weights` reads them.


def column_names(cloud: Any) -> tuple[str, ...] | None:
    """Return a DataFrame's column names, or None for an array."""
    labels = list(getattr(cloud, "columns", ()))
    # An Arrow table's `columns` holds the data, not labels.
    if labels and all(isinstance(label, str | int | tuple) for label in labels):
        return tuple(map(str, labels))
    return None


def check_column(argument: str, column: object) -> Column:
    if isinstance(column, str):
        return column
    if np.ndim(cast(Any, column)):
        raise ValueError(f"{argument} must be a column's name or number, or map values to arrays")
    return checks.check_count(argument, column, 1)


def column_index(column: Column, width: int, headers: Sequence[Sequence[str]]) -> int:
    """Find a column from 0. Each of `headers` is a row that may hold the names."""
    if isinstance(column, int):
        if column > width:
            raise ValueError(f"it has {width} columns, so there is no column {column}")
        return column - 1
    for names in headers:
        for spell in (str, _normalise_name):
            found = [index for index, name in enumerate(names) if spell(name) == spell(column)]
            if len(found) > 1:
                raise ValueError(f"it has several columns {column!r}. Give the number of one.")
            if found:
                return found[0]
    present = f"Its columns are {list(headers[0])}" if headers else "Its columns have no names"
    raise ValueError(f"it has no column {column!r}. {present}.")


def refuse_weight_names(names: Iterable[str]) -> None:
    for name in names:
        if _WEIGHT_NAME.fullmatch(_normalise_name(name)):
            raise ValueError(
                f"{name!r} may hold weights. If it holds plain ones, pass --weights {name}, or "
                f"weights={name!r} to train. Otherwise choose the coordinates with --columns, or "
                "pass an array."
            )


def check_cloud(source: str, cloud: Any, weights: Column | None = None) -> NamedCloud:
    """Check that an array or a DataFrame holds finite particles, and split off their weights."""
    points = checks.check_points(source, cloud)
    names = column_names(cloud)
    masses = None
    try:
        if weights is not None:
            index = column_index(weights, points.shape[1], [names] if names else [])
            masses = points[:, index]
            points = checks.check_points("it", np.delete(points, index, 1))
            names = names and names[:index] + names[index + 1 :]
        refuse_weight_names(names or ())
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    checks.refuse_not_finite(source, points)
    return NamedCloud(source, points, names, masses)


def checked_weights(cloud: NamedCloud) -> Floats:
    """Return a cloud's weights, scaled so that the greatest is 1."""
    subject = f"the weights of {cloud.source}"
    weights = checks.check_points(subject, cloud.weights)
    if weights.shape != (len(cloud.points), 1):
        raise ValueError(f"{subject} must be one number for each of {len(cloud.points)} particles")
    checks.refuse_not_finite(subject, weights)
    if weights.min() < 0:
        raise ValueError(f"{subject} must not be negative. If they are logarithms, take exp.")
    if not weights.any():
        raise ValueError(f"{subject} are all zero")
    return weights[:, 0] / weights.max()


def match_columns(clouds: Sequence[NamedCloud]) -> list[Floats]:
    """Return each cloud's points, with the columns in the order of the first cloud that has names.

    A cloud without names is taken by position, which is ambiguous if the others differ in order.
    """
    points = [cloud.points for cloud in clouds]
    names = _comparable_names(clouds)
    if not names:
        return points
    first = min(names)
    unnamed = [cloud.source for index, cloud in enumerate(clouds) if index not in names]
    for index in names:
        order = _column_order(names[index], names[first])
        comparison = (
            f"{clouds[first].source} has the columns {list(names[first])}, but "
            f"{clouds[index].source} has {list(names[index])}"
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
        points[index] = points[index].take(order, axis=1)
    return points


def matched_names(clouds: Sequence[NamedCloud]) -> tuple[str, ...] | None:
    """Return the names of the columns that `match_columns` gives, or None if they have none."""
    names = next(iter(_comparable_names(clouds).values()), None)
    return None if names is None or _are_numbers(names) else names


def _comparable_names(clouds: Sequence[NamedCloud]) -> dict[int, tuple[str, ...]]:
    """Map the index of each cloud that has column names to those names.

    pandas numbers the columns that have no names. So beside real names, such numbers count as none.
    """
    labels = {index: cloud.names for index, cloud in enumerate(clouds) if cloud.names}
    real_names = {index: names for index, names in labels.items() if not _are_numbers(names)}
    return real_names or labels


def _are_numbers(names: Sequence[str]) -> bool:
    """Tell whether the names are 0 to d - 1, in any order."""
    return set(names) == set(map(str, range(len(names))))


def _normalise_name(name: str) -> str:
    """Remove the differences of case, white space and Unicode form from a name."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(folded.split())


def _column_order(names: Sequence[str], reference: Sequence[str]) -> list[int] | None:
    """Return where each of the `reference` names is in `names`, or None if that is unclear."""
    # The exact spelling goes first, since r and R may be two columns.
    for spell in (str, _normalise_name):
        present = [spell(name) for name in names]
        wanted = [spell(name) for name in reference]
        if present == wanted:
            return list(range(len(present)))
        has_repeats = len(set(present)) < len(present)
        if sorted(present) == sorted(wanted) and not has_repeats:
            return [present.index(name) for name in wanted]
    return None
