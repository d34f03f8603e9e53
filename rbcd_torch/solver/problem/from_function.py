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
from ..costs.function import FunctionCosts, Oracle
from ..kernels.plans import Plan
from .base import Problem
from .from_sparse import matrix_problem
from .layout import Layout, upright
from .user_costs import UserCostProblem


class Distances(NamedTuple):
    #: It maps the numbers of points, (B, n) in x and (B, m) in y, to float64 distances (B, n, m).
    between: Callable[[Ints, Ints], Floats]
    p: float
    #: The most pairs to ask it for at once.
    most: int

    def block(self, rows: Ints, cols: Ints) -> Floats:
        """Blocks are about square where they can be, since a network encodes each point of one."""
        out = np.empty((len(rows), len(cols)))
        height = max(1, min(len(rows), max(math.isqrt(self.most), self.most // len(cols))))
        width = self.most // height
        for i in range(0, len(rows), height):
            for j in range(0, len(cols), width):
                found = self.between(rows[None, i : i + height], cols[None, j : j + width])
                out[i : i + height, j : j + width] = found[0]
        return out

    def pairs(self, row: Ints, col: Ints) -> Floats:
        out, count = np.empty(len(row)), max(self.most // 16, 1)
        for at in range(0, len(row), count):
            part = slice(at, at + count)
            out[part] = self.between(row[part, None], col[part, None])[:, 0, 0]
        return out

    def costs(self, distances: Floats) -> Floats:
        """Turn distances into costs, in place. A negative one becomes NaN."""
        if not distances.min(initial=0) >= 0:
            distances[distances < 0] = math.nan
        try:
            with np.errstate(over="raise"):
                return distances if self.p == 1 else np.power(distances, self.p, out=distances)
        except FloatingPointError:
            raise ValueError(
                f"the metric's distances overflow float64 at the power p={self.p:g}: rescale them"
            ) from None


def _checked(distances: Floats, first: int, a: Any, b: Any) -> Floats:
    """Refuse a bad distance between points with weight. The block begins at row `first`."""
    if distances.min() >= 0:
        return distances
    bad = ~(distances >= 0)
    bad &= True if a is None else a[first : first + len(bad), None] != 0
    bad &= True if b is None else b != 0
    for i, j in np.argwhere(bad)[:1]:
        where = f"between x[{first + i}] and y[{j}]"
        if math.isnan(distances[i, j]):
            raise NotFiniteError(f"the metric gives NaN {where}")
        raise ValueError(
            f"the metric gives the negative distance {distances[i, j]:g} {where}. If rounding is "
            "the cause, clamp it at zero. For costs that can be negative, use transport_cost."
        )
    return distances


def cost_matrix(distances: Distances, rows: Ints, cols: Ints, a: Any, b: Any) -> Floats:
    return distances.costs(_checked(distances.block(rows, cols), 0, a, b))


def function_problem(
    distances: Distances, rows: Ints, cols: Ints, a: Any, b: Any, room: int
) -> Problem:
    """Pose the problem between these points of x and y, in `room` bytes."""
    if not route.holds_matrix(len(rows), len(cols), room):
        return FunctionProblem(distances, rows, cols, a, b)
    return matrix_problem(cost_matrix(distances, rows, cols, a, b), a, b)


class FunctionProblem(UserCostProblem):
    def __init__(self, distances: Distances, rows: Ints, cols: Ints, a: Any, b: Any) -> None:
        super().__init__(len(rows), len(cols), a, b)
        self._distances, self._rows, self._cols = distances, rows, cols
        self._known = _Known(
            lambda i, j: distances.costs(distances.pairs(rows[i], cols[j])), self.m
        )
        most, count = 0.0, route.rows_at_once("function", self.m)
        junk, lives = np.zeros(self.n + self.m, bool), np.concatenate(self.shares) > 0
        for at in range(0, self.n, count):
            some = slice(at, min(at + count, self.n))
            costs = distances.costs(_checked(distances.block(rows[some], cols), at, self.a, self.b))
            if not math.isfinite(largest := costs.max()):
                self.forbids, largest = True, costs.max(where=np.isfinite(costs), initial=0)
                junk[some] = np.isnan(costs[:, lives[self.n :]]).any(1)
                junk[self.n :] |= np.isnan(costs[lives[some]]).any(0)
            most = max(most, largest)
        self.undefined = np.flatnonzero(junk)
        self._set_scale(0.0, most)

    def _in_own_units(self, costs: Floats) -> Floats:
        costs = costs if self.length == 1 else costs / self.length
        return np.fmin(costs, self.stand_in) if self.forbids else costs

    def block(self, rows: Ids, cols: Ids) -> Floats:
        found = self._distances.block(self._rows[rows], self._cols[cols])
        return self._in_own_units(self._distances.costs(found))

    def pairs(self, row: Ids, col: Ids) -> Floats:
        return self._in_own_units(self._known.costs(row, col))

    def layout(self, budget: Budget) -> Layout:
        layout = upright(self.plain_layout())
        return layout if self.forbids else self._ordered_by_costs(layout, budget)

    def costs(self, layout: Layout, room: int) -> Costs:
        oracle = Oracle(self.block, self.pairs)
        oracle = oracle.transposed() if layout.swapped else oracle
        return FunctionCosts(oracle, layout.rows.atoms, layout.cols.atoms, room, layout.clustered)

    def pays_huge_costs(self, plan: Plan) -> bool:
        return False  # As between other points, there is no room for the matrix that would help.


class _Known:
    """It remembers the cost of each listed pair.

    A function may round a pair's distance differently in each batch. The simplex ends only if a
    pair keeps one cost.
    """

    def __init__(self, compute: Callable[[Ids, Ids], Floats], m: int) -> None:
        self._compute, self._m = compute, m
        self._keys, self._costs = np.full(1, np.iinfo(np.int64).max), np.zeros(1)

    def costs(self, row: Ids, col: Ids) -> Floats:
        keys, repeats = np.unique(keys_of(row, col, self._m), return_inverse=True)
        places = np.searchsorted(self._keys, keys)
        costs, new = self._costs[places], self._keys[places] != keys
        costs[new] = self._compute(*ends_of(keys[new], self._m))
        self._keys = np.insert(self._keys, places[new], keys[new])
        self._costs = np.insert(self._costs, places[new], costs[new])
        return costs[repeats]
