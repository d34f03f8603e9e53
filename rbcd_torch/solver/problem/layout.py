"""A layout maps the user's points to the solver's nodes.

Empty points are dropped, and equal points may be merged. The nodes have integer masses, and come in
an order that suits the route. The sides may be swapped, so that the larger one is the rows.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, ids
from ..._common.budget import Budget
from .. import route
from ..descent.plans import Masses
from ..kernels.order import find_equal, split_cells


class Side(NamedTuple):
    """Atoms are the points of positive weight. A node is one atom, or a run of equal atoms."""

    atoms: Ids  # The user's index of each atom.
    mass: Ints  # The mass of each atom.
    first: Ints | None  # The position of each node's first atom, or None if no atoms are merged.

    @property
    def nodes(self) -> Ids:
        """This is the user's index of each node's first atom."""
        return self.atoms if self.first is None else self.atoms[self.first]

    @property
    def node_mass(self) -> Ints:
        return self.mass if self.first is None else np.add.reduceat(self.mass, self.first)

    @property
    def node_of_atom(self) -> Ids:
        if self.first is None:
            return ids(len(self.atoms))
        sizes = np.diff(self.first, append=len(self.atoms))
        return np.repeat(ids(len(self.first)), sizes)

    def reorder(self, order: np.ndarray) -> "Side":
        """Give the side whose node k is this one's node `order[k]`."""
        if self.first is None:
            return Side(self.atoms.take(order), self.mass.take(order), None)
        sizes = np.diff(self.first, append=len(self.atoms))[order]
        first = np.cumsum(sizes) - sizes
        displacement = np.repeat(self.first[order] - first, sizes)
        atom_order = np.arange(len(self.atoms), dtype=np.int64) + displacement
        return Side(self.atoms[atom_order], self.mass[atom_order], first)


class Layout(NamedTuple):
    rows: Side
    cols: Side
    total: int  # The mass of either side.
    swapped: bool = False  # Whether the solver's rows are the user's columns.
    monotone: bool = False  # Whether both sides are sorted, along a line or around a circle.
    clustered: bool = False  # Whether nodes with close numbers are neighbours, as in a k-d order.

    @property
    def masses(self) -> Masses:
        return Masses(self.rows.node_mass, self.cols.node_mass, self.total)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.rows, self.cols

    def orient(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Turn something for each of the user's sides into the same for the solver's, or back."""
        return (second, first) if self.swapped else (first, second)

    def reorder(self, row_order: np.ndarray, col_order: np.ndarray) -> "Layout":
        return self._replace(rows=self.rows.reorder(row_order), cols=self.cols.reorder(col_order))

    def with_larger_side_as_rows(self) -> "Layout":
        """Pricing finds a few arcs for each row, so it finds more if the rows are many."""
        if len(self.rows.nodes) >= len(self.cols.nodes):
            return self
        return self._replace(rows=self.cols, cols=self.rows, swapped=True)


def take_points(points: Floats, which: Ids) -> Floats:
    """Give `points[which]`. A large array is not copied if that is all of it, in order."""
    may_be_all = points.size > route.COPIED_SIZE and len(which) == len(points)
    if may_be_all and (which[1:] > which[:-1]).all():
        return points
    return points.take(which, axis=0)


def with_labels(points: Floats, labels: Floats | None) -> Floats:
    """Append the labels as a coordinate, so that points with different labels are not equal."""
    return points if labels is None else np.column_stack([points, labels[: len(points)]])


def merge_equal_points(side: Side, points: Floats) -> Side:
    """Merge equal points, if one recurs so often that its copies could fill a row's best arcs."""
    group, group_count, most_repeats = find_equal(take_points(points, side.atoms))
    if most_repeats <= route.MOST_REPEATS:
        return side
    order = np.argsort(group, kind="stable")
    first = np.searchsorted(group[order], ids(group_count))
    return Side(side.atoms[order], side.mass[order], first)


def is_merge_valid(side: Side, points: Floats) -> bool:
    """Tell whether the atoms of each node are still equal, at these new positions."""
    if side.first is None:
        return True
    return np.array_equal(points[side.atoms], points[side.nodes[side.node_of_atom]])


def kd_order(points: Floats, stretch: Floats, budget: Budget) -> Ids:
    """Find an order in which every aligned run of 2, 4, 8, ... points is a k-d tree's cell.

    A cell is cut across its widest axis, with each axis weighted by `stretch`.
    """
    order = ids(len(points))
    cell_size = 1 << (len(points) - 1).bit_length()
    while cell_size > 2 and not budget.expired():
        smallest = cell_size // 2 if len(points) > route.ORDERED_AT_ONCE else 2
        split_cells(points, stretch, order, np.empty(len(order)), cell_size, smallest)
        cell_size = smallest
    return order
