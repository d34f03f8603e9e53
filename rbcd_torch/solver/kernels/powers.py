"""From squared distances to costs, 16 at a time. The C library's `pow` is ten times slower."""

import math
from typing import Any

from .jit import routine, step
from .lanes import (
    broadcast,
    exponent,
    maximum,
    minimum,
    multiply_add,
    nearest_integer,
    sqrt,
    two_to,
    where_below,
)

# The series of log2((1 + t) / (1 - t)) / t in t², and of 2^z, from their last terms.
_LOG = tuple(2 / math.log(2) / (2 * k + 1) for k in range(10, -1, -1))
_EXP = tuple(math.log(2) ** k / math.factorial(k) for k in range(13, -1, -1))
#: A smaller square counts as zero. This one and its inverse are both normal numbers.
_LEAST_SQUARE = 2.0**-1020


@routine
def _any_power(squares: Any, q: float) -> Any:
    """Give `squares ** q` for q from 1/2 to 100, to a few times q roundings.

    With squares = 2^e f, and f between 1/√2 and √2, the result is 2^z for z = q e + q log2(f).
    """
    normal = minimum(maximum(squares, _LEAST_SQUARE), 1 / _LEAST_SQUARE)
    e = exponent(normal * math.sqrt(2))
    f = normal * two_to(0.0 - e)
    t = (f - 1.0) / (f + 1.0)
    series = broadcast(0.0)  # It becomes log2(f) / t.
    for coefficient in _LOG:
        series = multiply_add(series, t * t, coefficient)

    # z = q_high e + z_low. With 41 bits, `q_high * e` is exact, so a large e costs no accuracy.
    q_high = math.floor(q * 2.0**34) / 2.0**34
    z_low = multiply_add(e, q - q_high, series * t * q)
    z_whole = nearest_integer(multiply_add(e, q_high, z_low))
    z_fraction = (e * q_high - z_whole) + z_low
    result = broadcast(0.0)  # It becomes 2^z_fraction.
    for coefficient in _EXP:
        result = multiply_add(result, z_fraction, coefficient)

    # 2^z_whole is applied in two halves, since it may be beyond the range of one float64.
    z_whole = minimum(maximum(z_whole, -2000.0), 2000.0)
    half = nearest_integer(z_whole * 0.5)
    result = result * two_to(half) * two_to(z_whole - half)
    return where_below(squares, _LEAST_SQUARE, 0.0, result)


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
