"""Pivots that keep the reduced costs up to date, for the last ones on a large tree.

Those pivots are few, and each shifts the potentials of much of the tree. `simplex.pivot` would
spend its time on refreshing them. But k pivots cut the tree into at most k + 1 pieces, and the
potentials within a piece move together. So a pivot here updates one shift for each piece.

The *uncut* tree is the one before these pivots. `simplex.py` names the parts of a pivot.

An arc with both ends in one piece keeps its reduced cost. Unless it improves from the start, it is
therefore *dormant*, and is not priced until a cut parts its ends.

Invariant: each arc inside a piece is an arc of the uncut tree, though it may have turned over.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.arrays import Floats, Ids
from .basis_tree import Arcs, Tree, derive_potentials, slack
from .jit import allocating_kernel, kernel, signed, step, unsigned
from .simplex import close_cycle, exchange, find_leaving, reorder

#: Dormant arcs are tested this many at a time, in vectors.
_RUN = 64


class Pieces(NamedTuple):
    """A node's place is its rank in a preorder of the uncut tree, whose subtrees are then runs."""

    place: Ids  # The place of each node.
    end: Ids  # Where each node's run ends. It is work space once the pivots are over.
    piece_at: NDArray[np.uint16]  # The piece at each place.
    top: Ids  # The highest node of each piece.
    shift: Floats  # What each piece's potentials have gained since the tree was uncut.
    stamp: Ids  # Twice the number of the last pivot, plus one if that moved the piece.


def empty_pieces(tree: Tree, most: int) -> Pieces:
    """Allocate for a tree that may be cut into at most `most` pieces."""
    by_node = np.empty((2, len(tree.parent)), np.uint32)
    by_piece = np.empty((2, most), np.uint32)
    piece_at = np.empty(len(tree.parent), np.uint16)
    return Pieces(by_node[0], by_node[1], piece_at, by_piece[0], np.empty(most), by_piece[1])


