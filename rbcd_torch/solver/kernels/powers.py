"""From squared distances to costs, 16 at a time. The C library's `pow` is ten times slower."""

import math
from typing import Any

from .jit import routine, step
from .lanes import (
    exponent,
    filled,
    maximum,
    minimum,
    multiply_add,
    rounded,
    sqrt,
    two_to,
    where_below,
)

# The series of log2((1 + t) / (1 - t)) / t in t², and of 2^z, from their last terms.
_LOG = tuple(2 / math.log(2) / (2 * k + 1) for k in range(10, -1, -1))
_EXP = tuple(math.log(2) ** k / math.factorial(k) for k in range(13, -1, -1))
_TINY = 2.0**-1020


@routine
def _any_power(squares: Any, q: float) -> Any:
    """Give `squares ** q` for q from 1/2 to 100, to a few times q roundings."""
    normal = minimum(maximum(squares, _TINY), 1 / _TINY)
    octave = exponent(normal * math.sqrt(2))
    near_one = normal * two_to(0.0 - octave)
    t, series = (near_one - 1.0) / (near_one + 1.0), filled(0.0)
    for coefficient in _LOG:
        series = multiply_add(series, t * t, coefficient)
    # With 41 bits, `high * octave` is exact, so a large octave costs no accuracy.
    high = math.floor(q * 2.0**34) / 2.0**34
    small = multiply_add(octave, q - high, series * t * q)
    whole = rounded(multiply_add(octave, high, small))
    fraction, result = (octave * high - whole) + small, filled(0.0)
    for coefficient in _EXP:
        result = multiply_add(result, fraction, coefficient)
    whole = minimum(maximum(whole, -2000.0), 2000.0)
    half = rounded(whole * 0.5)
    return where_below(squares, _TINY, 0.0, result * two_to(half) * two_to(whole - half))


@step
def power(squares: Any, p: float) -> Any:
    """Give `squares ** (p / 2)`, of a float64 vector."""
    if p == 2:
        return squares
    if p == 1:
        return sqrt(squares)
    if p == 4:
        return squares * squares
    if p == 3:
        return squares * sqrt(squares)
    if p == 1.5:
        return sqrt(squares) * sqrt(sqrt(squares))
    return _any_power(squares, p / 2)
