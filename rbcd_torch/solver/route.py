"""Which order, start, pricing and rule a problem gets, and why. `docs/solver.md` is this in words.

Every choice that depends on a problem's size is made here, and changes the time alone: the same
certificate ends each route. The coarser problems of a start come back here for their own routes.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from .ground.base import GroundCost
from .kernels.small import GREEDY, MATCHED, SORTED

Order = Literal["given", "cells", "hidden cells"]
StartName = Literal[
    "sorted",
    "dense matching",
    "auction",
    "matching by levels",
    "coarse to fine",
    "greedy",
    "sparse matching",
]
Pricing = Literal[
    "matrix", "rows", "index", "line", "circle", "products", "tiles", "shards", "stored", "function"
]

#: Up to this many points, shortest paths on the whole matrix beat an auction.
DENSE_SIZE = 256
#: Up to this many, a weighted problem is solved faster than a coarser one would help it.
COARSEST = 128
#: Up to this dimension, neighbours can stand in for one another however few the points are.
LOW_DIMENSION = 5
#: In the plane, the index repays its set-up from this many points a side on. Each further dimension
#: makes its boxes prune less, and multiplies the number: for squares, and for other costs.
INDEX_SIZE, INDEX_GROWTH, LOOSE_GROWTH = 256, 2.0, 2.75
#: Beyond this many rows, an auction reads a given matrix from main memory, and levels are faster.
CACHED_SIZE = 1300
#: Equal points are merged if one recurs more often than this, and so would crowd out other arcs.
MOST_REPEATS = 8
#: From this many coordinates on, it is faster to check that points are in order than to copy them.
COPIED_SIZE = 1 << 14
#: Beyond this many points, a k-d order is built one level at a time, so that Ctrl-C is seen.
ORDERED_AT_ONCE = 100_000
#: HiGHS solves an LP with fewer nonzeros than this too soon for Ctrl-C to matter.
BRIEF_LP = 20_000
#: This many arcs of each row are kept at hand.
WIDTH = 12
#: Where whole regions tie, only this many of them are chosen by their reduced cost.
TIED_WIDTH = 5
#: A stale pool gets this many new arcs in each row.
RENEWED = 8
#: Beyond this dimension points count as images, whose every cost is dear.
IMAGE_DIMENSION = 256
#: An auction samples its first duals from the table, if that holds more rows than this.
SURVEYED_TABLE = 48
#: From this many clustered points a side on, ruling out tiles beats reading a table.
TILED_SIZE = 4000
#: Float32 products repay their set-up from this many pairs times dimensions on.
PRODUCT_WORK = 1 << 22
#: If they cannot tell the best columns apart in this share of the rows, exact rows are faster.
DOUBTFUL = 1 / 16
#: So they are if this share of the rows gets its best few columns in the wrong order.
MISRANKED = 1 / 8
#: A matrix in which at most this share of the pairs is allowed is solved from those alone.
SPARSE = 1 / 8
#: From this many pairs times dimensions on, ranks that price their own rows repay their messages.
SHARDED_WORK = 1 << 34
#: The rows in the smallest blocks, whose trees fit in the fastest cache.
FIRST_BLOCK = 512
#: Blocks repay cutting out once the pool has this many improving arcs for each row.
SWEPT = 0.25
#: How many arcs to choose each eager pivot from.
EAGER_BLOCK = 64
#: A weighted problem's last pivots are eager for the work of this many passes, and then by pieces.
EAGER_PASSES = 16
#: Under KL penalties, the marginals are fitted to the tree this often between passes of pricing.
REBALANCES = 12
#: Pivots between those fits look at this many arcs for each point.
NEAR_TIGHT = 2
#: After this many passes without a better value or gap, light points hold the run up.
IDLE_PASSES = 3
#: A coarse level under KL penalties is solved to this relative gap.
COARSE_GAP = 1e-4
#: After this many turns by pieces, pivots may have become plentiful again.
PIECE_TURNS = 8

#: Up to this many pairs, the kernel for small problems beats even a warm start.
SMALL_PAIRS = 200 * 200
#: Up to this many entries, the matrices of a batch of assignments are solved in one kernel.
SMALL_MATRIX = DENSE_SIZE**2

# Where a warm solve was measured to cost as much as a cold one:
STALE = 0.18  # this share of the pool's arcs improves on the old tree;
STRIDE = 3  # the points have moved by this many times their spacing;
DEFORMED = 0.5  # their sketch has moved this far since they were ordered;
REWEIGHED = 0.08  # this share of the mass has moved.
#: Beyond this many points, a matching from stale duals can take ten times as long as a cold one.
REMATCHED_SIZE = 40_000
#: An auction takes the old duals to be this much closer than no guess. It widens that if need be.
REBID = 0.005


class Route(NamedTuple):
    """A route names the way that a solve went."""

    start: str
    pricing: str
    rule: str

    def __str__(self) -> str:
        return f"start: {self.start}; pricing: {self.pricing}; rule: {self.rule}"


def is_small_assignment(n: int, m: int, uniform: bool) -> bool:
    """A dense matching needs no order and no warm start, and takes repeats in its stride."""
    return uniform and n == m <= DENSE_SIZE


def shares_problems(n: int, m: int) -> bool:
    """Tell whether threads share out a batch. Smaller solves would only fight over the GIL."""
    return max(n, m) >= 200


def small_limits(d: int) -> tuple[int, int, int]:
    """Give the small-problem kernel's most pairs, most in an assignment, and most points.

    It has no float32 filter, and it sorts by insertion.
    """
    exact = PRODUCT_WORK // max(d, 1)
    return min(SMALL_PAIRS, exact), min(DENSE_SIZE**2, exact), 1024


def is_small_shipment(mass: float, total: float) -> bool:
    """Tell whether the small-problem kernel's units of mass are fine enough, and within range."""
    return mass >= 1e-3 * total and 1e-100 < mass < 1e100


