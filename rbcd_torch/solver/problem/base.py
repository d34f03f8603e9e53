"""A transport problem as the user poses it: checked, and with costs within float64's range.

The user's *weights* become *shares*, which total 1, and then the solver's integer *masses*.
Weights of None are uniform. A point is *live* if its weight is positive, and otherwise *empty*.
"""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._common import checks
from ..._common.arrays import Floats, Ids, Ints, block_of, ids
from ..._common.budget import Budget
from .. import route
from ..costs.base import PricedCosts
from ..kernels.light import LIGHT_MASS
from ..kernels.masses import list_live, share_units, total_mass
from ..kernels.plans import Plan
from .embedding import hidden_points, typical_sample
from .layout import Layout, Side, kd_order

#: Each side may have a label for each point. Equal points are merged only if their labels agree.
Labels = tuple[Floats | None, Floats | None]
#: No empty point gets a larger dual. It must be finite, so that its product with the weight is 0.
LARGEST_DUAL = 1e300
#: A pass over all pairs takes this many at a time, which bounds its temporary arrays.
BLOCK_PAIRS = 1 << 18


def in_user_units(cost: Any, length: Any, power: float) -> Any:
    """Multiply by `length ** power` in two steps, since that factor alone may be out of range."""
    if isinstance(length, float) and length == 1:
        return cost
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        root = np.float64(length) ** (power / 2)
        return np.where(cost == 0, 0.0, cost * root * root)


def weights_of(weights: Floats | None, count: int) -> Floats:
    """Give the weights as an array. None stands for uniform weights that total 1."""
    return np.full(count, 1 / max(count, 1)) if weights is None else weights


def shares_of(weights: Floats | None, count: int) -> Floats:
    """Scale the weights to the total 1."""
    if weights is None:
        return np.full(count, 1 / count)
    scaled = weights / weights.max()  # The sum of the weights themselves might overflow.
    return scaled / scaled.sum()


