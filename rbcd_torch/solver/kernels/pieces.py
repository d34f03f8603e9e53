"""Pivots that keep the reduced costs up to date, for the last ones on a large tree.

Those pivots are few, and each shifts the potentials of much of the tree. `simplex.pivot` would
spend its time on refreshing them. But k pivots cut the tree into at most k + 1 pieces, and the
potentials within a piece move together. So a pivot here updates one shift for each piece.

Invariant: each arc inside a piece is an arc of the uncut tree, though it may have turned over.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.arrays import Floats, Ids
from .jit import kernel, signed, step, unsigned
from .simplex import close_cycle, exchange, find_leaving, reorder
from .tree import Arcs, Tree, derive_potentials, slack


class Pieces(NamedTuple):
    """A node's place is its rank in a preorder of the uncut tree, whose subtrees are then runs."""

    place: Ids  # The place of each node.
    end: Ids  # Where each node's run ends. It is work space once the pivots are over.
    of: NDArray[np.uint16]  # The piece at each place.
    top: Ids  # The highest node of each piece.
    shift: Floats
    side: Ids  # Twice the number of the last pivot, plus one if that moved the piece.


def empty_pieces(tree: Tree, most: int) -> Pieces:
    place, end = np.empty((2, len(tree.parent)), np.uint32)
    top, side = np.empty((2, most), np.uint32)
    return Pieces(place, end, np.empty(len(place), np.uint16), top, np.empty(most), side)


@step
def _make_whole(tree: Tree, pieces: Pieces) -> None:
    root = len(tree.order)
    pieces.place[root], pieces.end[root] = 0, 1
    for node in tree.order:
        place = pieces.place[node] = pieces.end[tree.parent[node]]
        pieces.end[tree.parent[node]], pieces.end[node] = place + tree.size[node], place + 1
    for place in range(len(pieces.of)):
        pieces.of[place] = 0
    pieces.top[0], pieces.shift[0] = root, 0.0


@step
def _piece(pieces: Pieces, node: int) -> int:
    return signed(pieces.of[pieces.place[node]])


@step
def _split(tree: Tree, pieces: Pieces, cut: int, new: int) -> None:
    """Part `cut` from its parent. The `new` piece is the one that was lower in the uncut tree."""
    above, old = unsigned(tree.parent[cut]), _piece(pieces, cut)
    lower = cut if pieces.place[cut] > pieces.place[above] else above
    before, after = np.uint16(old), np.uint16(new)
    for place in range(unsigned(pieces.place[lower]), unsigned(pieces.end[lower])):
        pieces.of[place] = after if pieces.of[place] == before else pieces.of[place]
    pieces.shift[new], pieces.side[new] = pieces.shift[old], 0
    pieces.top[_piece(pieces, above)] = pieces.top[old]
    pieces.top[_piece(pieces, cut)] = cut


@step
def _turn_over(tree: Tree, pieces: Pieces, node: int, cut: int) -> None:
    """Update the pieces' tops, since the subtree of `cut` is about to hang by `node`."""
    while True:
        piece = _piece(pieces, node)
        top, pieces.top[piece] = pieces.top[piece], node
        if top == cut:
            return
        node = unsigned(tree.parent[top])


@step
def _shift_below(tree: Tree, pieces: Pieces, count: int, node: int, by: float, turn: int) -> None:
    side = pieces.side
    side[_piece(pieces, len(tree.order))], side[_piece(pieces, node)] = 2 * turn, 2 * turn + 1
    for first in range(count):
        known = piece = first
        while side[known] < 2 * turn:
            known = _piece(pieces, tree.parent[pieces.top[known]])
        while piece != known:
            side[piece], piece = side[known], _piece(pieces, tree.parent[pieces.top[piece]])
        pieces.shift[first] += by * (side[first] & 1)


@kernel
def sift(tree: Tree, pieces: Pieces, arcs: Arcs, limit: float, out: Arcs, which: Ids) -> int:
    """Start from one piece, and list the arcs outside the tree with a reduced cost below `limit`.

    `out` gets their places, and their reduced costs plus slack. Returns their number.
    """
    _make_whole(tree, pieces)
    count = 0
    for arc in range(len(arcs.row)):
        i, j = unsigned(arcs.row[arc]), unsigned(tree.n + arcs.col[arc])
        reduced = arcs.cost[arc] + tree.potential[j] - tree.potential[i]
        if reduced < limit and tree.parent[i] != j and tree.parent[j] != i:
            out.row[count], out.col[count], which[count] = pieces.place[i], pieces.place[j], arc
            out.cost[count], count = reduced + slack(tree, i) + slack(tree, j), count + 1
    return count


@kernel
def pivot_in_pieces(
    tree: Tree, pieces: Pieces, arcs: Arcs, sifted: Arcs, which: Ids, block: int, budget: int
) -> int:
    """Pivot until no sifted arc improves, or the pieces or the `budget` run out.

    The potentials are exact before and after. Returns the number of pivots.
    """
    start = seen = pivots = 0
    count, pieces.side[0] = 1, 0
    while seen < len(which) and count < len(pieces.top) and budget > 0:
        stop, best, at = min(start + block, len(which)), 0.0, -1
        for k in range(unsigned(start), unsigned(stop)):
            moved = pieces.shift[pieces.of[sifted.col[k]]] - pieces.shift[pieces.of[sifted.row[k]]]
            if sifted.cost[k] + moved < best:
                best, at = sifted.cost[k] + moved, signed(k)
        seen, budget = seen + stop - start, budget - (stop - start)
        start = stop if stop < len(which) else 0
        if at < 0:
            continue
        arc = which[at]
        i, j, cost = unsigned(arcs.row[arc]), unsigned(tree.n + arcs.col[arc]), arcs.cost[arc]
        apex, reduced, length = close_cycle(tree, i, j, cost)
        budget -= 4 * length + count
        if reduced >= 0:  # The shifts' rounding has misled.
            sifted.cost[at] = np.inf
            continue
        cut, on_i, amount = find_leaving(tree, i, j, apex)
        node, onto, sent = (i, j, -amount) if on_i else (j, i, amount)
        if _piece(pieces, cut) == _piece(pieces, tree.parent[cut]):
            _split(tree, pieces, cut, count)
            count += 1
        _turn_over(tree, pieces, node, cut)
        exchange(tree, node, cut, onto, apex, sent, amount, cost)
        seen, pivots = 0, pivots + 1
        _shift_below(tree, pieces, count, node, reduced if on_i else -reduced, pivots)
    if pivots:
        tree.mark[:] = 0
        reorder(tree, pieces.end[:-1], 1)
        derive_potentials(tree)
    return pivots
