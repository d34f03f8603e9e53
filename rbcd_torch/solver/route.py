"""Which order, start, pricing and rule a problem gets, and why. `docs/solver.md` is this in words.

Every choice that depends on a problem's size is made here, and changes the time alone: the same
certificate ends each route. The coarser problems of a start come back here for their own routes.

Throughout, a problem has n rows and m columns, and its points have d coordinates. In an
`assignment`, n equals m and all points weigh the same. `clustered` points are in k-d order, and
`squared` costs are squared distances. `priced_by` is the kind of costs, and the *pool* is the arcs
that the descent keeps between passes of pricing.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from .._common.arrays import Floats
from .ground.base import GroundCost
from .ground.euclidean import Euclidean
from .kernels.jit import shared
from .kernels.order import sketch_distance
from .kernels.small import Limits

#: Points keep the user's order, or get the k-d order of their own coordinates ("cells"), or that of
#: a few coordinates that are found from their costs ("hidden cells").
Order = Literal["given", "cells", "hidden cells"]
#: The cold starts of `starts/`.
StartName = Literal[
    "sorted",
    "dense matching",
    "auction",
    "matching by levels",
    "coarse to fine",
    "greedy",
    "sparse matching",
]
#: The kinds of costs in `costs/`.
Pricing = Literal[
    "matrix", "rows", "index", "line", "circle", "products", "tiles", "stored", "function"
]

#: Up to this many points, shortest paths on the whole matrix beat an auction.
DENSE_SIZE = 256
#: Up to this many, a weighted problem is solved faster without the help of a coarser one.
COARSEST = 128
#: Up to this dimension, neighbours have similar costs however few the points are.
LOW_DIMENSION = 5
#: In the plane, the index repays its set-up from this many points a side on.
INDEX_SIZE = 256
#: Each further dimension makes its boxes prune less, and multiplies that number by this factor.
INDEX_GROWTH = 2.0
#: This is the factor for costs other than squared distances, whose bounds are looser.
LOOSE_GROWTH = 2.75
#: Beyond this many rows, an auction reads a given matrix from main memory, and levels are faster.
CACHED_SIZE = 1300
#: Equal points are merged if one recurs more often than this, lest it fill a row's best arcs.
MOST_REPEATS = 8
#: From this many coordinates on, it is faster to check that points are in order than to copy them.
COPIED_SIZE = 1 << 14
#: Beyond this many points, a k-d order is built one level at a time, so that Ctrl-C is seen.
ORDERED_AT_ONCE = 100_000
#: Once a round has matched only this many rows again, the descent's own pricing comes next.
LAST_ROWS = 8
#: Pricing puts this many arcs of a row into the pool.
WIDTH = 12
#: Where whole regions tie, only this many of a row's arcs are chosen by their reduced cost.
TIED_WIDTH = 5
#: When a warm start renews its pool, each row gets this many new arcs.
RENEWED = 8
#: Beyond this dimension points count as images, for which each exact cost is slow to compute.
IMAGE_DIMENSION = 256
#: An auction samples its first duals from the table, if that holds more rows than this.
SURVEYED_TABLE = 48
#: From this many clustered points a side on, ruling out tiles beats reading a table.
TILED_SIZE = 4000
#: Float32 products repay their set-up from this many pairs times dimensions on.
PRODUCT_WORK = 1 << 22
#: Beyond this many images, an auction's shortlists beat that whole matrix of bounds.
BOUNDED_SIZE = 1500
#: A second thread repays its start from this many pairs times dimensions on.
SHARED_WORK = 1 << 25
#: One call of a kernel multiplies at most so many pairs times dimensions, so that Ctrl-C is seen.
PRODUCTS_AT_ONCE = 1 << 32
#: Exact costs are faster if those products leave this share of the rows, or of the pairs, in doubt.
DOUBTFUL = 1 / 16
#: They are also faster if the products misrank the best few columns in this share of the rows.
MISRANKED = 1 / 8
#: A matrix in which at most this share of the pairs is allowed is solved from those alone.
SPARSE = 1 / 8
#: The rows in the smallest blocks, whose trees fit in the fastest cache.
FIRST_BLOCK = 512
#: Blocks of all sizes repay cutting out once the pool has this many improving arcs for each row.
SWEPT = 0.25
#: Large blocks do so from this many in all, since each pivot on a larger tree takes longer.
SWEPT_BY_LARGE_BLOCKS = 1000
#: How many arcs to choose each eager pivot from.
EAGER_BLOCK = 64
#: A weighted problem's last pivots are eager for the work of this many passes over the pool.
#: Those that remain are made by pieces (`descent/pivoting.py`).
EAGER_PASSES = 2
#: Under KL penalties, the marginals are fitted to the tree this often between passes of pricing.
REBALANCES = 12
#: Pivots between those fits look at this many arcs for each point.
NEAR_TIGHT = 2
#: After this many passes without a better value or gap, the rounding at light points is the cause.
IDLE_PASSES = 3
#: After this many long turns by pieces, pivots may have become plentiful again.
PIECE_TURNS = 8
#: A turn is short if it makes fewer pivots than this share of the pieces that it may cut.
SHORT_TURN = 0.25

#: Up to this many points a side, the kernel of `indexed/` solves a problem whole. Larger ones gain
#: more from threads and blocks than they lose to the interpreter.
INDEXED_SIZE = 2500
#: Its levels cost no Python, and so go down to this many rows.
INDEXED_COARSEST = 16
#: It leaves the rest of a descent to the driver after this many passes, so that Ctrl-C is seen.
MOST_PASSES = 40

#: Up to this many pairs, the kernel for small problems beats the driver, cold and warm.
SMALL_PAIRS = 540 * 540
#: It does so up to this many in an assignment, if the driver would have no index.
SMALL_UNINDEXED_PAIRS = 720 * 720
#: Under KL penalties it does so only up to this many, since it has no coarse start.
SMALL_KL_PAIRS = 320 * 320
#: For the same reason, the driver is faster on a thin problem with more points than this on a side.
SMALL_SIDE = 1500
#: The kernel has no float32 filter, so it takes only this many pairs times dimensions.
SMALL_WORK = 1 << 24
#: Up to this many pairs, a solve takes about a millisecond at most, and keeps no warm start.
COLD_PAIRS = 200 * 200
#: Up to this many entries, the matrices of a batch of assignments are solved in one kernel.
SMALL_MATRIX = DENSE_SIZE**2

#: A function measures the classes of up to this many pairs together, as single pairs.
LISTED_FUNCTION_PAIRS = 16

# At each of the next four limits, a warm solve was measured to take as long as a cold one.
#: The share of the pool's arcs that improve on the old tree.
STALE = 0.18
#: How far the points have moved since the last solve, as a multiple of their spacing.
STRIDE = 3
#: The squared distance that their sketch (`starts/warm.py`) has moved since they were ordered.
DEFORMED = 0.5
#: The sum of the changes in one side's weights, as a share of their total.
REWEIGHED = 0.08
#: Beyond this many points, a matching from stale duals can take ten times as long as a cold one.
REMATCHED_SIZE = 40_000
#: An auction's first epsilon from old duals is this share of a cold one's. It rises if need be.
REBID = 0.005


def is_small_assignment(n: int, m: int, uniform: bool) -> bool:
    """Tell whether a dense matching applies. It needs no order, no merging and no warm start."""
    return uniform and n == m <= DENSE_SIZE


def shares_problems(n: int, m: int) -> bool:
    """Tell whether threads share out a batch. Smaller solves mostly wait for the GIL."""
    return max(n, m) >= 200


class IndexedBeyond(NamedTuple):
    """`indexed/` takes the problems with more pairs than this. A whole matrix is faster below."""

    weighted: float = math.inf
    assignment: float = math.inf

    def pairs(self, is_assignment: bool) -> float:
        return self.assignment if is_assignment else self.weighted


def indexed_beyond(d: int, ground: GroundCost | None) -> IndexedBeyond:
    """Each ground cost would compile that kernel anew, so it takes only the Euclidean one."""
    if type(ground) is not Euclidean or d == 1:
        return IndexedBeyond()
    with_index = _indexed_pairs(d, ground)
    if ground.is_squared() and d == 2:
        return IndexedBeyond(with_index, 384 * 384)
    weighted = 450 * 450 if d <= 3 else with_index
    return IndexedBeyond(weighted, max(with_index, SMALL_PAIRS))


def small_limits(d: int, ground: GroundCost | None, is_kl: bool, indexed: IndexedBeyond) -> Limits:
    """Give the limits of the small-problem kernel, below `indexed_beyond` where that applies.

    Given costs have no ground cost. It gives the points without weight their duals from a matrix,
    which limits the padding.
    """
    without_filter = SMALL_WORK // max(d, 1)
    has_index = ground is not None and _is_indexed(SMALL_PAIRS, 1, d, ground)
    assignment = SMALL_PAIRS if has_index else SMALL_UNINDEXED_PAIRS
    return Limits(
        live=int(min(SMALL_KL_PAIRS if is_kl else SMALL_PAIRS, without_filter, indexed.weighted)),
        assignment=int(min(assignment, without_filter, indexed.assignment)),
        padded=min(1 << 21, 8 * without_filter),
        cold=COLD_PAIRS,
        cold_assignment=DENSE_SIZE**2,
        side=SMALL_SIDE,
    )


def matches_by_bounds(n: int, m: int, d: int, ground: GroundCost) -> bool:
    """Tell whether equally weighted points are matched on a whole matrix of lower bounds."""
    if n != m or not ground.is_chordal() or ground.is_periodic:
        return False
    # The passes over the matrix must be short beside the product that makes it.
    most_points = max(DENSE_SIZE, min(BOUNDED_SIZE, d // 2))
    return 32 <= n <= most_points and n * n * d > PRODUCT_WORK


def product_shares(n: int, d: int) -> int:
    """Give the number of shares into which threads may cut the axes of a product."""
    return 2 if n * n * d > SHARED_WORK else 1


def is_small_shipment(mass: float, total: float) -> bool:
    """Tell whether the small-problem kernel's units of mass are fine enough, and within range."""
    return mass >= 1e-3 * total and 1e-100 < mass < 1e100


