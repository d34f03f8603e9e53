"""Prices for staying: no point ships more than its weight, and each unit that stays has a price.

It is a balanced problem with a dummy on each side, which is heavier than the whole other side. What
the dummies do not take from the real points, they trade with each other for free.
"""

import math

import numpy as np

from ..._common.arrays import Floats
from ..._common.budget import Budget
from ..costs.dummies import DummyPenalties
from ..kernels.small import Shipment
from ..options import Request
from ..problem.base import Problem
from ..problem.result import Result
from ..problem.with_dummies import DummyProblem
from ..run import Run, run
from ..starts.warm import Warm
from .partial import with_dummies
from .penalised import EQUAL, Penalised


class Unmatched(Penalised):
    name = "unmatched"
    dummies = 1

    def shipment(self) -> Shipment:
        return Shipment(0.0, 0.0, 0.0, self.penalties)

    def resting_duals(self) -> Floats:
        return self.penalties

    def slopes(self, weights: Floats, shipped: Floats, duals: Floats) -> tuple[Floats, Floats]:
        stays = weights - shipped
        return duals, np.where(stays < 16 * EQUAL * weights, 0, stays)

    def solve(self, problem: Problem, request: Request, budget: Budget, warm: Warm | None) -> Run:
        own = self.in_own_units(problem)
        totals = [math.fsum(side.tolist()) for side in problem.weights]
        equal = math.isclose(*totals, rel_tol=EQUAL)
        if self._moves_all(problem, totals):
            return self.balanced(problem, request, budget, warm)
        (a, b), (prices, offsets, stand_in) = (
            self._fitting(*problem.weights),
            _moderate(problem, own),
        )
        real = problem.with_stand_in_above(max(prices.rows.max(), prices.cols.max()))
        spare = sum(totals) / 8  # Without it, the weights' rounding could force some mass to move.
        a, b = np.append(a, b.sum() + spare), np.append(b, a.sum() + spare)
        balanced, total = DummyProblem(real, a, b, prices, stand_in), float(a.sum())
        # The side with more weight pays its offset on the surplus, whatever the plan.
        surplus = 0.0 if equal else totals[0] - totals[1]
        shift = float(problem.in_user_units(np.sign(surplus) * offsets[surplus < 0]))
        request = request._replace(options=with_dummies(request.options, balanced))
        done = run(balanced, request, budget, warm, total, shift * surplus)
        result = self._real_part(balanced, done.result, total, shift)
        return done._replace(result=result._replace(value=result.value + shift * surplus))

    def _moves_all(self, problem: Problem, totals: list[float]) -> bool:
        """Tell whether the penalties leave no choice but to move all mass of both sides."""
        rows, cols = np.split(self.in_own_units(problem), [problem.n])
        row_least = rows[problem.live_rows].min()
        col_least = cols[problem.live_cols].min()
        if row_least == math.inf and totals[0] >= totals[1] * (1 - EQUAL):
            return True
        if col_least == math.inf and totals[1] >= totals[0] * (1 - EQUAL):
            return True
        outweigh_costs = min(row_least, col_least) >= 2 * problem.ceiling and not problem.forbids
        return outweigh_costs and math.isclose(*totals, rel_tol=EQUAL)

    def _fitting(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """Check that the points that must ship all can do so, and take off their rounding."""
        sides = []
        for own, prices, other in zip(
            (a, b), np.split(self.penalties, [len(a)]), (b, a), strict=True
        ):
            must, room = own[prices == math.inf].sum(), other.sum()
            self.refuse_excess(must, room)
            room *= 1 - 4 * EQUAL
            sides.append(
                np.where(prices == math.inf, own * (room / must), own) if must > room else own
            )
        return sides[0], sides[1]

    def _real_part(
        self, balanced: DummyProblem, result: Result, total: float, shift: float
    ) -> Result:
        """Drop the dummies, and scale the rest to the user's mass and units."""
        value, gap = (
            float(balanced.in_user_units(part)) * total for part in (result.value, result.gap)
        )
        u, v = (
            balanced.in_user_units(own[:-1] + other[-1]) + sign * shift - 2.0**-51 * abs(shift)
            for own, other, sign in ((result.u, result.v, 1), (result.v, result.u, -1))
        )
        u, v = np.minimum(u, self.penalties[: len(u)]), np.minimum(v, self.penalties[len(u) :])
        plan = balanced.real_part(result.plan._replace(mass=result.plan.mass * total))
        return Result(plan, value, gap + 2.0**-51 * abs(shift) * total, u, v, result.outcome)


def _moderate(problem: Problem, prices: Floats) -> tuple[DummyPenalties, list[float], float]:
    """Give finite prices with the same optimum, what each side's have lost, and that of infinity.

    Once all prices of a side outweigh any cost, as much moves as can. To lower them alike then
    changes no plan's rank, and keeps them from blurring the costs. Where pairs are forbidden, what
    can move is not known beforehand.
    """
    enough = 2 * problem.ceiling * (min(problem.n, problem.m) if problem.forbids else 1)
    sides, offsets, highest = [], [], 0.0
    for own, shares in zip(np.split(prices, [problem.n]), problem.shares, strict=True):
        counted = own[(shares > 0) & (own < math.inf)]
        least = counted.min() if len(counted) and not problem.forbids else 0.0
        sides.append(own if least <= enough else own - least + enough)
        offsets.append(max(least - enough, 0.0))
        highest += sides[-1].max(where=own < math.inf, initial=0)
    stand_in = 2 * (highest + enough) if prices.max() == math.inf else math.inf
    return (
        DummyPenalties(np.minimum(sides[0], stand_in), np.minimum(sides[1], stand_in), 0.0),
        offsets,
        stand_in,
    )
