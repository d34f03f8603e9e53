"""A transport problem as the user poses it, and the tidier one that the solver sees.

The solver's problem has no empty points, integer masses, costs within float64's range, at least
as many rows as columns, and its points in a useful order. A `Layout` records the difference.
"""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .budget import Budget
from .costs import Costs
from .embedding import hidden_points
from .kernels.jit import Floats, Ids, Ints
from .matching import DENSE_SIZE
from .plans import Masses
from .sides import Side, atoms_of, kd_order, masses_of, reordered, shares_of, total_mass


class Layout(NamedTuple):
    rows: Side
    cols: Side
    total: int
    swapped: bool = False  # Whether the solver's rows are the user's columns.
    monotone: bool = False  # Whether the staircase over this order is optimal.
    clustered: bool = False  # Whether both sides are in k-d order.

    @property
    def masses(self) -> Masses:
        return Masses(self.rows.node_mass, self.cols.node_mass, self.total)

    def reordered(self, rows: Any, cols: Any) -> "Layout":
        return self._replace(rows=reordered(self.rows, rows), cols=reordered(self.cols, cols))

    def facing(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Turn a pair from the user's order into the solver's, or back."""
        return (second, first) if self.swapped else (first, second)


class Problem(ABC):
    """Making one checks its input."""

    n: int
    m: int
    #: The user's cost is the solver's times `length ** power`.
    length = 1.0
    power = 1.0
    #: Whether a large finite cost stands in for infinite ones.
    forbids = False
    #: The rows, and n + the columns, whose padding was not finite.
    blank = np.empty(0, np.int64)

    def __init__(self, n: int, m: int, a: Any, b: Any) -> None:
        self.n, self.m = n, m
        self.a, self.b = checks.check_weights("a", a, n), checks.check_weights("b", b, m)
        self.live_rows, self.live_cols = atoms_of(self.a, n), atoms_of(self.b, m)

    def reweighed(self, a: Floats, b: Floats) -> "Problem":
        other = copy.copy(self)
        Problem.__init__(other, self.n, self.m, a, b)
        return other

    @property
    def shares(self) -> tuple[Floats, Floats]:
        return shares_of(self.a, self.n), shares_of(self.b, self.m)

    @property
    def is_small_assignment(self) -> bool:
        return self.n == self.m <= DENSE_SIZE and self.a is None and self.b is None

    def in_user_units(self, cost: Any) -> Any:
        """Two steps, because the whole factor may be out of range where the result is not."""
        if self.length == 1:
            return cost
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            half = np.float64(self.length) ** (self.power / 2)
            return np.where(cost == 0, 0.0, cost * half * half)

    def plain_layout(self) -> Layout:
        """The user's order and orientation, less the empty points."""
        total = total_mass(len(self.live_rows), len(self.live_cols))
        rows = Side(self.live_rows, masses_of(self.a, self.live_rows, total), None)
        cols = Side(self.live_cols, masses_of(self.b, self.live_cols, total), None)
        return Layout(rows, cols, total)

    @abstractmethod
    def layout(self, budget: Budget) -> Layout:
        """The layout that is fastest to solve."""

    def _ordered_by_costs(self, layout: Layout, budget: Budget) -> Layout:
        """Put both sides in k-d order, if the costs betray a few coordinates to do it by."""
        if len(layout.rows.nodes) <= DENSE_SIZE:
            return layout
        points = hidden_points(self.block, *layout.facing(layout.rows.nodes, layout.cols.nodes))
        if points is None:
            return layout
        orders = (kd_order(side, np.ones(side.shape[1]), budget) for side in layout.facing(*points))
        return layout.reordered(*orders)._replace(clustered=True)

    @abstractmethod
    def costs(self, layout: Layout) -> Costs: ...

    @abstractmethod
    def block(self, rows: Ids, cols: Ids) -> Floats:
        """The costs between any of the user's points, in the solver's units."""

    @abstractmethod
    def pairs(self, row: Ints, col: Ints) -> Floats:
        """Like `block`, for a list of pairs."""

    def is_forbidden(self, row: Ints, col: Ints) -> bool:
        """Whether any of these pairs is."""
        return False

    def check_value(self, row: Ints, col: Ints, value: float) -> None:  # noqa: B027
        """Raise if rounding has robbed the cost of a plan on these pairs of its meaning."""


def upright(layout: Layout) -> Layout:
    """Pricing finds a few arcs for each row, so the rows should be the many."""
    if len(layout.rows.nodes) >= len(layout.cols.nodes):
        return layout
    return layout._replace(rows=layout.cols, cols=layout.rows, swapped=True)
