"""A transport problem as the user poses it: checked, and with costs within float64's range."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats, Ids, Ints, block_of, ids, where
from ..._common.budget import Budget
from .. import route
from ..costs.base import PricedCosts
from ..kernels.plans import Plan
from .embedding import hidden_points, typical_sample
from .layout import Layout, Side, kd_order

#: A side may have a number for each point, in which equal points must agree to be merged.
Labels = tuple[Floats | None, Floats | None]
#: The dual of a far-off point without weight is kept to this, so that its weight cancels it.
FAR = 1e300
_RESOLVED = 1 << 46
BLOCK_PAIRS = 1 << 18


def in_user_units(cost: Any, length: Any, power: float) -> Any:
    """Multiply by `length ** power` in two steps, since that factor alone may be out of range."""
    if isinstance(length, float) and length == 1:
        return cost
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        half = np.float64(length) ** (power / 2)
        return np.where(cost == 0, 0.0, cost * half * half)


def shares_of(weights: Floats | None, count: int) -> Floats:
    if weights is None:
        return np.full(count, 1 / count)
    scaled = weights / weights.max()
    return scaled / scaled.sum()


def weights_of(weights: Floats | None, count: int) -> Floats:
    """Give the weights as they are. Those left out total 1."""
    return np.full(count, 1 / max(count, 1)) if weights is None else weights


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


class Problem(ABC):
    """A problem has costs and weights. Making one checks its input."""

    n: int
    m: int
    #: The user's cost is the solver's times `length ** power`.
    length = 1.0
    power = 1.0
    #: Whether a large finite cost stands in for infinite ones.
    forbids = False
    #: Whether all mass moves. Sorting and matching rely on it.
    moves_all_mass = True
    #: No cost that is allowed is larger in size than about this.
    ceiling: float
    #: The points without weight that are not finite, and so have no dual. Columns count from n.
    undefined = np.empty(0, np.int64)
    _labels: Labels = (None, None)

    def __init__(self, n: int, m: int, a: Any, b: Any) -> None:
        self.n, self.m = n, m
        self.a, self.b = checks.check_weights("a", a, n), checks.check_weights("b", b, m)
        self.live_rows, self.live_cols = atoms_of(self.a, n), atoms_of(self.b, m)

    def with_weights(self, a: Floats, b: Floats) -> "Problem":
        other = copy.copy(self)
        Problem.__init__(other, self.n, self.m, a, b)
        return other

    def with_staying_mass(self, labels: Labels = (None, None)) -> "Problem":
        """Give the same problem for a plan that need not move all mass."""
        other = copy.copy(self)
        other.moves_all_mass, other._labels = False, labels
        return other

    @property
    def labels(self) -> Labels:
        return self._labels

    @property
    def weights(self) -> tuple[Floats, Floats]:
        return weights_of(self.a, self.n), weights_of(self.b, self.m)

    @property
    def shares(self) -> tuple[Floats, Floats]:
        return shares_of(self.a, self.n), shares_of(self.b, self.m)

    @property
    def points(self) -> tuple[Floats, Floats] | None:
        """These are both clouds, or None if the costs are given."""
        return None

    @property
    def is_small_assignment(self) -> bool:
        uniform = self.a is None and self.b is None
        return self.moves_all_mass and route.is_small_assignment(self.n, self.m, uniform)

    def in_user_units(self, cost: Any) -> Any:
        return in_user_units(cost, self.length, self.power)

    def plain_layout(self) -> Layout:
        """Lay the problem out in the user's order and orientation, less the empty points."""
        total = total_mass(len(self.live_rows), len(self.live_cols))
        rows = Side(self.live_rows, masses_of(self.a, self.live_rows, total), None)
        cols = Side(self.live_cols, masses_of(self.b, self.live_cols, total), None)
        return Layout(rows, cols, total)

    @abstractmethod
    def layout(self, budget: Budget) -> Layout:
        """Choose the layout that is fastest to solve."""

    def _ordered_by_costs(self, layout: Layout, budget: Budget) -> Layout:
        """Put both sides in k-d order, if the costs betray a few coordinates to do it by."""
        rows, cols = layout.orient(layout.rows.nodes, layout.cols.nodes)
        needed = route.explained(
            self.moves_all_mass and layout.masses.is_assignment and self.points is None
        )
        sample = typical_sample(self.block, rows, cols, needed)
        if sample.share <= needed:
            return layout
        points = hidden_points(self.block, rows, cols, sample)
        orders = (kd_order(side, np.ones(side.shape[1]), budget) for side in layout.orient(*points))
        return layout.reordered(*orders)._replace(clustered=True)

    @abstractmethod
    def costs(self, layout: Layout, room: int) -> PricedCosts:
        """Give the costs in this layout. `room` is the bytes that a table of them may take."""

    def block(self, rows: Ids, cols: Ids) -> Floats:
        """Give the matrix of costs between any of the user's points, in the solver's units."""
        return block_of(self.pairs, rows, cols)

    @abstractmethod
    def pairs(self, row: Ids, col: Ids) -> Floats:
        """Give the costs of a list of the user's pairs, in the solver's units."""

    def nearest(self, side: int, points: Ids, others: Ids, duals: Floats) -> tuple[Ids, Floats]:
        """For some rows (side 0) or columns (1), find the least `cost - dual` among `others`.

        It gives the best of those others, and that value. `duals` has an entry for all of them.
        """
        best, least = np.empty(len(points), np.uint32), np.empty(len(points))
        count, duals = max(1, (1 << 18) // len(others)), duals[others]
        for at in range(0, len(points), count):
            some = points[at : at + count]
            values = (self.block(others, some).T if side else self.block(some, others)) - duals
            values = np.fmin(values, FAR)  # This also takes the place of inf - inf.
            best[at : at + count], least[at : at + count] = others[values.argmin(1)], values.min(1)
        return best, least

    def with_stand_in_above(self, size: float) -> "Problem":
        """Make the cost of a forbidden pair outweigh other costs of this size too."""
        return self

    def forbidden_arcs(self, plan: Plan) -> np.ndarray:
        """Tell which of a plan's arcs are forbidden pairs."""
        return np.zeros(len(plan.row), bool)

    def uses_forbidden_pair(self, plan: Plan) -> bool:
        """Tell whether the plan uses a forbidden pair."""
        return self.forbids and bool(self.forbidden_arcs(plan).any())

    def has_light_points(self, layout: Layout) -> bool:
        weighted = self.a is not None or self.b is not None
        return weighted and min(layout.rows.mass.min(), layout.cols.mass.min()) < _RESOLVED

    def pays_huge_costs(self, plan: Plan) -> bool:
        """Tell whether the plan pays given costs that are huge beside its others."""
        return False

    def check_value(self, plan: Plan, value: float) -> None:  # noqa: B027
        """Raise if rounding has robbed the plan's cost of its meaning."""