@allocating_kernel
def sample_reduced_costs(tree: Tree, arcs: Arcs, stride: int) -> Floats:
    """Give the positive reduced costs among every `stride`-th arc, without those of the tree."""
    sample = np.empty(len(arcs.row) // stride + 1)
    count = 0
    for arc in range(0, len(arcs.row), stride):
        i = unsigned(arcs.row[arc])
        j = unsigned(tree.n + arcs.col[arc])
        sample[count] = arcs.cost[arc] + tree.potential[j] - tree.potential[i]
        count += (sample[count] > 0) & (tree.parent[i] != j) & (tree.parent[j] != i)
    return sample[:count]


@step
def _make_one_piece(tree: Tree, pieces: Pieces) -> None:
    """Take the tree as it is for the uncut one, and give its nodes their places."""
    root = len(tree.order)
    pieces.place[root] = 0
    pieces.end[root] = 1
    for node in tree.order:
        above = tree.parent[node]
        place = pieces.end[above]
        pieces.place[node] = place
        pieces.end[above] = place + tree.size[node]
        pieces.end[node] = place + 1
    for place in range(len(pieces.piece_at)):
        pieces.piece_at[place] = 0
    pieces.top[0] = root
    pieces.shift[0] = 0.0


@step
def _piece_of(pieces: Pieces, node: int) -> int:
    return signed(pieces.piece_at[pieces.place[node]])


@step
def _split_piece(tree: Tree, pieces: Pieces, cut: int, new: int) -> int:
    """Part `cut` from its parent. Of the two, the lower in the uncut tree gets the `new` piece.

    Returns that node.
    """
    above = unsigned(tree.parent[cut])
    old = _piece_of(pieces, cut)
    lower = cut if pieces.place[cut] > pieces.place[above] else above
    old_label = np.uint16(old)
    new_label = np.uint16(new)
    for place in range(unsigned(pieces.place[lower]), unsigned(pieces.end[lower])):
        label = pieces.piece_at[place]
        pieces.piece_at[place] = new_label if label == old_label else label
    pieces.shift[new] = pieces.shift[old]
    pieces.stamp[new] = 0
    pieces.top[_piece_of(pieces, above)] = pieces.top[old]
    pieces.top[_piece_of(pieces, cut)] = cut
    return lower


@step
def _swap(sifted: Arcs, arc_ids: Ids, first: int, second: int) -> None:
    sifted.row[first], sifted.row[second] = sifted.row[second], sifted.row[first]
    sifted.col[first], sifted.col[second] = sifted.col[second], sifted.col[first]
    sifted.cost[first], sifted.cost[second] = sifted.cost[second], sifted.cost[first]
    arc_ids[first], arc_ids[second] = arc_ids[second], arc_ids[first]


@step
def _leaves_run(sifted: Arcs, k: int, first_place: np.uint32, length: np.uint32) -> bool:
    """Tell whether just one end of an arc is in a run of places. The differences wrap around."""
    has_row = np.uint32(sifted.row[k] - first_place) < length
    has_col = np.uint32(sifted.col[k] - first_place) < length
    return bool(has_row != has_col)


@step
def _wake_arcs(pieces: Pieces, lower: int, sifted: Arcs, arc_ids: Ids, awake: int) -> int:
    """Wake the arcs that leave the subtree of `lower` in the uncut tree.

    The first `awake` arcs are awake, and the others dormant. Returns the new number.
    """
    first_place = pieces.place[lower]
    length = np.uint32(pieces.end[lower] - first_place)
    for start in range(awake, len(arc_ids), _RUN):
        stop = min(start + _RUN, len(arc_ids))
        any_leaves = False
        for k in range(unsigned(start), unsigned(stop)):
            any_leaves |= _leaves_run(sifted, k, first_place, length)
        if any_leaves:
            for k in range(unsigned(start), unsigned(stop)):
                if _leaves_run(sifted, k, first_place, length):
                    _swap(sifted, arc_ids, k, unsigned(awake))
                    awake += 1
    return awake


@step
def _turn_over(tree: Tree, pieces: Pieces, node: int, cut: int) -> None:
    """Update the pieces' tops, since the subtree of `cut` is about to hang by `node`."""
    while True:
        piece = _piece_of(pieces, node)
        old_top = pieces.top[piece]
        pieces.top[piece] = node
        if old_top == cut:
            return
        node = unsigned(tree.parent[old_top])


@step
def _shift_subtree(
    tree: Tree, pieces: Pieces, count: int, node: int, shift: float, pivot_number: int
) -> None:
    """Add `shift` to those of the `count` pieces that lie in the subtree of `node`.

    Each piece climbs to one that this pivot has stamped, and copies that stamp along its way.
    """
    stamp = pieces.stamp
    stamp[_piece_of(pieces, len(tree.order))] = 2 * pivot_number
    stamp[_piece_of(pieces, node)] = 2 * pivot_number + 1
    for first in range(count):
        ancestor = piece = first
        while stamp[ancestor] < 2 * pivot_number:
            ancestor = _piece_of(pieces, tree.parent[pieces.top[ancestor]])
        while piece != ancestor:
            stamp[piece] = stamp[ancestor]
            piece = _piece_of(pieces, tree.parent[pieces.top[piece]])
        pieces.shift[first] += shift * (stamp[first] & 1)


@kernel
def sift(tree: Tree, pieces: Pieces, arcs: Arcs, limit: float, out: Arcs, arc_ids: Ids) -> int:
    """Start from one piece, and list the arcs outside the tree with a reduced cost below `limit`.

    `out` gets the places of their ends, and their reduced costs plus slack. `arc_ids` gets their
    numbers in `arcs`. Returns how many there are.
    """
    _make_one_piece(tree, pieces)
    count = 0
    for arc in range(len(arcs.row)):
        i = unsigned(arcs.row[arc])
        j = unsigned(tree.n + arcs.col[arc])
        reduced = arcs.cost[arc] + tree.potential[j] - tree.potential[i]
        arc_ids[count] = arc
        count += reduced < limit
    near_tight = count
    count = 0
    for arc in arc_ids[:near_tight]:
        i = unsigned(arcs.row[arc])
        j = unsigned(tree.n + arcs.col[arc])
        reduced = arcs.cost[arc] + tree.potential[j] - tree.potential[i]
        out.row[count] = pieces.place[i]
        out.col[count] = pieces.place[j]
        out.cost[count] = reduced + slack(tree, i) + slack(tree, j)
        arc_ids[count] = arc
        count += (tree.parent[i] != j) & (tree.parent[j] != i)
    return count


@kernel
def pivot_in_pieces(
    tree: Tree, pieces: Pieces, arcs: Arcs, sifted: Arcs, arc_ids: Ids, block: int, budget: int
) -> int:
    """Pivot until no arc that `sift` has listed improves, or the pieces or the `budget` run out.

    The potentials are exact before and after. Returns the number of pivots.
    """
    start = pivots = 0
    priced = 0  # The number of arcs that have been priced since the last pivot.
    piece_count = 1
    pieces.stamp[0] = 0
    awake = 0
    for k in range(len(arc_ids)):
        if sifted.cost[k] < 0:
            _swap(sifted, arc_ids, k, awake)
            awake += 1
    while priced < awake and piece_count < len(pieces.top) and budget > 0:
        # Price the next block.
        stop = min(start + block, awake)
        best = 0.0
        entering = -1
        for k in range(unsigned(start), unsigned(stop)):
            col_shift = pieces.shift[pieces.piece_at[sifted.col[k]]]
            row_shift = pieces.shift[pieces.piece_at[sifted.row[k]]]
            estimate = sifted.cost[k] + (col_shift - row_shift)
            if estimate < best:
                best = estimate
                entering = signed(k)
        priced += stop - start
        budget -= stop - start
        start = stop if stop < awake else 0
        if entering < 0:
            continue

        # Check its best arc by the sum around the cycle.
        arc = arc_ids[entering]
        i = unsigned(arcs.row[arc])
        j = unsigned(tree.n + arcs.col[arc])
        cost = arcs.cost[arc]
        apex, reduced, length = close_cycle(tree, i, j, cost)
        budget -= 4 * length + piece_count
        if reduced >= 0:  # Only the rounding of the shifts made it seem to improve.
            sifted.cost[entering] = np.inf
            continue

        # Pivot.
        cut, on_i, amount = find_leaving(tree, i, j, apex)
        node, onto = (i, j) if on_i else (j, i)
        sent = -amount if on_i else amount
        if _piece_of(pieces, cut) == _piece_of(pieces, tree.parent[cut]):
            lower = _split_piece(tree, pieces, cut, piece_count)
            awake = _wake_arcs(pieces, lower, sifted, arc_ids, awake)
            piece_count += 1
        _turn_over(tree, pieces, node, cut)
        exchange(tree, node, cut, onto, apex, sent, amount, cost)
        priced = 0
        pivots += 1
        _shift_subtree(tree, pieces, piece_count, node, reduced if on_i else -reduced, pivots)
    if pivots:
        tree.mark[:] = 0
        reorder(tree, pieces.end[: len(tree.order)], 1)
        derive_potentials(tree)
    return pivots
