"""How the solver's problem differs from the user's.

It has no empty points, integer masses, at least as many rows as columns, and its points in a useful
order.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, ids
from ..._common.budget import Budget
from .. import route
from ..descent.plans import Masses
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


def with_labels(points: Floats, labels: Floats | None) -> Floats:
    return points if labels is None else np.column_stack([points, labels[: len(points)]])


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


def is_merge_valid(side: Side, points: Floats) -> bool:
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


class Layout(NamedTuple):
    rows: Side
    cols: Side
    total: int
    swapped: bool = False  # Whether the solver's rows are the user's columns.
    monotone: bool = False  # Whether both sides are sorted, along a line or around a circle.
    clustered: bool = False  # Whether both sides are in k-d order.

    @property
    def masses(self) -> Masses:
        return Masses(self.rows.node_mass, self.cols.node_mass, self.total)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.rows, self.cols

    def reordered(self, rows: Any, cols: Any) -> "Layout":
        return self._replace(rows=reordered(self.rows, rows), cols=reordered(self.cols, cols))

    def orient(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Turn a pair from the user's order into the solver's, or back."""
        return (second, first) if self.swapped else (first, second)


def upright(layout: Layout) -> Layout:
    """Make the larger side the rows, since pricing finds a few arcs for each row."""
    if len(layout.rows.nodes) >= len(layout.cols.nodes):
        return layout
    return layout._replace(rows=layout.cols, cols=layout.rows, swapped=True)
