"""Which order, start, pricing and rule a problem gets, and why. `docs/solver.md` is this in words.

Every choice changes the time alone: the same certificate ends each route. The coarser problems of
a start come back here for their own routes.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

Order = Literal["given", "cells", "hidden cells"]
Start = Literal[
    "sorted", "dense matching", "auction", "matching by levels", "coarse to fine", "greedy"
]
Pricing = Literal["matrix", "rows", "index", "line", "circle", "products"]

#: Up to this many points, shortest paths on the whole matrix beat an auction.
DENSE_SIZE = 256
#: Up to this many, a weighted problem is solved faster than a coarser one would help it.
COARSEST = 128
#: Up to this dimension, neighbours can stand in for one another however few the points are.
LOW_DIMENSION = 5
#: In the plane, the index repays its set-up from this many points a side on. Each further dimension
#: makes its boxes prune less, and multiplies the number: for W2, and for other p.
INDEX_SIZE, INDEX_GROWTH, LOOSE_GROWTH = 256, 2.0, 2.75
#: Beyond this many rows, an auction reads a given matrix from main memory, and levels are faster.
CACHED_SIZE = 1300
#: Between clouds of one shape, the greedy start wins unless hidden coordinates explain this much.
EXPLAINED_ALIKE = 0.97
#: Float32 products repay their set-up from this many pairs times dimensions on.
PRODUCT_WORK = 1 << 22
#: If they cannot tell the best columns apart in this share of the rows, exact rows are faster.
DOUBTFUL = 1 / 16
#: So they are if this share of the rows gets its best few columns in the wrong order.
MISRANKED = 1 / 8
#: The rows in the smallest blocks, whose trees fit in the fastest cache.
FIRST_BLOCK = 512
#: Blocks repay cutting out once the pool has this many improving arcs for each row.
SWEPT = 0.25
#: How many arcs to choose each eager pivot from.
EAGER_BLOCK = 64
#: A weighted problem's last pivots are eager for the work of this many passes, and then by pieces.
EAGER_PASSES = 16
#: After this many turns by pieces, pivots may have become plentiful again.
PIECE_TURNS = 8
#: Below this many points a solve is mostly Python, and threads would only fight over the GIL.
THREADED_SIZE = 200

#: Up to this many pairs, a loss's kernel for small problems beats even a warm start.
SMALL_PAIRS = 200 * 200
#: That kernel's units of mass are too coarse to move a smaller share of it.
LEAST_MASS = 1e-3
#: A rectangular assignment goes over to the simplex once it has read each row this many times.
PATH_LENGTH = 60

# Where a warm solve was measured to cost as much as a cold one:
STALE = 0.18  # this share of the pool's arcs improves on the old tree;
STRIDE = 3  # the points have moved by this many times their spacing;
DEFORMED = 0.5  # their sketch has moved this far since they were ordered;
REWEIGHED = 0.08  # this share of the mass has moved.
#: An auction takes the old duals to be this much closer than no guess. It widens that if need be.
REBID = 0.005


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


def small_limits(d: int) -> tuple[int, int, int]:
    """For the small kernel: the most pairs, those of an assignment, and the most points.

    It has no float32 filter, and it sorts by insertion.
    """
    exact = PRODUCT_WORK // max(d, 1)
    return min(SMALL_PAIRS, exact), min(DENSE_SIZE**2, exact), 1024


def small_seconds(n: Any, m: Any, d: int) -> Any:
    """About how long that kernel takes, for arrays of sizes."""
    return 1e-9 * ((n + m) * (100 + 6 * np.minimum(n, m).clip(0, DENSE_SIZE)) + n * m * d / 8)


def pairing_seconds(n: Any, m: Any) -> Any:
    """Likewise, for the kernel of small rectangular assignments."""
    return (
        2e-9
        * np.minimum(n * m, DENSE_SIZE**2)
        * (1 + 4 * np.minimum(n, m) / (np.maximum(n, m) + 1))
    )


def small_calls(seconds: float, threads: int) -> int:
    """Each call ends soon enough for Ctrl-C, and is worth waking a thread for."""
    shared = min(int(seconds / 4e-4), 4 * threads) if threads > 1 else 1
    return max(math.ceil(seconds / 0.02), shared, 1)


def keeps_singles(n: int, m: int, d: int) -> bool:
    """A batch of images takes longer to widen than to match, so the kernels widen on load."""
    return n == m and d > 256


def sorts(d: int, p: float, periodic: bool) -> bool:
    """On a circle, only W1 has a closed form for where to cut it."""
    return d == 1 and (p == 1 or not periodic)


def seeks_line(n: int, p: float) -> bool:
    """Whether to test if a cloud is straight. For W2, one such cloud makes sorting optimal."""
    return p == 2 and n > DENSE_SIZE


def _is_indexed(n: int, m: int, d: int, p: float, span: int | None = None) -> bool:
    """In a flat of `span` dimensions the boxes prune as if in those, but each still costs d."""
    if d >= 20:
        return False
    growth = INDEX_GROWTH if p == 2 else LOOSE_GROWTH
    full, flat = (growth ** max(axes - 2, 0) for axes in (d, span or d))
    return n * m > (INDEX_SIZE * min(full, flat * max(1, d / 4))) ** 2


def seeks_flat(n: int, m: int, d: int, p: float) -> bool:
    """Whether to count the dimensions that the clouds span, since a few would earn an index.

    A problem that has one anyway still needs the count for its coarser levels.
    """
    return p == 2 and d > 2 and _is_indexed(n, m, d, p, 2)


def order(
    n: int, m: int, d: int | None, assignment: bool, p: float = 2, span: int | None = None
) -> Order:
    """`d` is None for a matrix. Cells come from the points, or from coordinates behind costs."""
    if d is not None and _is_indexed(n, m, d, p, span):
        return "cells"
    if assignment:  # An auction on the table needs no order.
        return "hidden cells" if d is None and n > CACHED_SIZE else "given"
    if d is not None and d <= LOW_DIMENSION:
        return "cells" if n > COARSEST else "given"
    return "hidden cells" if n > DENSE_SIZE else "given"


def explained(assignment: bool) -> float:
    """The share of the costs' variance that hidden coordinates must explain.

    A rough order still helps a weighted problem, but it would mislead a matching by levels.
    """
    return 0.9999 if assignment else 0.85


def are_alike(m: int, mismatch: float) -> bool:
    """Whether the share of the mass that must leave its region is about that of sampling noise."""
    return mismatch < 0.05 + 1.7 / math.sqrt(m)


def guesses(n: int, m: int, d: int, p: float, periodic: bool) -> bool:
    """Whether the greedy start begins from the clouds' moments, which take a few reads of them."""
    return p == 2 and not periodic and n > COARSEST and 8 * d <= m


