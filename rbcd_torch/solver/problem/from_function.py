"""A problem whose distances come from the user's function, which is called on blocks of pairs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, ends_of, keys_of
from ..._common.budget import Budget
from ..._common.checks import NotFiniteError
from .. import route
from ..costs.base import Costs
from ..costs.function import FunctionCosts
from ..kernels.plans import Plan
from .base import Problem
from .from_sparse import matrix_problem
from .layout import Layout
from .user_costs import UserCostProblem


class Distances(NamedTuple):
    """This is the user's metric, as a function of the points' indices. A cost is distance ** p."""

    #: It maps indices of shape (B, n) into x and (B, m) into y to float64 distances (B, n, m).
    between: Callable[[Ints, Ints], Floats]
    p: float
    #: The most pairs to ask it for at once.
    most: int
    #: Whether it is known to give each pair one distance, whatever else is in the call.
    is_consistent: bool = False

    def block(self, rows: Ints, cols: Ints) -> Floats:
        """Give the matrix of distances from each of `rows` to each of `cols`.

        The calls are about square, since a network encodes each of a call's points once.
        """
        distances = np.empty((len(rows), len(cols)))
        height = max(math.isqrt(self.most), self.most // len(cols))
        height = max(1, min(len(rows), height))
        width = self.most // height
        for i in range(0, len(rows), height):
            for j in range(0, len(cols), width):
                part = self.between(rows[None, i : i + height], cols[None, j : j + width])
                distances[i : i + height, j : j + width] = part[0]
        return distances

    def pairs(self, row: Ints, col: Ints) -> Floats:
        """Give the distance of each pair `(row[k], col[k])`, from a batch of 1 x 1 blocks."""
        distances = np.empty(len(row))
        count = max(self.most // 16, 1)  # These pairs share no points, so each takes more memory.
        for first in range(0, len(row), count):
            part = slice(first, first + count)
            distances[part] = self.between(row[part, None], col[part, None])[:, 0, 0]
        return distances

    def costs(self, distances: Floats) -> Floats:
        """Turn distances into costs, in place. A negative one becomes NaN."""
        if not distances.min(initial=0) >= 0:
            distances[distances < 0] = math.nan
        if self.p == 1:
            return distances
        try:
            with np.errstate(over="raise"):
                return np.power(distances, self.p, out=distances)
        except FloatingPointError:
            raise ValueError(
                f"the metric's distances overflow float64 at the power p={self.p:g}: rescale them"
            ) from None


def _check_distances(distances: Floats, row_numbers: Any, a: Any, b: Any) -> None:
    """Refuse NaN or a negative distance between live points, in the rows with these numbers."""
    if distances.min() >= 0:
        return
    invalid = ~(distances >= 0)
    if a is not None:
        invalid &= a[row_numbers, None] != 0
    if b is not None:
        invalid &= b != 0
    if not invalid.any():
        return
    i, j = np.argwhere(invalid)[0]
    place = f"between x[{row_numbers[i]}] and y[{j}]"
    if math.isnan(distances[i, j]):
        raise NotFiniteError(f"the metric gives NaN {place}")
    raise ValueError(
        f"the metric gives the negative distance {distances[i, j]:g} {place}. If rounding is "
        "the cause, clamp it at zero. For costs that can be negative, use transport_cost."
    )


def cost_matrix(distances: Distances, rows: Ints, cols: Ints, a: Any, b: Any) -> Floats:
    """Compute and check the costs between `rows` and `cols`."""
    block = distances.block(rows, cols)
    _check_distances(block, np.arange(len(rows)), a, b)
    return distances.costs(block)


def function_problem(
    distances: Distances, rows: Ints, cols: Ints, a: Any, b: Any, room: int
) -> Problem:
    """Pose the problem between these points of x and y, as a matrix if that fits `room` bytes."""
    n = len(rows)
    m = len(cols)
    live_rows = n if a is None else int(np.count_nonzero(a))
    live_cols = m if b is None else int(np.count_nonzero(b))
    if route.is_mostly_empty(n, m, live_rows, live_cols) or not route.holds_matrix(n, m, room):
        return FunctionProblem(distances, rows, cols, a, b)
    return matrix_problem(cost_matrix(distances, rows, cols, a, b), a, b)


class FunctionProblem(UserCostProblem):
    """Its matrix is too large or mostly padding, so costs are computed whenever they are needed."""

    def __init__(self, distances: Distances, rows: Ints, cols: Ints, a: Any, b: Any) -> None:
        """Pass over the pairs with a live point, to check them and to find the greatest cost."""
        super().__init__(len(rows), len(cols), a, b)
        self._distances = distances
        self._rows = rows
        self._cols = cols
        self._pair_cache = _PairCache(distances, rows, cols)
        row_is_undefined = np.zeros(self.n, bool)
        col_is_undefined = np.zeros(self.m, bool)
        empty_rows = np.setdiff1d(np.arange(self.n), self.live_rows)
        greatest = 0.0
        passes = (True, self.live_rows, cols), (False, empty_rows, cols[self.live_cols])
        for is_live, own_rows, own_cols in passes:
            count = route.rows_at_once("function", len(own_cols))
            for first in range(0, len(own_rows), count):
                part = own_rows[first : first + count]
                block = distances.block(rows[part], own_cols)
                if is_live:
                    _check_distances(block, part, None, self.b)
                costs = distances.costs(block)
                greatest_in_part = costs.max()
                if not math.isfinite(greatest_in_part):
                    self.forbids = True
                    greatest_in_part = costs.max(where=np.isfinite(costs), initial=0)
                    if is_live:
                        col_is_undefined |= np.isnan(costs).any(0)
                    else:
                        row_is_undefined[part] = np.isnan(costs).any(1)
                greatest = max(greatest, greatest_in_part)
        self.undefined = np.flatnonzero(np.append(row_is_undefined, col_is_undefined))
        self._choose_units(0.0, greatest)

    def _in_solver_units(self, costs: Floats) -> Floats:
        """Rescale costs, and put the stand-in for `inf` and for an empty point's NaN."""
        if self.length != 1:
            costs = costs / self.length
        return np.fmin(costs, self.stand_in) if self.forbids else costs

    def block(self, rows: Ids, cols: Ids) -> Floats:
        block = self._distances.block(self._rows[rows], self._cols[cols])
        return self._in_solver_units(self._distances.costs(block))

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._in_solver_units(self._pair_cache.costs(row, col))

    def layout(self, budget: Budget) -> Layout:
        layout = self.plain_layout().with_larger_side_as_rows()
        return layout if self.forbids else self._order_by_costs(layout, budget)

    def costs(self, layout: Layout, room: int) -> Costs:
        def block(rows: Ids, cols: Ids) -> Floats:
            return self.block(cols, rows).T if layout.swapped else self.block(rows, cols)

        def pairs(row: Ids, col: Ids) -> Floats:
            return self.pairs(*layout.orient(row, col))

        rows, cols = layout.sides
        return FunctionCosts(block, pairs, rows.atoms, cols.atoms, room, layout.clustered)

    def pays_huge_costs(self, plan: Plan) -> bool:
        return False  # To cancel them would take the matrix for which there is no room.


class _PairCache:
    """It remembers the cost of each pair that it has been asked for.

    A function may round a pair's distance differently in each batch. The simplex ends only if a
    pair keeps one cost.
    """

    def __init__(self, distances: Distances, rows: Ints, cols: Ints) -> None:
        self._distances = distances
        self._rows = rows
        self._cols = cols
        # The keys ascend. The last is above every pair's, so that no search runs off the end.
        self._keys = np.full(1, np.iinfo(np.int64).max, np.int64)
        self._costs = np.zeros(1)

    def costs(self, row: Ids, col: Ids) -> Floats:
        m = len(self._cols)
        keys, key_of_pair = np.unique(keys_of(row, col, m), return_inverse=True)
        positions = np.searchsorted(self._keys, keys)
        costs = self._costs[positions]
        is_new = self._keys[positions] != keys
        new_row, new_col = ends_of(keys[is_new], m)
        new_distances = self._distances.pairs(self._rows[new_row], self._cols[new_col])
        costs[is_new] = self._distances.costs(new_distances)
        self._keys = np.insert(self._keys, positions[is_new], keys[is_new])
        self._costs = np.insert(self._costs, positions[is_new], costs[is_new])
        return costs[key_of_pair]
