"""Which order, start, pricing and rule a problem gets, and why. `docs/solver.md` is this in words.

Every choice changes the time alone: the same certificate ends each route. The coarser problems of
a start come back here for their own routes.
"""

from typing import Literal, NamedTuple

Order = Literal["given", "cells", "hidden cells"]
Start = Literal["sorted", "dense matching", "matching by levels", "coarse to fine", "greedy"]
Pricing = Literal["matrix", "rows", "index", "line", "products"]

#: Up to this many points, a matching on the whole matrix beats ordering them and the levels.
DENSE_SIZE = 256
#: Up to this many, a weighted problem is solved faster than a coarser one would help it.
COARSEST = 128
#: Up to this dimension, boxes prune well and neighbours can stand in for one another.
LOW_DIMENSION = 5
#: The index repays its set-up from this many pairs on.
INDEX_PAIRS = 1 << 16
#: Float32 products repay theirs from this many pairs times dimensions on.
PRODUCT_WORK = 1 << 22
#: The most points a side for which all costs are kept, in 8 MB of float64 or 16 MB of products.
TABLE_SIZE, PRODUCT_TABLE_SIZE = 1024, 2048
#: Below this many points a solve is mostly Python, and threads would only fight over the GIL.
THREADED_SIZE = 200

# Where a warm solve was measured to cost as much as a cold one:
STALE = 0.18  # this share of the pool's arcs improves on the old tree;
STRIDE = 3  # the points have moved by this many times their spacing;
DEFORMED = 0.5  # their sketch has moved this far since they were ordered;
REWEIGHED = 0.08  # this share of the mass has moved.


class Route(NamedTuple):
    """The way that a solve went."""

    start: str
    pricing: str
    rule: str

    def __str__(self) -> str:
        return f"start: {self.start}; pricing: {self.pricing}; rule: {self.rule}"


def is_small_assignment(n: int, m: int, uniform: bool) -> bool:
    """A dense matching needs no order and no warm start, and takes repeats in its stride."""
    return uniform and n == m <= DENSE_SIZE


def keeps_singles(n: int, m: int, d: int) -> bool:
    """A small batch of images takes longer to widen than to match, so the kernels widen on load."""
    return is_small_assignment(n, m, True) and d > DENSE_SIZE


def seeks_line(n: int, p: float) -> bool:
    """Whether to test if a cloud is straight. For W2, one such cloud makes sorting optimal."""
    return p == 2 and n > DENSE_SIZE


def order(n: int, d: int | None, periodic: bool) -> Order:
    """`d` is None for a matrix. Cells come from the points, or from coordinates behind costs."""
    if d is None or (d > LOW_DIMENSION and not periodic):
        return "hidden cells" if n > DENSE_SIZE else "given"
    return "cells" if n > COARSEST else "given"


def pricing(n: int, m: int, d: int, p: float, periodic: bool, sorted_line: bool) -> Pricing:
    """For points. A matrix is priced by reading it."""
    if sorted_line:
        return "line"
    if p == 2 and (d <= LOW_DIMENSION or periodic):
        return "index" if n * m > INDEX_PAIRS else "rows"
    return "products" if p == 2 and n * m * d > PRODUCT_WORK else "rows"


def start(n: int, m: int, assignment: bool, clustered: bool, priced_by: Pricing) -> Start:
    """`assignment`: all points weigh the same. `clustered`: they are in cells of like points."""
    if min(n, m) == 1:
        return "sorted"
    if assignment:
        # Half of the points say little about the rest, so without clusters the levels start later.
        table = PRODUCT_TABLE_SIZE if priced_by == "products" else TABLE_SIZE
        dense = n <= (DENSE_SIZE if clustered else table)
        return "dense matching" if dense else "matching by levels"
    return "coarse to fine" if clustered and n > COARSEST else "greedy"


def rule(method: str, priced: bool) -> str:
    return f"{method} with priced arcs" if priced else f"{method} as published"
