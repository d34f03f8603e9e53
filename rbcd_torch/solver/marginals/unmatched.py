"""A penalty for each unit of mass that stays. No point ships more than its weight.

It is a balanced problem with a dummy on each side, which is heavier than the whole other side. What
the dummies do not take from the real points, they trade with each other for free.
"""

import functools
import math

import numpy as np

from ..._common.arrays import Floats
from ..costs.dummies import DummyPenalties
from ..kernels.small import Shipment
from ..kernels.tolerances import EQUAL_TOTALS, MASS_ROUNDING, SUM_ROUNDING
from ..problem.base import Problem
from ..problem.with_dummies import DummyProblem
from ..request import Options
from ..result import Result
from .base import Reduction
from .partial import add_dummies_to_init
from .penalised import Penalised, scale_to_user


class Unmatched(Penalised):
    name = "unmatched"
    dummies = 1

    def shipment(self) -> Shipment:
        return Shipment(0.0, 0.0, 0.0, self.penalties)

    def resting_duals(self) -> Floats:
        return self.penalties

    def slopes(self, weights: Floats, shipped: Floats, duals: Floats) -> tuple[Floats, Floats]:
        staying = weights - shipped
        return duals, np.where(staying < MASS_ROUNDING * weights, 0, staying)

    def reduce(self, problem: Problem, options: Options) -> Reduction:
        a, b = problem.weights
        a_total = math.fsum(a.tolist())
        b_total = math.fsum(b.tolist())
        if self._moves_all(problem, a_total, b_total):
            return self.reduce_to_balanced(problem, options)
        row_weights = self._fit_forced_weights(a, self.penalties[: problem.n], b.sum())
        col_weights = self._fit_forced_weights(b, self.penalties[problem.n :], a.sum())
        penalties, offsets, stand_in = _moderate_penalties(problem, self.scaled_penalties(problem))
        real = problem.with_stand_in_above(max(penalties.rows.max(), penalties.cols.max()))
        # Without spare mass in the dummies, the weights' rounding could force some mass to move.
        spare = (a_total + b_total) / 8
        a = np.append(row_weights, col_weights.sum() + spare)
        b = np.append(col_weights, row_weights.sum() + spare)
        balanced = DummyProblem(real, a, b, penalties, stand_in)
        total = float(a.sum())
        # The side with more weight pays its offset on the surplus, whatever the plan.
        is_equal = math.isclose(a_total, b_total, rel_tol=EQUAL_TOTALS)
        surplus = 0.0 if is_equal else a_total - b_total
        offset = offsets[1] if surplus < 0 else offsets[0]
        shift = float(problem.in_user_units(np.sign(surplus) * offset))
        constant = shift * surplus
        restore = functools.partial(self._drop_dummies, balanced, total, shift, constant)
        return Reduction(balanced, add_dummies_to_init(options, balanced), total, constant, restore)

    def _moves_all(self, problem: Problem, a_total: float, b_total: float) -> bool:
        """Tell whether the penalties leave no choice but to move all mass of both sides."""
        rows, cols = self.scaled_penalties(problem)
        row_least = rows[problem.live_rows].min()
        col_least = cols[problem.live_cols].min()
        if row_least == math.inf and a_total >= b_total * (1 - EQUAL_TOTALS):
            return True
        if col_least == math.inf and b_total >= a_total * (1 - EQUAL_TOTALS):
            return True
        outweigh_costs = min(row_least, col_least) >= 2 * problem.ceiling and not problem.forbids
        return outweigh_costs and math.isclose(a_total, b_total, rel_tol=EQUAL_TOTALS)

    def _fit_forced_weights(self, weights: Floats, penalties: Floats, other_total: float) -> Floats:
        """Check that the points that must ship all can do so, and take off their rounding."""
        is_forced = penalties == math.inf
        forced = weights[is_forced].sum()
        self.refuse_excess(forced, other_total)
        room = other_total * (1 - 4 * EQUAL_TOTALS)
        return np.where(is_forced, weights * (room / forced), weights) if forced > room else weights

    def _drop_dummies(
        self, balanced: DummyProblem, total: float, shift: float, constant: float, result: Result
    ) -> Result:
        """Give the result for the real points. `shift` is added to u, and taken from v."""
        # With the dummies' duals at zero, each real point's dual is at most its penalty.
        u = result.u[:-1] + result.v[-1]
        v = result.v[:-1] + result.u[-1]
        real = result._replace(plan=balanced.real_part(result.plan), u=u, v=v)
        scaled = scale_to_user(balanced, real, total)
        margin = SUM_ROUNDING * abs(shift)
        shifted = scaled._replace(
            value=scaled.value + constant,
            gap=scaled.gap + margin * total,
            u=scaled.u + shift - margin,
            v=scaled.v - shift - margin,
        )
        return self.limit_duals(shifted)


def _moderate_penalties(
    problem: Problem, penalties: tuple[Floats, Floats]
) -> tuple[DummyPenalties, list[float], float]:
    """Give finite penalties with the same optimal plan.

    Once all penalties of a side outweigh any cost, as much moves as can. To lower them alike then
    changes no plan's rank, and keeps them from blurring the costs. Where pairs are forbidden, what
    can move is not known beforehand.

    It also gives the offset by which each side's were lowered, and the stand-in for infinity.
    """
    enough = 2 * problem.ceiling * (min(problem.n, problem.m) if problem.forbids else 1)
    lowered = []
    offsets = []
    highest = 0.0
    for side, shares in zip(penalties, problem.shares, strict=True):
        counted = side[(shares > 0) & (side < math.inf)]
        least = counted.min() if len(counted) and not problem.forbids else 0.0
        lowered.append(side if least <= enough else side - least + enough)
        offsets.append(max(least - enough, 0.0))
        highest += lowered[-1].max(where=side < math.inf, initial=0)
    has_infinite = any(side.max() == math.inf for side in penalties)
    stand_in = 2 * (highest + enough) if has_infinite else math.inf
    rows, cols = (np.minimum(side, stand_in) for side in lowered)
    return DummyPenalties(rows, cols, 0.0), offsets, stand_in
