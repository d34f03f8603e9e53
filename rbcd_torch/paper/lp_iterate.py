"""The iterate of a general LP: a feasible x, duals y, and the working set of each step.

HiGHS solves the subproblems, but its claim of optimality is never taken as a proof. The run ends
when our own reduced costs, over all variables, show that x is optimal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._common.budget import Budget
from ..solver.descent.loop import Bound
from ..solver.descent.working_sets import Draw
from ..solver.kernels.tolerances import PROVED_GAP, VALUE_TIE
from .lp_feasibility import restore_feasibility
from .lp_scaling import ScaledLP
from .lp_subproblems import solve_exactly, solve_inexactly

#: A priced run has stalled after this many steps in a row without a descent or a new variable.
_MAX_IDLE_STEPS = 4


class InexactTolerances(NamedTuple):
    """These are the paper's sequences ε_k and ε̂_k, as functions of the iteration k."""

    descent: Callable[[int], float]
    feasibility: Callable[[int], float]


class LPIterate:
    """This iterate descends from a feasible x of a scaled LP. The keys number its variables.

    Inexact runs and runs without pricing cannot be relied on to find feasible duals. They are
    given the `feasible_y` of an exact run, by which they measure their gap.
    """

    def __init__(
        self,
        lp: ScaledLP,
        x: Floats,
        budget: Budget,
        pricing: bool = True,
        tolerances: InexactTolerances | None = None,
        feasible_y: Floats | None = None,
    ) -> None:
        self._lp = lp
        self._budget = budget
        self._pricing = pricing
        self._tolerances = tolerances
        self._x = x.copy()
        self._y = np.zeros(len(lp.b))
        #: The feasible duals with the highest lower bound `b @ y` so far, if there are any.
        self.feasible_y = feasible_y
        #: The variables that pricing has chosen since the cost last fell. They stay in the working
        #: set, which stops degenerate steps from cycling.
        self._pool = np.empty(0, np.int64)
        self._idle_steps = 0
        self._iteration = 0
        self._interior_iterations = 0

    def user_solution(self) -> tuple[Floats, Floats]:
        """Give x and the best duals in the user's units."""
        y = self._y if self.feasible_y is None else self.feasible_y
        return self._x * self._lp.col_scale, y * self._lp.row_scale

    def bound(self) -> Bound:
        lp = self._lp
        raises_bound = self.feasible_y is None or lp.b @ self._y > lp.b @ self.feasible_y
        if raises_bound and lp.reduced_costs(self._y).min() >= 0:
            self.feasible_y = self._y
        cost = float(lp.c @ self._x)
        stalled = self._idle_steps >= _MAX_IDLE_STEPS
        if self.feasible_y is None:
            return Bound(cost, math.inf, False, stalled)
        gap = max(cost - float(lp.b @ self.feasible_y), 0.0)
        # This equals the gap if `A @ x == b`, but is free of the rounding in x's residual.
        complementarity = lp.reduced_costs(self.feasible_y) @ self._x
        optimal = bool(complementarity <= PROVED_GAP * (np.abs(lp.c) @ self._x))
        return Bound(cost, gap, optimal, stalled)

    def improve(self, draw: Draw) -> None:
        lp = self._lp
        self._iteration += 1
        reduced = lp.reduced_costs(self._y)
        old_cost = lp.c @ self._x
        old_pool_size = len(self._pool)
        keys = draw.keys
        if self._pricing:
            self._pool = np.union1d(self._pool, self._price(reduced))
            keys = np.union1d(keys, self._pool)
        if self._tolerances is not None:
            if not self._step_inexactly(keys, self._tolerances):
                self._step_exactly(keys, reduced)
            return
        self._step_exactly(keys, reduced)
        self._x, self._y = restore_feasibility(
            lp, self._x, self._y, lp.reduced_costs(self._y), self._budget
        )
        if lp.c @ self._x < old_cost - VALUE_TIE * abs(old_cost):
            self._pool = np.empty(0, np.int64)
            self._idle_steps = 0
        elif len(self._pool) > old_pool_size:
            self._idle_steps = 0
        elif self._pricing:
            self._idle_steps += 1

    def health(self) -> tuple[float, int]:
        error = self._lp.user_norm(self._lp.A @ self._x - self._lp.b)
        return error, int(np.count_nonzero(self._x))

    def _price(self, reduced: Floats) -> Ints:
        """Choose the support of x, and for M rows the 2M + 2 variables of least reduced cost."""
        cheapest = np.argsort(reduced)[: 2 * len(self._lp.b) + 2]
        return np.union1d(np.flatnonzero(self._x), cheapest)

    def _step_exactly(self, keys: Ints, reduced: Floats) -> None:
        solution = solve_exactly(self._lp, keys, self._x[keys], reduced[keys], self._budget)
        if solution is not None:
            z, delta_y = solution
            self._x[keys] = z
            self._y = self._y + delta_y

    def _step_inexactly(self, keys: Ints, tolerances: InexactTolerances) -> bool:
        """Take a step within this iteration's tolerances. Tell whether one was found."""
        epsilon = tolerances.descent(self._iteration)
        epsilon_hat = tolerances.feasibility(self._iteration)
        x = self._x[keys]
        point = solve_inexactly(
            self._lp, keys, x, epsilon, epsilon_hat, self._interior_iterations, self._budget
        )
        if point is None:
            return False
        self._x[keys] = point.z
        self._y = point.y
        self._interior_iterations = point.iterations
        return True
