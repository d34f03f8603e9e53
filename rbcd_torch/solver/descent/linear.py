"""The iterate of a general LP, whose subproblems go to HiGHS.

HiGHS's tolerances are absolute, so its word is never taken. Residuals and reduced costs are judged
against their own terms, and HiGHS is handed what is left of them, scaled up to 1 (iterative
refinement).
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._common.arrays import Floats, Ints
from ..._common.budget import Budget
from .highs import SMALLEST_ENTRY, Status, failure_of, run_highs
from .loop import Bound
from .working_sets import Draw

_INTERIOR_STEPS = 40  # A subproblem that needs more is solved exactly.
_PATIENCE = 4  # Priced steps that bring neither a descent nor a new column, before giving up.
_ROW_TOLERANCE = 1e-8  # A row holds if its residual is at most this share of its size.
_BALANCED_BITS = 20  # A matrix is balanced if its entries are within this many bits of 1.
_FAR = 1e6  # The rounding of a bound beyond this would reach HiGHS's tolerance.
_PRIMAL_SIMPLEX = {"simplex_strategy": 4}
_INFEASIBLE_OR_BADLY_SCALED = "the LP is infeasible, or too badly scaled to meet A @ x == b"


class Inexact(NamedTuple):
    """These are the paper's sequences ε_k and ε̂_k."""

    descent: Callable[[int], float]
    feasibility: Callable[[int], float]


def _row_sizes(A: Any, x: Floats, b: Floats) -> Floats:
    """Give the size against which each row's residual is judged.

    It is that of the row's own terms. The floor allows for the rounding that large variables leave
    in the others. It is capped by b, so that one huge variable cannot excuse every row.
    """
    floor = 1e-6 * min(x.max(), np.abs(b).max() or math.inf)
    return abs(A) @ x + np.abs(b) + floor


def excess_residual(A: Any, x: Floats, b: Floats) -> Floats:
    """Give `b - A @ x`, but zero in the rows that hold to within the tolerance."""
    residual = b - A @ x
    return np.where(np.abs(residual) > _ROW_TOLERANCE * _row_sizes(A, x, b), residual, 0.0)


def _balancing(A: Any) -> tuple[Floats, Floats]:
    """Find powers of two for the rows and for the columns, which bring the entries near 1."""
    entries = A.tocoo()
    nonzero = entries.data != 0
    row, col = entries.row[nonzero], entries.col[nonzero]
    logs = np.log2(np.abs(entries.data[nonzero]))
    for average in (_mean_by, _max_by):
        col_shift = np.zeros(A.shape[1])
        for _ in range(10):
            row_shift = -average(row, logs + col_shift[col], A.shape[0])
            col_shift = -average(col, logs + row_shift[row], A.shape[1])
        # Geometric means undo any choice of units, but negligible entries distort them. That
        # shows in entries that stay far from 1, and then the largest entries decide.
        if np.abs(logs + row_shift[row] + col_shift[col]).max(initial=0) <= _BALANCED_BITS:
            break
    return 2.0 ** np.rint(row_shift), 2.0 ** np.rint(col_shift)


def _mean_by(group: Ints, values: Floats, count: int) -> Floats:
    return np.bincount(group, values, count) / np.maximum(np.bincount(group, None, count), 1)


def _max_by(group: Ints, values: Floats, count: int) -> Floats:
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, group, values)
    return np.where(largest > -np.inf, largest, 0.0)