def small_seconds(n: Any, m: Any, d: int) -> Any:
    """Estimate the seconds that the small-problem kernel takes, for arrays of sizes."""
    return 1e-9 * ((n + m) * (100 + 6 * np.minimum(n, m).clip(0, DENSE_SIZE)) + n * m * d / 8)


def pairs_on_matrix(n: int, m: int, d: int) -> bool:
    """Tell whether points are paired on their exact matrix, as they are if small or thin.

    Equally many images are faster by products.
    """
    if n * m <= SMALL_MATRIX:
        return n != m or n * m * d <= PRODUCT_WORK
    return 4 * min(n, m) <= max(n, m) and min(n, m) <= 2 * DENSE_SIZE and n * m <= 1 << 24


def tries_paths(n: int, m: int, free: int, tied: int) -> bool:
    """Tell whether shortest paths go on from a greedy pass that has left `free` rows of n.

    Spare columns and ties end a search early. Without either, an auction is faster.
    """
    return n != m or 8 * free <= n or 2 * tied >= n


def lists_columns(n: int, free: int, tied: int) -> bool:
    """Tell whether paths first run on each row's cheapest columns, which costs another pass."""
    return n > 2 * DENSE_SIZE and 8 * free > n > 2 * tied


def path_length(n: int, tied: int) -> int:
    """Give the reads of each row after which paths give way to the simplex, which ties slow too."""
    return 60 if 2 * tied < n else 240


def pairing_seconds(n: Any, m: Any) -> Any:
    """Estimate the seconds that the kernel of small assignments takes, for arrays of sizes."""
    return (
        2e-9
        * np.minimum(n * m, DENSE_SIZE**2)
        * (1 + 4 * np.minimum(n, m) / (np.maximum(n, m) + 1))
    )


def small_calls(seconds: float, threads: int) -> int:
    """Cut a kernel's work into calls that end soon enough for Ctrl-C, and repay a thread."""
    shared = min(int(seconds / 4e-4), 4 * threads) if threads > 1 else 1
    return max(math.ceil(seconds / 0.02), shared, 1)


def seeks_sparse(entries: int) -> bool:
    """Tell whether to sample a matrix, in case nearly all of its pairs are forbidden."""
    return entries > SMALL_MATRIX


def refines_prices(n: int, m: int) -> bool:
    """Tell whether a matrix may be made, to cancel huge prices that some points must pay."""
    return n * m <= 1 << 24


def orders_graph(n: int) -> bool:
    """Tell whether to renumber a sparse problem's points. Fewer fit the cache in any order."""
    return n >= 3 * FIRST_BLOCK


def holds_matrix(n: int, m: int, room: int) -> bool:
    """Tell whether a function's costs go into a matrix. Its copies and coarser levels count too."""
    return n * m <= SMALL_MATRIX or 4 * 8 * n * m <= room