def masses_of(weights: Floats | None, atoms: Ids, total: int) -> Ints:
    """Share `total` units among the points `atoms`. Even the lightest gets one, and so an arc."""
    if weights is None:
        return np.full(len(atoms), total // len(atoms), np.int64)
    return share_units(weights, atoms, total)


def _read_weights(name: str, given: Any, count: int) -> tuple[Floats | None, Ids, float]:
    """Check one side's weights. Give them, and what `list_live` finds."""
    if given is None:
        return None, ids(count), 1.0
    weights = checks.real_array(name, given)
    checks.check_weight_shape(name, weights.shape, count)
    live, evenness = list_live(weights)
    if len(live) == 0:
        checks.check_weights(name, weights, count)  # It names the fault.
    return weights, live, evenness


class Problem(ABC):
    """A problem has n rows of weights a, m columns of weights b, and the costs between them.

    Making one checks its input. Its methods number points as the user does, and give costs in the
    solver's units.
    """

    n: int
    m: int
    #: The user's cost is the solver's times `length ** power`.
    length = 1.0
    power = 1.0
    #: Whether some pairs are forbidden. A large finite cost, the *stand-in*, replaces their `inf`.
    forbids = False
    #: Whether the plan must move all mass. Sorting and matching rely on that.
    moves_all_mass = True
    #: About the largest absolute cost of an allowed pair, or more.
    ceiling: float
    #: The empty points whose coordinates or costs are not numbers, so that they have no dual.
    #: Column j is listed as n + j.
    undefined = np.empty(0, np.int64)
    labels: Labels = (None, None)

    def __init__(self, n: int, m: int, a: Any, b: Any) -> None:
        self.n = n
        self.m = m
        self.a, self.live_rows, row_evenness = _read_weights("a", a, n)
        self.b, self.live_cols, col_evenness = _read_weights("b", b, m)
        #: The least ratio between two positive weights of one side.
        self.evenness = min(row_evenness, col_evenness)

    def with_weights(self, a: Floats, b: Floats) -> "Problem":
        """Give a problem with the same costs and other weights."""
        other = copy.copy(self)
        Problem.__init__(other, self.n, self.m, a, b)
        return other

    def with_staying_mass(self, labels: Labels = (None, None)) -> "Problem":
        """Give the same problem, for a plan that need not move all mass."""
        other = copy.copy(self)
        other.moves_all_mass = False
        other.labels = labels
        return other

    def with_stand_in_above(self, size: float) -> "Problem":
        """Give the same problem, with a stand-in that also outweighs other costs of this size."""
        return self

    @property
    def weights(self) -> tuple[Floats, Floats]:
        return weights_of(self.a, self.n), weights_of(self.b, self.m)

    @property
    def shares(self) -> tuple[Floats, Floats]:
        return shares_of(self.a, self.n), shares_of(self.b, self.m)

    @property
    def points(self) -> tuple[Floats, Floats] | None:
        """These are both clouds, or None if the costs do not come from clouds."""
        return None

    @property
    def is_small_assignment(self) -> bool:
        uniform = self.a is None and self.b is None
        return self.moves_all_mass and route.is_small_assignment(self.n, self.m, uniform)

    @property
    def is_metric_on_shared_points(self) -> bool:
        """Tell whether row k and column k are one point, and the cost is a metric."""
        return False

    def in_user_units(self, cost: Any) -> Any:
        return in_user_units(cost, self.length, self.power)

    def plain_layout(self) -> Layout:
        """Lay out the live points in the user's order and orientation."""
        total = total_mass(len(self.live_rows), len(self.live_cols))
        rows = Side(self.live_rows, masses_of(self.a, self.live_rows, total), None)
        cols = Side(self.live_cols, masses_of(self.b, self.live_cols, total), None)
        return Layout(rows, cols, total)

    @abstractmethod
    def layout(self, budget: Budget) -> Layout:
        """Choose the layout that is fastest to solve."""

    def _order_by_costs(self, layout: Layout, budget: Budget) -> Layout:
        """Put both sides in k-d order, if a few coordinates for each point explain the costs."""
        rows, cols = layout.orient(layout.rows.nodes, layout.cols.nodes)
        assignment = self.moves_all_mass and layout.masses.is_assignment
        needed_share = route.explained(assignment and self.points is None)
        sample = typical_sample(self.block, rows, cols, needed_share)
        if sample.share <= needed_share:
            return layout
        x, y = layout.orient(*hidden_points(self.block, rows, cols, sample))
        stretch = np.ones(x.shape[1])
        layout = layout.reorder(kd_order(x, stretch, budget), kd_order(y, stretch, budget))
        return layout._replace(clustered=True)

    @abstractmethod
    def costs(self, layout: Layout, room: int) -> PricedCosts:
        """Give the costs between the layout's nodes. A table of them may take `room` bytes."""

    @abstractmethod
    def pairs(self, row: Ids, col: Ids) -> Floats:
        """Give the cost of each pair `(row[k], col[k])`."""

    def block(self, rows: Ids, cols: Ids) -> Floats:
        """Give the matrix of costs from each of `rows` to each of `cols`."""
        return block_of(self.pairs, rows, cols)

    def nearest(self, side: int, points: Ids, others: Ids, duals: Floats) -> tuple[Ids, Floats]:
        """For each of `points`, find the one of `others` with the least `cost - dual`.

        `points` are rows if `side` is 0, and columns if it is 1. `others` are some points of the
        opposite side, and `duals` covers all of that side. Returns those found, and their values.
        """
        best = np.empty(len(points), np.uint32)
        least = np.empty(len(points))
        other_duals = duals[others]
        count = max(1, BLOCK_PAIRS // len(others))
        for first in range(0, len(points), count):
            part = slice(first, first + count)
            costs = self.block(others, points[part]).T if side else self.block(points[part], others)
            values = np.fmin(costs - other_duals, LARGEST_DUAL)  # `fmin` also replaces inf - inf.
            best[part] = others[values.argmin(1)]
            least[part] = values.min(1)
        return best, least

    def column_minima(self, cols: Ids, rows: Ids, u: Floats) -> Floats:
        """Give each of `cols` its least `cost - u` over `rows`. `u` covers all rows."""
        return self.nearest(1, cols, rows, u)[1]

    def forbidden_arcs(self, plan: Plan) -> np.ndarray:
        """Tell for each of the plan's arcs whether it is forbidden."""
        return np.zeros(len(plan.row), bool)

    def uses_forbidden_pair(self, plan: Plan) -> bool:
        return self.forbids and bool(self.forbidden_arcs(plan).any())

    def has_light_points(self, layout: Layout) -> bool:
        """Tell whether the layout's integer masses are too coarse for some weight (`light.py`)."""
        if self.a is None and self.b is None:
            return False
        if self.evenness * layout.total > 2 * LIGHT_MASS * max(self.n, self.m):
            return False
        return min(layout.rows.mass.min(), layout.cols.mass.min()) < LIGHT_MASS

    def pays_huge_costs(self, plan: Plan) -> bool:
        """Tell whether the plan pays huge costs beside small ones, and `reduced.py` may be used."""
        return False

    def check_value(self, plan: Plan, value: float) -> None:  # noqa: B027
        """Raise if the plan's cost, `value`, is wrong because its terms have underflowed."""
