"""This module checks and prints the values of a system's parameters, and the parameters' names.

A value is a float if the system has one parameter, and a tuple of floats if it has several. The
public arguments call a value `kappa`, after the one parameter of the built-in flows.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._common.arrays import Floats
from .._common.checks import is_real
from .scalars import python_scalar

#: This stands for `float | tuple[float, ...]`. Which of the two holds is known only at run time.
Value = Any

#: Each further parameter multiplies the clouds that are needed to cover the range.
MAX_PARAMETERS = 4


def check_value(name: str, value: Any) -> Value:
    """Turn a number, or a sequence of numbers, into a value. A sequence of one is its number."""
    value = python_scalar(name, value)
    is_sequence = isinstance(value, Iterable) and not isinstance(value, str | bytes | set | Mapping)
    entries = list(value) if is_sequence else [value]
    try:
        numbers = tuple(float(python_scalar(name, entry)) for entry in entries)
    except (TypeError, ValueError):
        raise ValueError(f"{name}: {value!r} is neither a number nor a tuple of numbers") from None
    if not all(map(math.isfinite, numbers)):
        raise ValueError(f"{name} must be finite, not {value!r}")
    if not 1 <= len(numbers) <= MAX_PARAMETERS:
        raise ValueError(
            f"{name}: {value!r} has {len(numbers)} numbers, but a system may have 1 to "
            f"{MAX_PARAMETERS} parameters"
        )
    return numbers[0] if len(numbers) == 1 else numbers


def check_values(name: str, values: Any) -> tuple[Value, ...]:
    """Check a sequence of values, which must all have the same number of parameters."""
    values = python_scalar(name, values)
    if is_real(values):
        raise ValueError(f"{name} must be a sequence of values, such as [{values}]")
    checked = tuple(check_value(name, value) for value in values)
    for value in checked:
        if count_parameters(value) != count_parameters(checked[0]):
            raise ValueError(
                f"{name} must have equally many parameters in every value, but has "
                f"{count_parameters(checked[0])} in {format_value(checked[0])} and "
                f"{count_parameters(value)} in {format_value(value)}"
            )
    return checked


def check_keys(name: str, clouds: Mapping[Any, Any]) -> dict[Value, Any]:
    """Check the values that are the keys of `clouds`, and return the mapping with those."""
    values = check_values(name, clouds.keys())
    if len(set(values)) < len(values):
        raise ValueError(f"{name} has two clouds for one value, among {values}")
    return dict(zip(values, (cloud for _, cloud in clouds.items()), strict=True))


def check_new_value(name: str, value: Value, trained: Sequence[Value]) -> None:
    """Refuse a value that a network cannot take after it was trained at the `trained` ones."""
    count = count_parameters(trained[0])
    if count_parameters(value) != count:
        raise ValueError(
            f"{name} must have {count} {'parameters' if count > 1 else 'parameter'} in each value, "
            f"like the trained {format_value(trained[0])}, but has {count_parameters(value)} in "
            f"{format_value(value)}"
        )
    # A parameter whose trained values are all positive enters as a root or a logarithm.
    is_positive = as_table(trained).min(0) > 0
    if (as_table([value])[0, is_positive] <= 0).any():
        raise ValueError(
            f"{name} must be positive where all the trained values are, not {format_value(value)}"
        )


def check_names(names: Any) -> tuple[str, ...]:
    """Turn a sequence of names, or a single one, into a tuple of Python's own strings."""
    if names is None:
        return ()
    is_sequence = isinstance(names, Iterable) and not isinstance(names, str | set)
    entries = list(names) if is_sequence else [names]
    if not all(isinstance(name, str) and name.strip() for name in entries):
        raise ValueError(f"names must be a sequence of strings that are not blank, not {names!r}")
    if len(set(entries)) < len(entries):
        raise ValueError(f"names must be distinct, not {names!r}")
    return tuple(map(str, entries))


def check_name_count(names: Sequence[str], value: Value) -> None:
    if names and len(names) != count_parameters(value):
        raise ValueError(
            f"names must have one entry for each parameter, but has {len(names)} in {names} for "
            f"the {count_parameters(value)} in {format_value(value)}"
        )


def default_names(count: int) -> tuple[str, ...]:
    if count == 1:
        return ("parameter",)
    return tuple(f"parameter {index + 1}" for index in range(count))


def count_parameters(value: Value) -> int:
    return int(np.size(value))


def as_table(values: Sequence[Value]) -> Floats:
    """Return an array with a row for each value, and a column for each parameter."""
    return np.array(values, float).reshape(len(values), -1)


def format_value(value: Value) -> str:
    """Write a value as `0.5` or `(0.5, 2)`."""
    text = ", ".join(f"{number:g}" for number in np.atleast_1d(value))
    return text if count_parameters(value) == 1 else f"({text})"


def label_parameters(value: Value, names: Sequence[str]) -> list[str]:
    """Write each parameter of a value as `name = 0.5`."""
    numbers = np.atleast_1d(value)
    return [f"{name} = {number:.4g}" for name, number in zip(names, numbers, strict=True)]