def function_pairs(d: int) -> int:
    """Give the pairs in one call of a user's function, which may make an array of d for each."""
    return min(max((1 << 23) // max(d, 1), 1 << 12), 1 << 18)


def lists_pairs(n: int, d: int) -> bool:
    """Tell whether the distances within a cloud are computed pair by pair, in n² d of memory."""
    return n * n * d <= 1 << 16


def pads_together(count: int, smallest: int, n: int) -> bool:
    """Tell whether a Gromov-Wasserstein problem of n points joins `count` from `smallest` on."""
    return n <= min(COARSEST, 2 * smallest + 16) and count * n * n < 1 << 21


def keeps_float32(d: int, ground: GroundCost) -> bool:
    """Images take longer to copy into float64 than to match, so the kernels convert on load."""
    return d > IMAGE_DIMENSION and ground.is_chordal() and not ground.is_periodic


def sorts(d: int, ground: GroundCost) -> bool:
    """Sorting is optimal on a line. On a circle, only W1 has a closed form for where to cut it."""
    return d == 1 and ground.is_norm() and (ground.p == 1 or not ground.is_periodic)


def seeks_line(n: int, ground: GroundCost) -> bool:
    """Tell whether to test if a cloud is straight. For W2, one such cloud makes sorting optimal."""
    return ground.is_squared() and not ground.is_periodic and n > DENSE_SIZE


def _is_indexed(n: int, m: int, d: int, ground: GroundCost) -> bool:
    growth = INDEX_GROWTH if ground.is_squared() else LOOSE_GROWTH
    return d < 20 and n * m > (INDEX_SIZE * growth ** max(d - 2, 0)) ** 2


def _is_tiled(n: int, m: int, d: int, ground: GroundCost) -> bool:
    """Tiles need clusters, which noise in very many dimensions lacks.

    Their floors take n m / 32 bytes, which must stay moderate.
    """
    plain = ground.is_squared() and not ground.is_periodic
    return plain and d <= 100 and TILED_SIZE**2 < n * m <= 1 << 34


def point_order(n: int, m: int, d: int, ground: GroundCost, assignment: bool) -> Order:
    """Cells come from the points themselves, or from a few coordinates behind their costs."""
    if _is_indexed(n, m, d, ground):
        return "cells"
    if assignment:  # An auction on the table needs no order.
        return "hidden cells" if _is_tiled(n, m, d, ground) else "given"
    if d <= LOW_DIMENSION:
        return "cells" if n > COARSEST else "given"
    return matrix_order(n, assignment)


def matrix_order(n: int, assignment: bool) -> Order:
    return "hidden cells" if n > (CACHED_SIZE if assignment else DENSE_SIZE) else "given"


def explained(assignment: bool) -> float:
    """Give the share of the costs' variance that hidden coordinates must explain.

    A rough order still helps a weighted problem, but it would mislead a matching by levels.
    """
    return 0.9999 if assignment else 0.85


def pricing(n: int, m: int, d: int, ground: GroundCost, clustered: bool) -> Pricing:
    """Choose how to price points that are not sorted on a line or a circle."""
    if clustered and _is_indexed(n, m, d, ground):
        return "index"
    by_products = ground.is_chordal() and not ground.is_periodic
    if clustered and _is_tiled(n, m, d, ground):
        return "tiles"
    return "products" if by_products and n * m * d > PRODUCT_WORK else "rows"


def shards(n: int, m: int, d: int, ground: GroundCost, assignment: bool) -> bool:
    """Tell whether ranks price their own rows. That repays its messages where products dominate.

    Shards have no order, which a weighted problem misses less than it gains only between images.
    """
    many_axes = d >= IMAGE_DIMENSION // 2 if assignment else d > IMAGE_DIMENSION
    large = min(n, m) > 2 * DENSE_SIZE and n * m * d >= SHARDED_WORK
    return many_axes and large and ground.p <= 3 and pricing(n, m, d, ground, False) == "products"


def rows_at_once(kind: Pricing, m: int, d: int = 1) -> int:
    """Give the rows to scan in one call: few enough for Ctrl-C, and enough to be worth a thread."""
    match kind:
        case "matrix":
            return max(1, (1 << 19) // m)
        case "rows":
            return max(1, min(1 << 18, (1 << 23) // d) // m)
        case "index":  # Ties can defeat all pruning, so the bound on one call's time assumes none.
            return max(16, min(2048, (1 << 31) // (m * d)))
        case "function":
            return max(16, (1 << 22) // m)
        case "tiles":
            return 512
        case "products":  # After a torch operation its threads spin, so share only long work.
            return max(48, min(192 * max(1, (1 << 19) // (m * d)), (1 << 33) // (m * d)))
    return 1 << 62  # A scan of a line has done its work before it is asked.


def index_width(n: int, squared: bool) -> int:
    """Costs other than squares have many near ties, and so a large problem keeps more arcs."""
    return WIDTH if squared or n <= 4096 else 16


def product_width(d: int) -> int:
    """Images keep fewer arcs for each row, since an exact cost reads 2 d numbers."""
    return WIDTH // 2 if d > IMAGE_DIMENSION else WIDTH


def tabled_rows(n: int, m: int, fitting: int) -> int:
    """Give the rows of costs to keep, if so many fit the memory. A dense matching needs all."""
    return n if n * m <= DENSE_SIZE**2 else min(n, fitting)


def sinkhorn_rounds(n: int) -> list[tuple[float, int]]:
    """Give the blur and the Sinkhorn steps of each round of pricing in a start."""
    return [(0.2, 20), (0.12, 20), (0.06, 30)] if n > COARSEST else [(0.2, 1)]


def spreads_coarse_plan(priced_by: Pricing, has_dummies: bool) -> bool:
    """Tell whether a coarse plan is worth spreading. In many dimensions only its duals are."""
    return has_dummies or priced_by not in ("tiles", "products")


def start(n: int, m: int, assignment: bool, clustered: bool, priced_by: Pricing) -> StartName:
    """Choose a cold start. In an `assignment` all points weigh the same."""
    if min(n, m) == 1:
        return "sorted"
    if priced_by == "stored":
        return "sparse matching" if assignment else "greedy"
    if not assignment:
        return "coarse to fine" if clustered and n > COARSEST else "greedy"
    if n <= DENSE_SIZE:
        return "dense matching"
    return (
        "matching by levels"
        if clustered and priced_by in ("index", "matrix", "tiles", "function")
        else "auction"
    )


def coarse_rounds(priced_by: Pricing, squared: bool) -> int:
    """Give the rounds of matching on a coarse level, whose duals are only a guess for the next."""
    return 3 if priced_by != "index" else 1 if squared else 2


def needs_auction(n: int, free: int) -> bool:
    """Shortest paths cost less for a few free rows, and much more for many."""
    return free > max(1000, n // 8)


def unfinished_rows(n: int, tabled: int) -> int:
    """Give the rows that an auction's phase may leave waiting, if not all are in its table.

    The last bids come one after another, and each would wait for its row to be fetched.
    """
    return 0 if tabled == n else n // 64


def reprices(n: int, squared: bool) -> bool:
    """Tell whether an auction on a pool looks for missing arcs half-way.

    At the end they would need paths across the whole problem. W1's ties would flood the pool.
    """
    return squared and n > 50_000


def block_sizes(n: int, has_dummy_row: bool) -> list[int]:
    """Give the rows of a block in each sweep. The second of a size heals the first one's seams.

    To share out a dummy row takes time, which only twice as many rows repay.
    """
    sizes: list[int] = []
    if has_dummy_row and n < 6 * FIRST_BLOCK:
        return sizes
    size = FIRST_BLOCK
    while 3 * size <= n:
        sizes, size = [*sizes, size, size], 4 * size
    return sizes


def sweeps(clustered: bool, assignment: bool) -> bool:
    """Blocks hand back only arcs with flow, and so would lose half of an assignment's tree."""
    return clustered and not assignment


def restarts(n: int, pooled: int, improving: int, its_start: StartName, priced_by: str) -> bool:
    """Tell whether a warm solve would outlast a cold one.

    Weighted pivots lengthen with n, and so do the paths of a matching that is redone.
    """
    if priced_by == "index" and its_start == "coarse to fine" and improving > 30 * n**0.5:
        return True
    return improving > STALE * pooled or (n > REMATCHED_SIZE and rematches(n, improving, False))


def rematches(n: int, improving: int, pivoted: bool) -> bool:
    """Tell whether a warm matching is redone faster than it is pivoted.

    Shortest paths leave ties outside the tree, and any move makes half of those improve. They are
    cheap to pivot away, so they do not count.
    """
    return improving > 3000 + (0.25 if pivoted else 0.6) * n


def renews_pool(n: int, improving: int) -> bool:
    """Tell whether a warm pool is so stale that to renew all of it saves passes of pricing."""
    return improving > n // 3


def pivot_block(nodes: int) -> int:
    """Give the number of arcs to choose each pivot from. Longer cycles repay a longer search."""
    return min(max(24, nodes // 150), 3000)


def least_pivots(nodes: int) -> int:
    """If fresh potentials serve fewer pivots than this, it is cheaper to keep them up to date."""
    return 60 if nodes > 2500 else 0


class PieceSizes(NamedTuple):
    pieces: int  # The most. Each pivot visits them all, and joining them again visits all nodes.
    watched: int  # The arcs that are closest to improving.
    block: int  # How many of those to choose each pivot from.


def piece_sizes(nodes: int) -> PieceSizes:
    return PieceSizes(max(256, math.isqrt(nodes)), 3 * nodes // 2, max(nodes // 100, 1))


def rule(method: str, priced: bool, swept: bool = False) -> str:
    if not priced:
        return f"{method} as published"
    return f"{method} with priced arcs" + " and blocks" * swept


def small_route(start: int, given: bool, method: str) -> Route:
    """Describe a solve by the small-problem kernel, which numbers its starts."""
    names = {MATCHED: "dense matching", SORTED: "sorted", GREEDY: "greedy"}
    return Route(
        names[start], "matrix" if given else "rows", f"{method} on all arcs, in one kernel"
    )
