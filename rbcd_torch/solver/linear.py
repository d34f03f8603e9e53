"""The iterate of a general LP, whose subproblems go to HiGHS."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .budget import Budget
from .descent import Bound
from .highs import Status, run_highs
from .kernels.jit import Floats, Ints

_TOLERANCE = 1e-8  # On the scaled problem; ten times HiGHS's own, so that the two cannot disagree.
_INTERIOR_STEPS = 40  # A subproblem that needs more is solved exactly.


class Inexact(NamedTuple):
    """The paper's ε_k and ε̂_k."""

    descent: Callable[[int], float]
    feasibility: Callable[[int], float]


def _typical(values: Floats) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 1.0


def _reciprocal(largest: Any) -> Floats:
    sizes = largest.toarray().ravel()
    return 1 / np.where(sizes > 0, sizes, 1)


class LinearProgram:
    """HiGHS's tolerances are absolute, so it sees the rows, columns, costs and b scaled to 1."""

    def __init__(self, c: Floats, A: Any, b: Floats, x: Floats | None, budget: Budget) -> None:
        self._user, self._budget = (c, A, b), budget
        self._rows = _reciprocal(abs(A).max(axis=1))
        A = scipy.sparse.diags_array(self._rows) @ A
        self._cols = _reciprocal(abs(A).max(axis=0))
        self._A = (A @ scipy.sparse.diags_array(self._cols)).tocsc()
        self._cost_unit, self._mass_unit = _typical(c * self._cols), _typical(b * self._rows)
        self._c, self._b = c * self._cols / self._cost_unit, b * self._rows / self._mass_unit
        self.pricing = True
        self.inexact: Inexact | None = None
        self.duals, self.lower = np.zeros(len(b)), -math.inf
        self._latest, self._iteration, self._steps = self.duals, 0, 2
        self._x = self._feasible_point() if x is None else x / self._cols / self._mass_unit

    @property
    def x(self) -> Floats:
        return self._x * self._cols * self._mass_unit

    def user_duals(self) -> Floats:
        return self.duals * self._rows * self._cost_unit

    def copy(self) -> "LinearProgram":
        other = copy.copy(self)
        other._x = self._x.copy()
        return other

    def _feasible_point(self) -> Floats:
        highs = run_highs(np.zeros(len(self._c)), self._A, self._b, Budget(1))
        if highs.getModelStatus() == Status.kInfeasible:
            raise ValueError("the LP is infeasible: no x >= 0 has A @ x == b")
        return _solution(highs)[0]

    def _reduced_costs(self) -> Floats:
        return self._c - self._A.T @ self._latest

    def bound(self) -> Bound:
        if self._reduced_costs().min() >= -_TOLERANCE and self._b @ self._latest > self.lower:
            self.duals, self.lower = self._latest, float(self._b @ self._latest)
        gap = max(float(self._c @ self._x) - self.lower, 0.0)
        size = np.abs(self._c) @ self._x + np.abs(self._b) @ np.abs(self.duals)
        optimal = bool(gap <= 1e-10 * size + 1e-13)
        return Bound(
            float(self._user[0] @ self.x), gap * self._cost_unit * self._mass_unit, optimal
        )

    def improve(self, keys: Ints) -> None:
        self._iteration += 1
        if self.pricing:
            reduced = self._reduced_costs()
            best = np.argsort(reduced)[: 2 * len(self._b)]
            keys = np.union1d(keys, np.union1d(np.flatnonzero(self._x), best))
            # Keeping the tight columns keeps the basis, so that degenerate steps cannot cycle.
            if self._latest.any():
                keys = np.union1d(keys, np.flatnonzero(np.abs(reduced) <= _TOLERANCE))
        c, A, x = self._c[keys], self._A[:, keys], self._x[keys]
        step = None if self.inexact is None else self._cut_short(c, A, x, self.inexact)
        if step is None:
            highs = run_highs(c, A, A @ x, self._budget)
            if highs.getModelStatus() == Status.kTimeLimit:
                return
            step = _solution(highs)
        self._x[keys], self._latest = step

    def _cut_short(
        self, c: Floats, A: Any, x: Floats, inexact: Inexact
    ) -> tuple[Floats, Floats] | None:
        """Allow the interior-point method ever more steps, until its duals vouch for its point."""
        share, drift = 1 - inexact.descent(self._iteration), inexact.feasibility(self._iteration)
        b = A @ x
        for steps in range(max(self._steps - 2, 2), _INTERIOR_STEPS, 2):
            settings = {"solver": "ipm", "run_crossover": "off", "ipm_iteration_limit": steps}
            highs = run_highs(c, A, b, self._budget, **settings)
            found = highs.getSolution()
            if not (found.value_valid and found.dual_valid):
                break
            new, y = np.maximum(found.col_value, 0), np.array(found.row_dual)
            error = np.linalg.norm((A @ new - b) / self._rows) * self._mass_unit
            bounded = (c - A.T @ y).min() >= -1e-12
            if bounded and error <= drift and c @ (new - x) <= share * min(b @ y - c @ x, 0):
                self._steps = steps
                return new, y
            if highs.getModelStatus() != Status.kIterationLimit:
                break
        return None

    def health(self) -> tuple[float, int]:
        _, A, b = self._user
        return float(np.linalg.norm(A @ self.x - b)), int(np.count_nonzero(self._x))


def _solution(highs: Any) -> tuple[Floats, Floats]:
    status = highs.getModelStatus()
    if status == Status.kUnbounded:
        raise ValueError("the LP is unbounded: c @ x falls without limit over the feasible x")
    if status != Status.kOptimal:
        raise RuntimeError(f"HiGHS failed on a subproblem: {highs.modelStatusToString(status)}")
    found = highs.getSolution()
    return np.maximum(found.col_value, 0), np.array(found.row_dual)
