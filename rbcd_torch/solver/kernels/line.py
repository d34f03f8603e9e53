"""Pricing sorted points on a line, where the best column moves right from row to row."""

import numpy as np

from .jit import Floats, Ids, kernel, signed


@kernel
def best_on_line(x: Floats, y: Floats, p: float, v: Floats, best: Ids, least: Floats) -> None:
    """Each row's least `|x - y|^p - v`. Rows that are done bracket the rows between them."""
    n, stride = len(x), 1
    while 2 * stride <= n:
        stride *= 2
    while stride > 0:
        for i in range(stride - 1, n, 2 * stride):
            first = signed(best[i - stride]) if i >= stride else 0
            last = signed(best[i + stride]) if i + stride < n else len(y) - 1
            least[i] = np.inf
            for j in range(first, last + 1):
                value = abs(x[i] - y[j]) ** p - v[j]
                if value < least[i]:
                    best[i], least[i] = j, value
        stride //= 2