def small_seconds(n: Any, m: Any, d: int, is_kl: bool = False) -> Any:
    """Estimate the seconds that the small-problem kernel takes, for arrays of sizes."""
    solving = (n + m) * (100 + 6 * np.minimum(n, m).clip(0, 2 * DENSE_SIZE))
    computing_costs = n * m * d / 8
    return 1e-9 * (solving * (6 if is_kl else 1) + computing_costs)


def line_seconds(n: Any, m: Any) -> Any:
    """Estimate the seconds that the kernel for lines takes, for arrays of sizes."""
    return 1e-9 * (100 + 25 * (n + m))


def pairs_on_matrix(n: int, m: int, d: int) -> bool:
    """Tell whether points are paired on their exact matrix, as they are if small or thin.

    Equally many images are faster by products.
    """
    if n * m <= SMALL_MATRIX:
        return n != m or n * m * d <= PRODUCT_WORK
    is_thin = 4 * min(n, m) <= max(n, m) and min(n, m) <= 2 * DENSE_SIZE
    return is_thin and n * m <= 1 << 24


def listed_pairs(d: int) -> int:
    """Give the most pairs in a class whose costs are listed with those of other small classes."""
    return min(PRODUCT_WORK // d, 64 * 64)


def tries_paths(n: int, m: int, free: int, tied: int) -> bool:
    """Tell whether shortest paths go on from a greedy pass that has left `free` rows of n.

    `tied` counts the rows whose least cost is tied. Spare columns and ties end a search early.
    Without either, an auction is faster.
    """
    return n != m or 8 * free <= n or 2 * tied >= n


def lists_columns(n: int, free: int, tied: int) -> bool:
    """Tell whether paths first run on each row's cheapest columns, which costs another pass."""
    return n > 2 * DENSE_SIZE and 8 * free > n > 2 * tied


def path_length(n: int, tied: int) -> int:
    """Give how often shortest paths may read each row, on average, before the simplex takes over.

    Ties slow the simplex too, so with many of them the paths go on for longer.
    """
    return 60 if 2 * tied < n else 240


def pairing_seconds(n: Any, m: Any) -> Any:
    """Estimate the seconds that the kernel of small assignments takes, for arrays of sizes."""
    entries = np.minimum(n * m, DENSE_SIZE**2)
    passes = 1 + 4 * np.minimum(n, m) / (np.maximum(n, m) + 1)  # Spare columns shorten the paths.
    return 2e-9 * entries * passes


def small_calls(seconds: float, threads: int) -> int:
    """Give the number of calls to cut a kernel's work into, if it takes so many seconds.

    Each call must end soon enough for Ctrl-C. Each thread gets several, if the work is long enough.
    """
    for_interrupts = math.ceil(seconds / 0.02)
    for_threads = min(int(seconds / 4e-4), 4 * threads) if threads > 1 else 1
    return max(for_interrupts, for_threads, 1)


def seeks_sparse(entries: int) -> bool:
    """Tell whether to sample a matrix, in case nearly all of its pairs are forbidden."""
    return entries > SMALL_MATRIX


def refines_penalties(n: int, m: int) -> bool:
    """Tell whether a matrix may be made, to cancel huge penalties that some points must pay."""
    return n * m <= 1 << 24


def orders_graph(n: int) -> bool:
    """Tell whether to renumber a sparse problem's points. Fewer fit the cache in any order."""
    return n >= 3 * FIRST_BLOCK


def indexes_nearest(n: int, m: int, d: int, ground: GroundCost) -> bool:
    """Tell whether the best of m points for each of n is found faster by an index made for that."""
    return min(n, m) > COARSEST and _is_indexed(n, m, d, ground)


def is_mostly_empty(n: int, m: int, live_rows: int, live_cols: int) -> bool:
    """Tell whether to skip a function's costs between two empty points, and so make no matrix."""
    return n * m > SMALL_MATRIX and 4 * (n - live_rows) * (m - live_cols) > 3 * n * m


def holds_matrix(n: int, m: int, room: int) -> bool:
    """Tell whether a whole matrix fits the `room`. Its copies and coarser levels count too."""
    return n * m <= SMALL_MATRIX or 4 * 8 * n * m <= room


def multiplies_on_device(pairs: int, point_bytes: int, d: int) -> bool:
    """Tell whether float64 distances come from a device, in place of points and their gradients.

    Under a few dozen axes, neither is more than a few kilobytes.
    """
    return d >= 32 and 0 < 8 * pairs < point_bytes


def function_pairs(d: int, is_product: bool) -> int:
    """Give the pairs in one call of a function. A user's may hold d numbers for each."""
    if is_product:
        return 1 << 22
    return min(max((1 << 23) // max(d, 1), 1 << 12), 1 << 18)


def keeps_float32(d: int, ground: GroundCost) -> bool:
    """Tell whether points stay in float32. Images take longer to copy to float64 than to match."""
    return d > IMAGE_DIMENSION and ground.is_chordal() and not ground.is_periodic


def sorts(d: int, ground: GroundCost) -> bool:
    """Tell whether sorting is optimal. On a circle, only W1 has a closed form for where to cut."""
    return d == 1 and ground.is_norm() and (ground.p == 1 or not ground.is_periodic)


def seeks_line(n: int, ground: GroundCost) -> bool:
    """Tell whether to test if a cloud is straight. For W2, one such cloud makes sorting optimal."""
    return ground.is_squared() and not ground.is_periodic and n > DENSE_SIZE


def _indexed_pairs(d: int, ground: GroundCost) -> float:
    """Give the number of pairs beyond which a spatial index repays its set-up."""
    growth = INDEX_GROWTH if ground.is_squared() else LOOSE_GROWTH
    return (INDEX_SIZE * growth ** max(d - 2, 0)) ** 2 if d < 20 else math.inf


def _is_indexed(n: int, m: int, d: int, ground: GroundCost) -> bool:
    return n * m > _indexed_pairs(d, ground)


def _is_tiled(n: int, m: int, d: int, ground: GroundCost) -> bool:
    """Tell whether pricing by tiles beats a table of products.

    Tiles need clusters, which noise in very many dimensions lacks. Their floors take n m / 32
    bytes, which must stay moderate.
    """
    plain = ground.is_squared() and not ground.is_periodic
    return plain and d <= 100 and TILED_SIZE**2 < n * m <= 1 << 34


def point_order(n: int, m: int, d: int, ground: GroundCost, assignment: bool) -> Order:
    """Choose the order of points that are not sorted on a line or a circle."""
    if _is_indexed(n, m, d, ground):
        return "cells"
    if assignment:  # An auction on the table needs no order.
        return "hidden cells" if _is_tiled(n, m, d, ground) else "given"
    if d <= LOW_DIMENSION:
        return "cells" if n > COARSEST else "given"
    return matrix_order(n, assignment)


def matrix_order(n: int, assignment: bool) -> Order:
    """Choose the order of points that have no coordinates, or too many to order them by."""
    most_unordered = CACHED_SIZE if assignment else DENSE_SIZE
    return "hidden cells" if n > most_unordered else "given"


def explained(assignment: bool) -> float:
    """Give the share of the costs' variance that hidden coordinates must explain.

    A rough order still helps a weighted problem, but it would mislead a matching by levels.
    """
    return 0.9999 if assignment else 0.85


def pricing(n: int, m: int, d: int, ground: GroundCost, clustered: bool) -> Pricing:
    """Choose how to price points that are not sorted on a line or a circle."""
    if clustered and _is_indexed(n, m, d, ground):
        return "index"
    if clustered and _is_tiled(n, m, d, ground):
        return "tiles"
    by_products = ground.is_chordal() and not ground.is_periodic
    return "products" if by_products and n * m * d > PRODUCT_WORK else "rows"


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
            worth_a_thread = 192 * max(1, (1 << 19) // (m * d))
            interruptible = (1 << 33) // (m * d)
            return max(48, min(worth_a_thread, interruptible))
    return 1 << 62  # On a line or a circle, making the scan has already priced every row.


def index_width(n: int, squared: bool) -> int:
    """Give the index's arcs for each row. Costs other than squares have more near ties."""
    return WIDTH if squared or n <= 4096 else 16


@shared
def first_width(p: float, is_weighted: bool) -> int:
    """Give each row's arcs in the first pool of `indexed/`. Other costs than squares tie more."""
    if is_weighted:
        return 8 if p == 2 else WIDTH
    return WIDTH if p == 2 else 16


def product_width(d: int) -> int:
    """Give the products' arcs for each row. Images get fewer: an exact cost reads 2 d numbers."""
    return WIDTH // 2 if d > IMAGE_DIMENSION else WIDTH


def tabled_rows(n: int, m: int, fitting: int) -> int:
    """Give the rows of a table, of which `fitting` fit the memory. A dense matching needs all."""
    return n if n * m <= SMALL_PAIRS else min(n, fitting)


def sinkhorn_rounds(n: int) -> list[tuple[float, int]]:
    """Give the blur and the Sinkhorn steps of each round of pricing in a start."""
    return [(0.2, 20), (0.12, 20), (0.06, 30)] if n > COARSEST else [(0.2, 1)]


def solves_level_densely(n: int, m: int, priced_by: Pricing) -> bool:
    """Tell whether a weighted coarse level is solved on its whole matrix. Tiles keep none."""
    return n * m <= DENSE_SIZE**2 and max(n, m) <= SMALL_SIDE and priced_by != "tiles"


def spreads_coarse_plan(priced_by: Pricing, has_dummies: bool) -> bool:
    """Tell whether a coarse plan is worth spreading. In many dimensions only its duals are."""
    return has_dummies or priced_by not in ("tiles", "products")


def start(
    n: int, m: int, assignment: bool, clustered: bool, priced_by: Pricing, depth: int = 0
) -> StartName:
    """Choose a cold start, for a problem that is `depth` halvings below the user's."""
    if min(n, m) == 1:
        return "sorted"
    if priced_by == "stored":
        return "sparse matching" if assignment else "greedy"
    if not assignment:
        return "coarse to fine" if clustered and n > COARSEST else "greedy"
    is_coarsest = depth > 0 and priced_by == "rows" and n * m <= SMALL_PAIRS
    if n <= DENSE_SIZE or is_coarsest:
        return "dense matching"
    if clustered and priced_by in ("index", "matrix", "tiles", "function"):
        return "matching by levels"
    return "auction"


def matching_rounds(depth: int, priced_by: Pricing, squared: bool) -> int:
    """Give the most rounds of matching on a level that is `depth` halvings below the problem.

    The duals of a coarse level are only a guess for the next. But the rows that it sends the wrong
    way across a gap double with each level, so the cheap levels are solved nearly to the end.
    """
    if depth == 0:
        return 30  # The simplex, which cannot stall, then takes over.
    if priced_by != "index":
        return 3
    if depth >= 3:
        return 6
    return 1 if squared else 2


def needs_auction(n: int, free: int) -> bool:
    """Tell whether an auction matches `free` rows. Shortest paths are faster only for a few."""
    return free > max(400, n // 8)


def longest_search(n: int, m: int) -> int:
    """Give the most columns that one row's shortest path may touch. Longer searches are shared."""
    return 4096 + m // 256 if n == m else m


def unfinished_on_arcs(n: int, is_indexed_w2: bool) -> int:
    """Give the rows that an auction's phase on a pool may leave waiting.

    The last few rows would take half of the bids to cross the whole problem, where shortest paths
    take less. Among the near ties of other costs, those paths are the slower way.
    """
    return min(math.isqrt(n) // 25, 10) if is_indexed_w2 else 0


def unfinished_on_table(n: int, tabled: int) -> int:
    """Give the rows that an auction's phase may leave waiting, if not all are in its table.

    The last bids come one after another, and each would wait for its row to be computed.
    """
    return 0 if tabled == n else n // 64


def reprices(n: int, priced_by: Pricing, squared: bool, tied: bool) -> bool:
    """Tell whether an auction on a pool looks for missing arcs half-way.

    At the end they would need paths across the whole problem. Exact ties would add too many.
    """
    if priced_by != "index":
        return squared and n > 50_000
    return n > (2500 if squared else 10_000) and not tied


def block_sizes(n: int, has_dummy_row: bool) -> list[int]:
    """Give the rows of a block in each sweep.

    Each size comes twice, since the second sweep can pivot across the first one's borders.
    To share out a dummy row takes time, which only twice as many rows repay.
    """
    sizes: list[int] = []
    if has_dummy_row and n < 6 * FIRST_BLOCK:
        return sizes
    size = FIRST_BLOCK
    while 3 * size <= n:
        sizes += [size, size]
        size *= 4
    return sizes


def paying_sweeps(sizes: list[int], n: int, improving: int) -> list[int]:
    """Choose among `block_sizes`, given the number of improving arcs in the pool of n rows."""
    if improving >= SWEPT * n:
        return sizes
    once_each_but_the_smallest = sizes[2::2]
    return once_each_but_the_smallest if improving >= SWEPT_BY_LARGE_BLOCKS else []


class KLLevel(NamedTuple):
    single_share: float  # The share of neighbours, those furthest apart, that it does not merge.
    gap: float  # The relative gap to which it is solved.


def kl_level(n: int) -> KLLevel:
    """Describe the coarse level below n rows, under KL penalties.

    An outlier can ship hundreds of times its weight. If the coarse level misjudges that mass, a
    large problem needs hundreds of turns to move the difference. A small one needs few.
    """
    return KLLevel(0.2, 1e-6) if n > 1500 else KLLevel(0.0, 1e-4)


def caps_early(n: int) -> bool:
    """Tell whether to cap the duals at once, if some of n rows under KL penalties are very light.

    Without a cap, each turn settles only a few of the thousands in the tails of a heat map.
    """
    return n > COARSEST


def sweeps(clustered: bool, assignment: bool) -> bool:
    """Tell whether blocks apply. They drop arcs without flow: half of an assignment's tree."""
    return clustered and not assignment


@shared
def has_moved_little(sketch: Floats, last: Floats, first: Floats, n: int, d: int) -> bool:
    """Tell from their sketches whether n points are the old ones, and still suit the old order.

    `last` is the sketch of the last solve, and `first` that from when the points were ordered.
    """
    stride = STRIDE * math.exp(-math.log(n) / d)
    is_near_last = sketch_distance(sketch, last) <= stride * stride
    return is_near_last and sketch_distance(sketch, first) <= DEFORMED


@shared
def restarts(n: int, pooled: int, improving: int, is_weighted_on_index: bool) -> bool:
    """Tell whether a warm solve would take longer than a cold one.

    Of the `pooled` arcs, `improving` ones improve on the old tree. Weighted pivots lengthen with n,
    and so do the paths of a matching that is redone.
    """
    if is_weighted_on_index and improving > 30 * math.sqrt(n):
        return True
    return improving > STALE * pooled or (n > REMATCHED_SIZE and rematches(n, improving, False))


@shared
def rematches(n: int, improving: int, pivoted: bool) -> bool:
    """Tell whether a warm matching is redone faster than it is pivoted.

    `pivoted` tells whether the last solve ended by pivots rather than by shortest paths. Paths
    leave ties outside the tree, and any move makes half of those improve. They are cheap to pivot
    away, so more improving arcs are allowed after paths.
    """
    return improving > 3000 + (0.25 if pivoted else 0.6) * n


@shared
def renews_pool(n: int, improving: int) -> bool:
    """Tell whether a warm pool is so stale that to renew all of it saves passes of pricing."""
    return improving > n // 3


@shared
def light_mass(total: int, n: int) -> float:
    """Give the mass below which a column is light, beside n rows that share `total`."""
    return total / n / 256


@shared
def prices_columns(m: int, light_columns: int) -> bool:
    """Tell whether to find each column's best arc too, as well as each row's best few.

    A heavy row may have to serve thousands of light columns, and would find a dozen in each pass.
    """
    return 32 * light_columns >= m


def shares_draws(n: int, m: int, side: int) -> bool:
    """Tell whether to remember random working sets. Beside a larger problem, a draw is no cost."""
    return max(n, m, side * side) <= 4096


@shared
def pivot_block(nodes: int) -> int:
    """Give the number of arcs to choose each pivot from. Longer cycles repay a longer search."""
    return min(max(24, nodes // 150), 3000)


def least_pivots(nodes: int) -> int:
    """Give the fewest pivots that repay a refresh of all potentials. Fewer are made eagerly."""
    return 60 if nodes > 2500 else 0


class PieceSizes(NamedTuple):
    #: The most pieces. Each pivot visits them all, and to join them again visits all nodes.
    pieces: int
    watched: int  # How many arcs to watch, of those that are closest to improving.
    block: int  # How many of those to choose each pivot from.


def piece_sizes(nodes: int) -> PieceSizes:
    return PieceSizes(
        pieces=max(256, 3 * math.isqrt(nodes)), watched=nodes // 2, block=max(nodes // 100, 1)
    )
