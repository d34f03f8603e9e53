"""The network simplex on a whole matrix, padded to vectors with `inf`.

Only the columns keep a dual; a row's follows from its parent's. Each node keeps the set of the
columns in its subtree, as one vector for each *page* of 256 columns: a page's column j is bit
`j % 16` of the whole number in lane `j // 16`. So a pivot shifts the duals in a few masked
additions, and each node on its cycle adds or subtracts one set. `basis_tree.py` has the invariants.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Floats32, Ints
from .basis_tree import Tree
from .jit import routine, signed, step, unsigned
from .lanes import (
    ALL_LANES,
    LANES,
    below,
    broadcast,
    first_lane,
    load,
    lowest,
    minimum,
    store,
    where_set,
)
from .plans import Plan
from .simplex import close_cycle, exchange, find_leaving
from .tolerances import PRICING_NOISE

#: A set of columns is one vector for each so many.
PAGE = LANES * LANES
#: Each entering arc is the best in a block of rows that holds about this many vectors.
_BLOCK_VECTORS = 16
#: The simplex gives up after this many blocks for each node.
_BLOCKS_PER_NODE = 64


@step
def least_in_row(matrix: Any, i: int, v: Floats) -> float:
    """Give the least `cost - v` in row i. The last vector may overlap the one before it."""
    least = broadcast(np.inf)
    for start in range(0, len(v), LANES):
        j = min(start, len(v) - LANES)
        least = minimum(least, load(matrix, i * matrix.shape[1] + j) - load(v, j))
    return lowest(least)


@step
def _find_column(matrix: Floats, i: int, v: Floats, least: float) -> int:
    """Find a column where row i has its `least` value of `cost - v`."""
    col = 0
    for j in range(0, len(v), LANES):
        hits = ~below(least, load(matrix, i * len(v) + j) - load(v, j)) & ALL_LANES
        col = j + first_lane(hits) if hits else col
    return col


@routine
def greedy_plan(
    matrix: Floats, supply: Ints, demand: Ints, v: Floats, open_v: Floats, out: Plan, count: int
) -> int:
    """Let the rows take turns to ship to their column of least `cost - v` that has demand.

    The arcs follow the first `count` of `out`, and it gives their new number. `supply` and `demand`
    are used up. `open_v` is work space: v, with -inf where demand is met.
    """
    for j in range(len(v)):
        open_v[j] = v[j] if j < len(demand) and demand[j] else -np.inf
    count_before = -1
    while count > count_before:
        count_before = count
        for i in range(len(supply)):
            if supply[i] > 0:
                j = _find_column(matrix, i, open_v, least_in_row(matrix, i, open_v))
                flow = min(supply[i], demand[j])
                out.row[count] = i
                out.col[count] = j
                out.mass[count] = flow
                count += 1
                supply[i] -= flow
                demand[j] -= flow
                open_v[j] = v[j] if demand[j] else -np.inf
    return count


@step
def _gather_sets(tree: Tree, sets: Floats32, first: int) -> None:
    """Give each node the set of the columns in its subtree, for the page from column `first` on."""
    for node in range(len(tree.parent)):
        store(sets, node * LANES, broadcast(0.0))
    for j in range(min(len(tree.order) - tree.n - first, PAGE)):
        sets[(tree.n + first + j) * LANES + (j >> 4)] = 1 << (j & 15)
    for place in range(len(tree.order) - 1, -1, -1):
        child_start = tree.order[place] * LANES
        parent_start = tree.parent[tree.order[place]] * LANES
        store(sets, parent_start, load(sets, parent_start) + load(sets, child_start))


@step
def _move_sets(tree: Tree, sets: Floats32, node: int, cut: int, onto: int, apex: int) -> None:
    """Do to the sets what `exchange` is about to do to the subtrees."""
    moved = load(sets, cut * LANES)
    old_ancestor = unsigned(tree.parent[cut])
    while onto != apex:
        store(sets, onto * LANES, load(sets, onto * LANES) + moved)
        onto = unsigned(tree.parent[onto])
    while old_ancestor != apex:
        store(sets, old_ancestor * LANES, load(sets, old_ancestor * LANES) - moved)
        old_ancestor = unsigned(tree.parent[old_ancestor])
    # The path up to `cut` turns over: each node gets all that moves, less its old child's old set.
    child_set = moved * 0.0
    while True:
        old_set = load(sets, node * LANES)
        store(sets, node * LANES, moved - child_set)
        if node == cut:
            return
        node = unsigned(tree.parent[node])
        child_set = old_set


@step
def derive_duals(tree: Tree, v: Floats) -> None:
    """Derive v afresh from the tree's costs. It does not read `order`, but overwrites it."""
    root = unsigned(len(tree.order))
    for node in range(root):
        tree.mark[node] = 0
    tree.mark[root] = 1  # A node is marked once it has its potential.
    tree.potential[root] = 0.0
    for col in range(unsigned(tree.n), root):
        node = col
        length = 0
        while not tree.mark[node]:  # `order` holds the path up to a marked node.
            tree.order[length] = node
            length += 1
            node = unsigned(tree.parent[node])
        for place in range(length - 1, -1, -1):
            child = tree.order[place]
            tree.potential[child] = tree.potential[tree.parent[child]] + tree.signed_cost[child]
            tree.mark[child] = 1
        v[signed(col) - tree.n] = -tree.potential[col]


@routine
def pivot_densely(tree: Tree, matrix: Floats, sets: Floats32, v: Floats) -> None:
    """Pivot until no arc improves in plain float64, or the limit on blocks is reached.

    `sets` is work space, with a vector for each page and node. `v` gets the duals of the last tree.
    """
    n = tree.n
    width = len(v)
    for page in range(len(sets)):
        _gather_sets(tree, sets[page], page * PAGE)
    derive_duals(tree, v)
    block = min(max(_BLOCK_VECTORS * LANES // width, 2), n)
    row = rows_since_pivot = 0
    for _ in range(_BLOCKS_PER_NODE * len(tree.order)):
        # Price the next block of rows.
        best_reduced = best_value = 0.0
        best_row = -1
        for _ in range(block):
            u = tree.signed_cost[row] - v[tree.parent[row] - n]
            value = least_in_row(matrix, row, v)
            is_better = value - u < best_reduced - PRICING_NOISE * abs(u)
            best_reduced = value - u if is_better else best_reduced
            best_value = value if is_better else best_value
            best_row = row if is_better else best_row
            row = row + 1 if row + 1 < n else 0
        rows_since_pivot += block

        # Pivot on its best arc, if the sum around that arc's cycle confirms it.
        if best_row >= 0:
            col = _find_column(matrix, best_row, v, best_value)
            i = unsigned(best_row)
            j = unsigned(n + col)
            cost = matrix[best_row, col]
            apex, reduced, _ = close_cycle(tree, i, j, cost)
            if reduced < 0:
                cut, on_i, amount = find_leaving(tree, i, j, apex)
                node, onto = (i, j) if on_i else (j, i)
                sent = -amount if on_i else amount
                shift = -reduced if on_i else reduced
                for run in range(0, width, LANES):
                    moved_cols = signed(sets[run >> 8, signed(cut) * LANES + (run >> 4 & 15)])
                    old_v = load(v, run)
                    store(v, run, where_set(moved_cols, old_v + shift, old_v))
                for page in range(len(sets)):
                    _move_sets(tree, sets[page], node, cut, onto, apex)
                exchange(tree, node, cut, onto, apex, sent, amount, cost)
                rows_since_pivot = 0
        if rows_since_pivot >= n:
            break
    derive_duals(tree, v)