def pricing(
    n: int, m: int, d: int, p: float, periodic: bool, clustered: bool, span: int | None
) -> Pricing:
    """For points that are not sorted on a line or a circle. A matrix is priced by reading it."""
    if clustered and _is_indexed(n, m, d, p, span):
        return "index"
    return "products" if not periodic and n * m * d > PRODUCT_WORK else "rows"


def start(n: int, m: int, assignment: bool, clustered: bool, priced_by: Pricing) -> Start:
    """`assignment`: all points weigh the same. `clustered`: they are in cells of like points."""
    if min(n, m) == 1:
        return "sorted"
    if not assignment:
        return "coarse to fine" if clustered and n > COARSEST else "greedy"
    if n <= DENSE_SIZE:
        return "dense matching"
    return "matching by levels" if clustered and priced_by in ("index", "matrix") else "auction"


def needs_auction(n: int, free: int) -> bool:
    """Shortest paths cost less for a few free rows, and much more for many."""
    return free > max(1000, n // 8)


def reprices(n: int, squared: bool) -> bool:
    """Whether an auction on a pool looks for missing arcs half-way.

    At the end they would need paths across the whole problem. W1's ties would flood the pool.
    """
    return squared and n > 50_000


def leaves_to_pivots(n: int, free: int) -> bool:
    """Whether a matching skips its last pricing. On a large tree, even a few pivots cost more."""
    return free <= 4 and n <= 4096


def relists(n: int, free: int, turn: int) -> bool:
    """Whether a rectangular assignment renews its free rows' lists, before it reads whole rows."""
    return 0 < free <= n // 16 and turn < min(n // 64, 32)


def block_sizes(n: int) -> list[int]:
    """The rows in a block, for each sweep. The second of each size heals the first one's seams."""
    sizes: list[int] = []
    size = FIRST_BLOCK
    while 3 * size <= n:
        sizes, size = [*sizes, size, size], 4 * size
    return sizes


def sweeps(clustered: bool, partial: bool, assignment: bool) -> bool:
    """Blocks hand back only arcs with flow, and so would lose half of an assignment's tree."""
    return clustered and not (partial or assignment)


def restarts(n: int, pooled: int, improving: int, its_start: Start, priced_by: str) -> bool:
    """Whether a warm solve would outlast a cold one. A weighted one's pivots lengthen with n."""
    by_pivots = its_start == "coarse to fine" and priced_by == "index"
    return improving > STALE * pooled or (by_pivots and improving > 30 * n**0.5)


def rematches(n: int, improving: int, pivoted: bool) -> bool:
    """Whether a warm matching is redone faster than it is pivoted.

    Shortest paths leave ties outside the tree, and any move makes half of those improve. They are
    cheap to pivot away, so they do not count.
    """
    return improving > 3000 + (0.25 if pivoted else 0.6) * n


def pivot_block(nodes: int) -> int:
    """How many arcs to choose each pivot from. Longer cycles repay a longer search."""
    return min(max(24, nodes // 150), 3000)


def least_pivots(nodes: int) -> int:
    """If fresh potentials serve fewer pivots than this, it is cheaper to keep them up to date."""
    return 60 if nodes > 2500 else 0


class PieceSizes(NamedTuple):
    pieces: int  # The most. Each pivot visits them all, and joining them again visits all nodes.
    watched: int  # The arcs that are closest to improving.
    block: int  # How many of those to choose each pivot from.


def piece_sizes(nodes: int) -> PieceSizes:
    return PieceSizes(max(256, math.isqrt(nodes)), 3 * nodes // 2, nodes // 100)


def rule(method: str, priced: bool, swept: bool = False) -> str:
    if not priced:
        return f"{method} as published"
    return f"{method} with priced arcs" + " and blocks" * swept
