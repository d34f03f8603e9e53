"""A transport problem as the user poses it: checked, and with costs within float64's range."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats, Ids, Ints
from ..._common.budget import Budget
from .. import route
from ..costs.base import Priced
from .embedding import hidden_points, typical_sample
from .layout import Layout
from .sides import Side, atoms_of, kd_order, masses_of, shares_of, total_mass


class Problem(ABC):
    """Making one checks its input."""

    n: int
    m: int
    #: The user's cost is the solver's times `length ** power`.
    length = 1.0
    power = 1.0
    #: Whether a large finite cost stands in for infinite ones.
    forbids = False
    #: Whether all mass moves. Sorting and matching rely on it.
    whole = True
    #: No cost that is allowed is larger in size than about this.
    ceiling: float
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
    def points(self) -> tuple[Floats, Floats] | None:
        """Both clouds, unless the costs are given."""
        return None

    @property
    def is_small_assignment(self) -> bool:
        return route.is_small_assignment(self.n, self.m, self.a is None and self.b is None)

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
        rows, cols = layout.facing(layout.rows.nodes, layout.cols.nodes)
        needed = route.explained(self.whole and layout.masses.is_assignment)
        sample = typical_sample(self.block, rows, cols, needed)
        if sample.share <= needed or (sample.share < route.EXPLAINED_ALIKE and self._alike(layout)):
            return layout
        points = hidden_points(self.block, rows, cols, sample)
        orders = (kd_order(side, np.ones(side.shape[1]), budget) for side in layout.facing(*points))
        return layout.reordered(*orders)._replace(clustered=True)

    def _alike(self, layout: Layout) -> bool:
        """Whether the greedy start is known to have little mass to move far."""
        return False

    @abstractmethod
    def costs(self, layout: Layout, room: int) -> Priced:
        """`room` is the bytes that a table of them may take."""

    @abstractmethod
    def block(self, rows: Ids, cols: Ids) -> Floats:
        """The costs between any of the user's points, in the solver's units."""

    @abstractmethod
    def pairs(self, row: Ints, col: Ints) -> Floats:
        """Like `block`, for a list of pairs."""

    def widen(self) -> None:  # noqa: B027
        """Make the points float64, if they were kept in float32."""

    def is_forbidden(self, row: Ints, col: Ints) -> bool:
        """Whether any of these pairs is."""
        return False

    def check_value(self, row: Ints, col: Ints, value: float) -> None:  # noqa: B027
        """Raise if rounding has robbed the cost of a plan on these pairs of its meaning."""