class LinearProgram:
    """This iterate works on the problem with its rows and columns balanced."""

    def __init__(self, c: Floats, A: Any, b: Floats, x: Floats | None, budget: Budget) -> None:
        self._budget = budget
        self._rows, self._cols = _balancing(A)
        diagonal = scipy.sparse.diags_array
        self._A = (diagonal(self._rows) @ A @ diagonal(self._cols)).tocsc()
        self._c, self._b = c * self._cols, b * self._rows
        self._x = np.zeros(len(c)) if x is None else x / self._cols
        self._y = np.zeros(len(b))
        self._proof: Floats | None = None  # The best feasible duals so far.
        self._pricing = True
        self._inexact: Inexact | None = None
        self._kept = np.empty(0, np.int64)  # The priced columns since the last descent.
        self._iteration, self._idle, self._steps = 0, 0, 2
        self._restore_feasibility(np.zeros(len(c)))

    @property
    def x(self) -> Floats:
        return self._x * self._cols

    @property
    def y(self) -> Floats:
        return (self._y if self._proof is None else self._proof) * self._rows

    def copy(self) -> "LinearProgram":
        other = copy.copy(self)
        other._x = self._x.copy()
        return other

    def follow(self, reference: "LinearProgram", pricing: bool, inexact: Inexact | None) -> None:
        """Run without pricing or inexactly. That finds no feasible duals, so borrow them."""
        self._proof, self._pricing, self._inexact = reference._proof, pricing, inexact

    def _restore_feasibility(self, costs: Floats) -> None:
        """Correct x until every row holds, by the changes that are cheapest under `costs`."""
        for _ in range(8):
            excess = np.abs(excess_residual(self._A, self._x, self._b)).max()
            if excess == 0:
                return
            self._correct_residual(excess, costs)
        raise ValueError(_INFEASIBLE_OR_BADLY_SCALED)

    def _correct_residual(self, unit: float, costs: Floats) -> None:
        """Add to x the cheapest d with `A @ d == b - A @ x`. The residual is about `unit`."""
        residual = (self._b - self._A @ self._x) / unit
        sizes = _row_sizes(self._A, self._x, self._b) / unit
        # A variable that is far from zero is left free, which only relaxes the subproblem. That is
        # bounded if free variables cost nothing, and no cost is negative.
        is_free = self._x > _FAR * unit
        lower = np.where(is_free, -np.inf, -self._x / unit)
        costs = np.where(is_free, 0.0, np.maximum(costs, 0))
        cost_unit = costs.max() or 1.0
        # Rounding makes the residuals of dependent rows contradict each other. So the rows get
        # ever more slack, up to half of their tolerance.
        statuses = []
        for share in (0.0, 1e-14, _ROW_TOLERANCE / 2):
            highs = run_highs(
                costs / cost_unit, self._A, residual, self._budget, lower, share * sizes
            )
            status = highs.getModelStatus()
            if status == Status.kTimeLimit:
                raise TimeoutError("no feasible point was found within time_limit; pass one as x0")
            if status == Status.kOptimal:
                d, y = _solution(highs)
                self._x = np.maximum(self._x + unit * d, 0)
                self._y = self._y + cost_unit * y
                return
            statuses.append(status)
        if Status.kInfeasible not in statuses:
            raise failure_of(highs)
        entries = np.abs(self._A.data)
        drops_entries = entries.min(where=entries > 0, initial=1) <= SMALLEST_ENTRY
        if drops_entries or status != Status.kInfeasible:
            raise ValueError(_INFEASIBLE_OR_BADLY_SCALED)
        raise ValueError("the LP is infeasible: no x >= 0 has A @ x == b")

    def _reduced_costs(self, y: Floats) -> Floats:
        """Give the reduced costs, with zero for those that are within rounding of it."""
        reduced = self._c - self._A.T @ y
        rounding = 1e-13 * (np.abs(self._c) + abs(self._A).T @ np.abs(y)) + 1e-15 * np.abs(y).max()
        return np.where(np.abs(reduced) > rounding, reduced, 0.0)

    def bound(self) -> Bound:
        better = self._proof is None or self._b @ self._y > self._b @ self._proof
        if better and self._reduced_costs(self._y).min() >= 0:
            self._proof = self._y
        cost, stalled = float(self._c @ self._x), self._idle >= _PATIENCE
        if self._proof is None:
            return Bound(cost, math.inf, False, stalled)
        slack = self._reduced_costs(self._proof) @ self._x
        optimal = bool(slack <= 1e-10 * (np.abs(self._c) @ self._x))
        return Bound(cost, max(cost - float(self._b @ self._proof), 0.0), optimal, stalled)

    def improve(self, draw: Draw) -> None:
        keys, self._iteration = draw.keys, self._iteration + 1
        reduced, known, before = self._reduced_costs(self._y), len(self._kept), self._c @ self._x
        if self._pricing:
            # Keeping columns until the cost falls stops degenerate steps from cycling.
            best = np.argsort(reduced)[: 2 * len(self._b) + 2]
            self._kept = np.union1d(self._kept, np.union1d(np.flatnonzero(self._x), best))
            keys = np.union1d(keys, self._kept)
        if self._inexact is not None:
            if not self._step_inexactly(keys, self._inexact):
                self._step(keys, reduced[keys])
            return
        self._step(keys, reduced[keys])
        self._restore_feasibility(self._reduced_costs(self._y))
        if self._c @ self._x < before - 1e-12 * abs(before):
            self._kept, self._idle = self._kept[:0], 0
        elif self._pricing:
            self._idle = self._idle + 1 if len(self._kept) == known else 0

    def _step(self, keys: Ints, reduced: Floats) -> None:
        """Solve the subproblem. Its costs may be replaced by reduced costs, under any duals."""
        x = self._x[keys]
        unit = max(-reduced.min(), reduced.max(where=x > 0, initial=0))
        if unit == 0:
            return
        A = self._A[:, keys]
        largest = x.max() or 1.0
        typical = max(float(np.median(x[x > 0])) if x.any() else 1.0, largest / _FAR)
        # The first units resolve the most. In the later ones, more of the rounding in x and in the
        # reduced costs falls below HiGHS's tolerances.
        attempts = [
            (typical, unit, {}),
            (largest, unit, {}),
            (largest, unit, _PRIMAL_SIMPLEX),
            (largest, np.abs(reduced).max(), {}),
        ]
        for mass, unit, settings in attempts:
            costs = np.minimum(reduced, 1e9 * unit) / unit
            highs = run_highs(costs, A, A @ x / mass, self._budget, **settings)
            status = highs.getModelStatus()
            if status == Status.kTimeLimit:
                return
            if status == Status.kOptimal:
                new, y = _solution(highs)
                self._x[keys], self._y = mass * np.maximum(new, 0), self._y + unit * y
                return
            if _has_descending_ray(self._c[keys], A, costs, self._budget):
                raise ValueError(
                    "the LP is unbounded: c @ x falls without limit over the feasible x"
                )
        raise failure_of(highs)

    def _step_inexactly(self, keys: Ints, inexact: Inexact) -> bool:
        """Allow the interior-point method ever more steps, until its duals vouch for its point."""
        share, drift = 1 - inexact.descent(self._iteration), inexact.feasibility(self._iteration)
        c, A, x = self._c[keys], self._A[:, keys], self._x[keys]
        b, unit, mass = A @ x, np.abs(c).max() or 1.0, x.max() or 1.0
        for steps in range(max(self._steps - 2, 2), _INTERIOR_STEPS, 2):
            settings = {"solver": "ipm", "run_crossover": "off", "ipm_iteration_limit": steps}
            highs = run_highs(c / unit, A, b / mass, self._budget, None, **settings)
            found = highs.getSolution()
            if not (found.value_valid and found.dual_valid):
                break
            new, y = mass * np.maximum(found.col_value, 0), unit * np.array(found.row_dual)
            error = np.linalg.norm((A @ new - b) / self._rows)
            bounded = (c - A.T @ y >= -1e-12 * np.abs(c)).all()
            if bounded and error <= drift and c @ (new - x) <= share * min(b @ y - c @ x, 0):
                self._x[keys], self._y, self._steps = new, y, steps
                return True
            if highs.getModelStatus() != Status.kIterationLimit:
                break
        return False

    def health(self) -> tuple[float, int]:
        error = np.linalg.norm((self._A @ self._x - self._b) / self._rows)
        return float(error), int(np.count_nonzero(self._x))


def _has_descending_ray(c: Floats, A: Any, scaled_costs: Floats, budget: Budget) -> bool:
    """Tell whether some d >= 0 has `A @ d == 0` and `c @ d < 0`, which proves an LP unbounded.

    HiGHS searches under `scaled_costs`. Their rounding can fake a ray, so c itself checks it.
    """
    with_total = scipy.sparse.csc_array(scipy.sparse.vstack([A, np.ones((1, len(c)))]))
    zero = np.zeros(A.shape[0])
    highs = run_highs(scaled_costs, with_total, np.append(zero, 1), budget)
    if highs.getModelStatus() != Status.kOptimal:
        return False
    d = np.maximum(_solution(highs)[0], 0)
    return bool(c @ d < -1e-14 * (np.abs(c) @ d)) and not excess_residual(A, d, zero).any()


def _solution(highs: Any) -> tuple[Floats, Floats]:
    found = highs.getSolution()
    return np.array(found.col_value), np.array(found.row_dual)
