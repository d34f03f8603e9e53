"""These functions read scalar arguments, which may be 0-d tensors or arrays, as Python's own."""

import math
from typing import Any

import numpy as np

from .._common.checks import as_number, is_real


def plain(name: str, value: Any) -> Any:
    """Unwrap a NumPy or torch scalar, so that JSON and a restricted unpickler can hold it."""
    value = as_number(name, value)
    return float(value) if isinstance(value, np.longdouble) else value


def check_finite(name: str, value: Any) -> float:
    value = plain(name, value)
    if not (is_real(value) and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return value


def check_positive(name: str, value: Any) -> float:
    value = plain(name, value)
    if not (is_real(value) and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return value
