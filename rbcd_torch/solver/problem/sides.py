"""How one side's points become the solver's nodes: dropped, merged, ordered and given masses."""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, ids, where
from ..._common.budget import Budget
from .. import route
from ..kernels.order import group_equal, split_cells


class Side(NamedTuple):
    """Atoms are the points of positive weight. A node is one atom, or a run of equal ones."""

    atoms: Ids  # The user's index of each atom.
    mass: Ints  # The mass of each atom.
    first: Ints | None  # The first atom of each node, if any are merged.

    @property
    def nodes(self) -> Ids:
        return self.atoms if self.first is None else self.atoms[self.first]

    @property
    def node_mass(self) -> Ints:
        return self.mass if self.first is None else np.add.reduceat(self.mass, self.first)

    @property
    def node_of_atom(self) -> Ids:
        if self.first is None:
            return ids(len(self.atoms))
        return np.repeat(ids(len(self.first)), np.diff(self.first, append=len(self.atoms)))


def shares_of(weights: Floats | None, count: int) -> Floats:
    if weights is None:
        return np.full(count, 1 / count)
    scaled = weights / weights.max()
    return scaled / scaled.sum()


def weights_of(weights: Floats | None, count: int) -> Floats:
    """Give the weights as they are. Those left out total 1."""
    return np.full(count, 1 / max(count, 1)) if weights is None else weights


def labelled(points: Floats, labels: Floats | None) -> Floats:
    return points if labels is None else np.column_stack([points, labels[: len(points)]])


def total_mass(n: int, m: int) -> int:
    """Give a total of about 2⁶¹ that n and m divide, so that uniform weights are exact."""
    return n * m << 61 - (n * m).bit_length()


def atoms_of(weights: Floats | None, count: int) -> Ids:
    return ids(count) if weights is None else where(weights)


def masses_of(weights: Floats | None, atoms: Ids, total: int) -> Ints:
    """Give integer masses. However light an atom is, it gets one unit, and so an arc."""
    if weights is None or (weights := weights[atoms]).min() == weights.max():
        return np.full(len(atoms), total // len(atoms), np.int64)
    mass = np.maximum(np.rint(shares_of(weights, len(atoms)) * total).astype(np.int64), 1)
    mass[mass.argmax()] += total - mass.sum()
    return mass


def rows_of(points: Floats, which: Ids) -> Floats:
    """Give `points[which]`, without a copy if that is every row in order."""
    if (
        points.size > route.COPIED_SIZE
        and len(which) == len(points)
        and (which[1:] > which[:-1]).all()
    ):
        return points
    return points.take(which, axis=0)


def merged(side: Side, points: Floats) -> Side:
    """Merge equal points, if some recur so often that they would crowd out a row's best arcs."""
    points = rows_of(points, side.atoms)
    members, group = np.zeros((2, len(points)), np.uint32)
    table = np.zeros(2 << len(points).bit_length(), np.uint32)
    count, largest = group_equal(points.view(np.uint32), table, members, group)
    if largest <= route.MOST_REPEATS:
        return side
    order = np.argsort(group, kind="stable")
    first = np.searchsorted(group[order], ids(count))
    return Side(side.atoms[order], side.mass[order], first)


def still_merged(side: Side, points: Floats) -> bool:
    return side.first is None or np.array_equal(
        points[side.atoms], points[side.nodes[side.node_of_atom]]
    )


def reordered(side: Side, order: np.ndarray) -> Side:
    """Put a side's nodes in the given order."""
    if side.first is None:
        return Side(side.atoms.take(order), side.mass.take(order), None)
    sizes = np.diff(side.first, append=len(side.atoms))[order]
    first = np.cumsum(sizes) - sizes
    atoms = np.arange(len(side.atoms)) + np.repeat(side.first[order] - first, sizes)
    return Side(side.atoms[atoms], side.mass[atoms], first)


def kd_order(points: Floats, stretch: Floats, budget: Budget) -> Ids:
    """Find an order in which every aligned run of 2, 4, 8, ... points is a k-d tree's cell."""
    order, size = ids(len(points)), 1 << (len(points) - 1).bit_length()
    while size > 2 and not budget.expired():
        smallest = size // 2 if len(points) > route.ORDERED_AT_ONCE else 2
        split_cells(points, stretch, order, np.empty(len(order)), size, smallest)
        size = smallest
    return order
