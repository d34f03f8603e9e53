"""The network simplex on a whole matrix of at most 256 columns, padded to vectors with `inf`.

Only the columns keep a dual; a row's follows from its parent's. Each node keeps the set of the
columns in its subtree as one vector, with 16 bits in each lane. So a pivot shifts the duals in a
few masked additions, and its cycle adds or subtracts one set. `tree.py` states the invariants.
"""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Floats32, Ints
from .jit import routine, signed, step, unsigned
from .lanes import LANES, below, filled, first_lane, load, lowest, minimum, store, where_set
from .plans import Plan
from .simplex import close_cycle, exchange, find_leaving
from .tree import Tree

_PRICED = 16  # Vectors to choose each pivot from.


@step
def least_in_row(matrix: Any, i: int, v: Floats) -> float:
    """Give the least `cost - v` in row i. The last vector may overlap the one before it."""
    least = filled(np.inf)
    for start in range(0, len(v), LANES):
        j = min(start, len(v) - LANES)
        least = minimum(least, load(matrix, i * matrix.shape[1] + j) - load(v, j))
    return lowest(least)


@step
def _column_of(matrix: Floats, i: int, v: Floats, least: float) -> int:
    found = 0
    for j in range(0, len(v), LANES):
        hits = ~below(least, load(matrix, i * len(v) + j) - load(v, j)) & (1 << LANES) - 1
        found = j + first_lane(hits) if hits else found
    return found


@routine
def nearest_first(matrix: Floats, supply: Ints, demand: Ints, open_v: Floats, out: Plan) -> int:
    """Rows take turns at their cheapest open column. It uses up the masses and `open_v`."""
    count, before = 0, -1
    while count > before:
        before = count
        for i in range(len(supply)):
            if supply[i] > 0:
                j = _column_of(matrix, i, open_v, least_in_row(matrix, i, open_v))
                flow = min(supply[i], demand[j])
                out.row[count], out.col[count], out.mass[count], count = i, j, flow, count + 1
                supply[i], demand[j] = supply[i] - flow, demand[j] - flow
                open_v[j] = 0.0 if demand[j] else -np.inf
    return count


@step
def _gather_sets(tree: Tree, sets: Floats32) -> None:
    for node in range(len(tree.parent)):
        store(sets, node * LANES, filled(0.0))
    for j in range(len(tree.order) - tree.n):
        sets[(tree.n + j) * LANES + (j >> 4)] = 1 << (j & 15)
    for at in range(len(tree.order) - 1, -1, -1):
        own, above = tree.order[at] * LANES, tree.parent[tree.order[at]] * LANES
        store(sets, above, load(sets, above) + load(sets, own))


@step
def _move_sets(tree: Tree, sets: Floats32, node: int, cut: int, onto: int, apex: int) -> None:
    """Do to the sets what `exchange` is about to do to the subtrees."""
    moved, losing = load(sets, cut * LANES), unsigned(tree.parent[cut])
    while onto != apex:
        store(sets, onto * LANES, load(sets, onto * LANES) + moved)
        onto = unsigned(tree.parent[onto])
    while losing != apex:
        store(sets, losing * LANES, load(sets, losing * LANES) - moved)
        losing = unsigned(tree.parent[losing])
    under = moved * 0.0
    while True:
        old = load(sets, node * LANES)
        store(sets, node * LANES, moved - under)
        if node == cut:
            return
        node, under = unsigned(tree.parent[node]), old


@step
def derive_duals(tree: Tree, v: Floats) -> None:
    """Derive v afresh from the tree's costs. Parents need not come first in `order`."""
    root = unsigned(len(tree.order))
    for node in range(root):
        tree.mark[node] = 0
    tree.mark[root], tree.potential[root] = 1, 0.0
    for col in range(unsigned(tree.n), root):
        node, count = col, 0
        while not tree.mark[node]:
            tree.order[count], count, node = node, count + 1, unsigned(tree.parent[node])
        for at in range(count - 1, -1, -1):
            child = tree.order[at]
            tree.potential[child] = tree.potential[tree.parent[child]] + tree.signed_cost[child]
            tree.mark[child] = 1
        v[signed(col) - tree.n] = -tree.potential[col]


@routine
def pivot_densely(tree: Tree, matrix: Floats, sets: Floats32, v: Floats) -> None:
    """Pivot to the optimum, as far as plain float64 sees. It gives up if that drags on."""
    n, width = tree.n, len(v)
    _gather_sets(tree, sets)
    derive_duals(tree, v)
    block, row, quiet = min(max(_PRICED * LANES // width, 2), n), 0, 0
    for _ in range(64 * len(tree.order)):
        best, least, first = 0.0, 0.0, -1
        for _ in range(block):
            u, value = tree.signed_cost[row] - v[tree.parent[row] - n], least_in_row(matrix, row, v)
            better = value - u < best - 2.0**-48 * abs(u)
            best, least = value - u if better else best, value if better else least
            first, row = row if better else first, row + 1 if row + 1 < n else 0
        quiet += block
        if first >= 0:
            col = _column_of(matrix, first, v, least)
            i, j, cost = unsigned(first), unsigned(n + col), matrix[first, col]
            apex, reduced, _ = close_cycle(tree, i, j, cost)
            if reduced < 0:
                cut, on_i, amount = find_leaving(tree, i, j, apex)
                node, onto, sent = (i, j, -amount) if on_i else (j, i, amount)
                for at in range(0, width, LANES):
                    bits, old = signed(sets[signed(cut) * LANES + (at >> 4)]), load(v, at)
                    store(v, at, where_set(bits, old + (-reduced if on_i else reduced), old))
                _move_sets(tree, sets, node, cut, onto, apex)
                exchange(tree, node, cut, onto, apex, sent, amount, cost)
                quiet = 0
        if quiet >= n:
            break
    derive_duals(tree, v)
