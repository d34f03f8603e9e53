"""These functions turn scalar arguments, even 0-d tensors or arrays, into Python numbers."""

import math
from typing import Any

import numpy as np

from .._common.checks import as_number, is_real


def python_scalar(name: str, value: Any) -> Any:
    """Unwrap a NumPy or torch scalar, so that JSON and a restricted unpickler can hold it."""
    value = as_number(name, value)
    if isinstance(value, np.longdouble):  # NumPy does not unwrap this type itself.
        return float(value)
    return value


def check_finite(name: str, value: Any) -> float:
    value = python_scalar(name, value)
    if not (is_real(value) and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return value


def check_positive(name: str, value: Any) -> float:
    value = python_scalar(name, value)
    if not (is_real(value) and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return value
