"""Pricing sorted points on a line, where the best column moves right from row to row."""

import math

from ..._common.arrays import Floats, Ids
from .jit import kernel, signed, step


@step
def _cost_change(x: float, old: float, new: float, p: float) -> float:
    """`|x - new|^p - |x - old|^p`, without cancellation. Else a far row would mislead the rest."""
    if abs(old - new) < 0.5 * abs(x - old):
        return abs(x - old) ** p * math.expm1(p * math.log1p((old - new) / (x - old)))
    return abs(x - new) ** p - abs(x - old) ** p


@kernel
def best_on_line(x: Floats, y: Floats, p: float, v: Floats, best: Ids, least: Floats) -> None:
    """Each row's least `|x - y|^p - v`. Rows that are done bracket the rows between them."""
    n, stride = len(x), 1
    while 2 * stride <= n:
        stride *= 2
    while stride > 0:
        for i in range(stride - 1, n, 2 * stride):
            k = signed(best[i - stride]) if i >= stride else 0
            last = signed(best[i + stride]) if i + stride < n else len(y) - 1
            for j in range(k + 1, last + 1):
                if _cost_change(x[i], y[k], y[j], p) < v[j] - v[k]:
                    k = j
            best[i], least[i] = k, abs(x[i] - y[k]) ** p - v[k]
        stride //= 2
