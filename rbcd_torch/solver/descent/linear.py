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
from .highs import Status, run_highs
from .loop import Bound
from .working_sets import Draw

_INTERIOR_STEPS = 40  # A subproblem that needs more is solved exactly.
_PATIENCE = 4  # Priced steps that bring neither a descent nor a new column, before giving up.


class Inexact(NamedTuple):
    """These are the paper's sequences ε_k and ε̂_k."""

    descent: Callable[[int], float]
    feasibility: Callable[[int], float]


def excess_residual(A: Any, x: Floats, b: Floats) -> Floats:
    """Give `b - A @ x`, but zero in the rows that hold to 1e-8 of their own terms."""
    residual = b - A @ x
    allowed = 1e-8 * (abs(A) @ x + np.abs(b)) + 1e-14 * x.max()
    return np.where(np.abs(residual) > allowed, residual, 0.0)


def _balancing(A: Any) -> tuple[Floats, Floats]:
    """Find powers of two that bring the geometric mean of each row and column to about 1."""
    entries = A.tocoo()
    nonzero = entries.data != 0
    logs, ends = (
        np.log2(np.abs(entries.data[nonzero])),
        (entries.row[nonzero], entries.col[nonzero]),
    )
    shifts = [np.zeros(size) for size in A.shape]
    for side in (0, 1) * 10:
        sums = np.bincount(ends[side], logs + shifts[1 - side][ends[1 - side]], A.shape[side])
        shifts[side] = -sums / np.maximum(np.bincount(ends[side], None, A.shape[side]), 1)
    return 2.0 ** np.rint(shifts[0]), 2.0 ** np.rint(shifts[1])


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
        self._restore_feasibility()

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

    def _restore_feasibility(self) -> None:
        for _ in range(8):
            residual = excess_residual(self._A, self._x, self._b)
            if not residual.any():
                return
            unit = np.abs(residual).max()
            zero, lower = np.zeros(len(self._c)), -self._x / unit
            highs = run_highs(zero, self._A, residual / unit, self._budget, lower)
            if highs.getModelStatus() == Status.kInfeasible:
                raise ValueError("the LP is infeasible: no x >= 0 has A @ x == b")
            if highs.getModelStatus() == Status.kTimeLimit:
                raise TimeoutError("no feasible point was found within time_limit; pass one as x0")
            self._x = np.maximum(self._x + unit * _solution(highs)[0], 0)
        raise ValueError("the LP is infeasible, or too badly scaled to meet A @ x == b")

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
        self._restore_feasibility()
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
        mass, A = float(np.median(x[x > 0])) if x.any() else 1.0, self._A[:, keys]
        highs = run_highs(np.minimum(reduced, 1e9 * unit) / unit, A, A @ x / mass, self._budget)
        if highs.getModelStatus() != Status.kTimeLimit:
            new, y = _solution(highs)
            self._x[keys], self._y = mass * np.maximum(new, 0), self._y + unit * y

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


def _solution(highs: Any) -> tuple[Floats, Floats]:
    status = highs.getModelStatus()
    if status == Status.kUnbounded:
        raise ValueError("the LP is unbounded: c @ x falls without limit over the feasible x")
    if status != Status.kOptimal:
        raise RuntimeError(f"HiGHS failed on a subproblem: {highs.modelStatusToString(status)}")
    found = highs.getSolution()
    return np.array(found.col_value), np.array(found.row_dual)
