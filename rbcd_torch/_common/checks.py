"""Input checks. Each error names the argument and the cause."""

import math
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .arrays import Floats
from .devices import copy_to_cpu
from .memory import machine_memory

MAX_POINTS = 10_000_000
MAX_POWER = 100
#: Two totals of weights may always differ by this share.
_LEAST_TOTAL_TOLERANCE = 1e-12
#: A `mass` within this share of both totals is all of them, but for 32 roundings.
_WHOLE_MASS_TOLERANCE = 2.0**-48
_REAL = (Real, Decimal, np.bool_)


def refuse_missing_entries(name: str) -> NoReturn:
    """Refuse a sparse or masked input, whose missing entries could mean several things."""
    advice = "Put inf at the pairs that are forbidden, or store only the others in a sparse matrix."
    raise ValueError(
        f"{name} must be a dense array, with no masked entries. "
        + (advice if name.partition("[")[0] == "C" else "Fill them in, or leave them out.")
    )


def as_array(value: Any, dtype: type | None = None) -> NDArray[Any]:
    """Do what `np.asarray` does, also for tensors on a device, which that refuses."""
    try:
        return np.asarray(value, dtype)
    except TypeError:
        return np.asarray(copy_to_cpu(value), dtype)


def read_numbers(name: str, value: Any) -> NDArray[Any]:
    """Read whatever NumPy takes for real numbers, in the dtype that it chooses, from any device."""
    if type(value) is not np.ndarray:
        sparse = scipy.sparse.issparse(value) or "sparse" in str(getattr(value, "layout", ""))
        if sparse or (isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)):
            refuse_missing_entries(name)
    try:
        array = as_array(value)
        # A table with columns of several dtypes arrives as objects, and so do huge integers.
        if array.dtype == object and all(isinstance(item, _REAL) for item in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def real_array(name: str, value: Any, dtype: type = np.float64) -> Floats:
    """Put `value` in the one layout that the kernels are compiled for. It is copied if need be."""
    array: Floats = np.asarray(read_numbers(name, value), dtype, order="C")
    return array if array.flags.writeable and array.flags.aligned else array.copy()


class NotFiniteError(ValueError):
    """The input holds NaN, or an infinity where none can stand."""


class NoMassError(ValueError):
    """One side of a problem has no points, or none with weight."""


def refuse_entry(name: str, index: Iterable[Any], value: float) -> NoReturn:
    what = "NaN" if np.isnan(value) else "an infinite value"
    where = ", ".join(map(str, index))
    raise NotFiniteError(f"{name} must be finite, but has {what} at [{where}]")


def refuse_not_finite(name: str, array: Floats) -> None:
    bad = np.argwhere(~np.isfinite(array))
    if len(bad):
        refuse_entry(name, bad[0], array[tuple(bad[0])])


def check_size(name: str, count: int, empty: bool = False) -> None:
    if count == 0 and not empty:
        raise NoMassError(f"{name} is empty: it needs at least one point")
    if count > MAX_POINTS:
        raise ValueError(
            f"{name} has {count:,} points, over the limit of {MAX_POINTS:,}. Subsample it, or use "
            "an approximate method such as GeomLoss's multiscale Sinkhorn."
        )


def check_points(name: str, value: Any, dtype: type = np.float64, empty: bool = False) -> Floats:
    points = real_array(name, value, dtype)
    if points.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (n, d) or (n,), not {points.shape}")
    check_size(name, len(points), empty)
    if points.size == 0 < len(points):
        raise ValueError(f"{name} has shape {points.shape}: its points have no coordinates")
    return points[:, None] if points.ndim == 1 else points


def check_dimensions(names: tuple[str, str], first: int, second: int, advice: str = "") -> None:
    if first != second:
        raise ValueError(
            f"{names[0]} and {names[1]} must have the same dimension, but {names[0]} has {first} "
            f"and {names[1]} has {second}{advice}"
        )


def check_matrix(value: Any, dtype: type = np.float64, empty: bool = False) -> Floats:
    matrix = real_array("C", value, dtype)
    if matrix.ndim != 2:
        raise ValueError(f"C must have shape (n, m), not {matrix.shape}")
    check_size("C", min(matrix.shape), empty)
    check_size("C", max(matrix.shape), empty)
    return matrix


def check_weight_shape(
    name: str, shape: tuple[int, ...], count: int, batched: bool = False
) -> None:
    if shape[-1:] != (count,) or len(shape) > 1 + batched:
        raise ValueError(
            f"{name} must have shape ({count},){f' or (B, {count})' * batched}, one weight for "
            f"each point, not {tuple(shape)}"
        )


def check_weights(name: str, value: Any, count: int, empty: bool = False) -> Floats | None:
    """Check one side's weights. They may sum to zero only if the side may be `empty`."""
    if value is None:
        return None
    weights = real_array(name, value)
    check_weight_shape(name, weights.shape, count)
    least = weights.min(initial=0)
    most = weights.max(initial=0)
    if not (math.isfinite(least) and math.isfinite(most)):
        refuse_not_finite(name, weights)
    if least < 0:
        raise ValueError(f"{name} has a negative weight: {name}[{weights.argmin()}] is {least:g}")
    if most == 0 and not empty:
        raise NoMassError(f"{name} sums to zero: at least one weight must be positive")
    return weights


def _totals(a: Any, b: Any) -> list[tuple[float, float]]:
    """For each side's checked weights, give the relative rounding of the total, and the total."""
    sides = []
    for weights in (a, b):
        array = read_numbers("the weights", 1.0 if weights is None else weights)
        rounding = float(np.finfo(array.dtype).eps) if array.dtype.kind == "f" else 0.0
        # Half precision is summed in a wider dtype. Other sums round once more with each term.
        is_half = rounding > np.finfo(np.float32).eps
        roundings = 2 if is_half else 4 + math.sqrt(array.size)
        tolerance = max(rounding * roundings, _LEAST_TOTAL_TOLERANCE)
        sides.append((tolerance, float(array.sum(dtype=np.float64))))
    return sides


def check_mass(mass: Any, a: Any, b: Any) -> tuple[tuple[float, float], float] | None:
    """Give the totals and the mass to move, or None if that is all of both."""
    (a_rounding, a_total), (b_rounding, b_total) = _totals(a, b)
    mass = as_number("mass", mass)
    most = min(a_total * (1 + a_rounding), b_total * (1 + b_rounding))
    if not (is_real(mass) and 0 < mass <= most < math.inf):
        raise ValueError(
            f"mass must be a positive number that exceeds neither total, not {mass!r}: a sums to "
            f"{a_total!r} and b to {b_total!r} (weights left out sum to 1)"
        )
    mass = min(float(mass), a_total, b_total)
    moves_all = max(a_total, b_total) <= mass * (1 + _WHOLE_MASS_TOLERANCE)
    return None if moves_all else ((a_total, b_total), mass)


def check_share(mass: Any) -> float | None:
    """Check the `mass` of a loss, which is a share of the whole."""
    mass = as_number("mass", mass)
    if mass is not None and not (is_real(mass) and 0 < mass <= 1):
        raise ValueError(
            f"mass must be a number above 0 and at most 1, not {mass!r}: a loss scales the "
            "weights of each side to the total 1"
        )
    return None if mass is None else float(mass)


def common_total(a: Any, b: Any) -> float:
    """Give the total of checked weights. Both sides must agree to the rounding of their dtypes."""
    if a is None and b is None:
        return 1.0
    sides = _totals(a, b)
    finer, coarser = sorted(sides, key=lambda side: side[0])
    _, total = finer
    tolerance, other = coarser
    if not abs(total - other) <= tolerance * total:
        raise ValueError(
            f"a and b must have the same total, but a sums to {sides[0][1]!r} and b to "
            f"{sides[1][1]!r} (weights left out sum to 1). Divide each by its sum, or pass mass=, "
            "unmatched= or unbalanced=."
        )
    return total


def check_power(p: Any) -> float:
    p = as_number("p", p)
    if not (is_real(p) and 1 <= p <= MAX_POWER):
        raise ValueError(f"p must be a number from 1 to {MAX_POWER}, not {p!r}")
    return float(p)


def check_period(period: Any) -> Floats:
    """Give the lengths of a torus as an array, which is empty for flat space."""
    if period is None:
        return np.empty(0)
    if getattr(period, "requires_grad", False):
        raise ValueError("period gets no gradient, so it must not require one: use .detach()")
    lengths = real_array("period", period.tolist() if hasattr(period, "detach") else period)
    if lengths.ndim > 1 or lengths.size == 0 or not (lengths > 0).all():
        raise ValueError(
            f"period must be a positive length, or one per axis with inf for a flat axis, "
            f"not {period!r}"
        )
    return lengths.flatten()


def as_number(name: str, value: Any) -> Any:
    """Unwrap a 0-d tensor or array into a Python number. Any other value is returned as it is."""
    if getattr(value, "ndim", None) != 0:
        return value
    if getattr(value, "requires_grad", False):
        raise ValueError(f"{name} gets no gradient, so it must not require one: use .detach()")
    return value.item()


def is_real(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int) -> int:
    value = as_number(name, value)
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return value


def check_flag(name: str, value: Any) -> bool:
    value = as_number(name, value)
    if not isinstance(value, int | float) or value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_memory(what: str, size: int, advice: str) -> None:
    """Refuse at once an allocation of over half the machine's memory."""
    memory = machine_memory()
    if size > memory // 2:
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, over half of this machine's "
            f"{memory / 1e9:,.1f} GB. {advice}"
        )
