"""The iterate under KL penalties: a basis whose marginals move too.

It alternates two exact steps, and neither can raise the objective. Pivots find the best plan for
the marginals at hand. `kernels/rebalance.py` then finds the best marginals and flows on the arcs of
that tree, which is called a fit. When no pair violates the duals of a fit, it is optimal.

The pivots work in whole units of mass, and only propose a tree. The plan, its value and its gap
come from the fit, which holds any mass as a logarithm. Among points that are too light for those
units, the proposals can repeat without end. The duals are then capped: a point that has lost all
but 1e-12 of its weight gains nothing from a higher dual, and its arcs then no longer improve. A
large problem with such light weights is capped from the start.

A point's *rate* is 1 / ρ. With the weight w and the dual u, it ships w exp(-rate u). A side whose
rate is zero is exact, and the other points are *soft*.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..._common.arrays import Floats, take
from ..._common.budget import Budget
from .. import route
from ..costs.base import PricedCosts
from ..kernels import simplex
from ..kernels.basis_tree import Arcs, Tree, build_tree, tree_arcs
from ..kernels.log_masses import FEW_UNITS, divergence, whole_units
from ..kernels.plans import Plan, weighted_sum
from ..kernels.rebalance import ForestFit, KLPenalties, fit_forest
from ..kernels.tolerances import MASS_DIVERGENCE, PROVED_GAP
from .basis import Basis
from .loop import Bound
from .pivoting import optimise
from .plans import Masses, marginals
from .spanning import column_duals
from .working_sets import Draw

#: Duals are capped once the gap is this small beside what moves, so light points cannot delay it.
_CLOSE = 1e-12
#: Under the first cap, a point keeps e to minus this of its own weight.
_FIRST_CAP = 27.0
#: Under the second and last cap, a light point keeps e to minus this of all mass.
_SECOND_CAP = 39.0
#: A fit cannot tell a mass from its weight if their logarithms are this close.
_SAME_MASS = 2.0**-41
#: The pivots' plan may replace a fit if no mass differs by more than this share.
_SAME_MARGINALS = 1e-9
#: Below this logarithm, float64 holds no mass.
_UNDERFLOW = -745.0


class _Quality(NamedTuple):
    """How good a fit is under the duals that pricing has made feasible."""

    value: float
    gap: float
    #: Each point has the mass that its dual asks for, up to rounding.
    masses_agree: bool
    #: The gap is within `_CLOSE` of what moves.
    is_close: bool
    #: The gap is small enough to serve as a certificate.
    is_proved: bool


class KLBasis(Basis):
    """The weights in `terms` total about 1 on each side."""

    def __init__(
        self, costs: PricedCosts, terms: KLPenalties, tree: Tree, pool: Arcs | None, budget: Budget
    ) -> None:
        """Only the arcs of `tree` matter, and its potentials among ties."""
        self._terms = terms
        self._rates = np.repeat([terms.row_rate, terms.col_rate], [costs.n, costs.m])
        self.fit, masses, tree = self._fit_tree(tree)
        super().__init__(costs, masses, tree, pool, budget)
        self._stop_rebuilding()  # The penalties set the levels of the duals.
        #: Whether `fit` is that of `tree`, with no pivot since.
        self._is_fitted = True
        #: 0 while the duals are not capped, and then 1 or 2 for the first or the second cap.
        self._cap = 0
        has_light_points = terms.log_weights.min() < -_SECOND_CAP
        #: Whether it tries the last cap first. If that stalls, it begins again without one.
        self._is_capped_early = has_light_points and route.caps_early(costs.n)
        if self._is_capped_early:
            self._cap = 2
        self._best_value = math.inf
        self._best_gap = math.inf
        #: The passes of pricing since either of those two last fell.
        self._idle_passes = 0

    def _fit_tree(self, tree: Tree) -> tuple[ForestFit, Masses, Tree]:
        """Fit the marginals to a tree. Give the fit, and its masses and tree in whole units."""
        n = tree.n
        fit, roots = fit_forest(tree, self._terms)
        plan = Plan(fit.arcs.row, fit.arcs.col, whole_units(fit.log_flow))
        masses = Masses(*marginals(plan, n, len(tree.order) - n), int(plan.mass.sum()))
        return fit, masses, build_tree(n, plan, fit.arcs.cost, fit.duals[n:], roots)

    def _duals_to_price(self, tree_duals: Floats) -> Floats:
        if not self._cap:
            return tree_duals
        # A point ships w exp(-rate u), so the cap on u is the logarithm of its loss over its rate.
        # Where less than the mass 1 moves, the loss is measured against what does.
        log_moved = max(np.logaddexp.reduce(self.fit.log_flow), _UNDERFLOW)
        log_loss: Floats | float = _FIRST_CAP
        if self._cap == 2:
            log_loss = np.minimum(self._terms.log_weights + _SECOND_CAP, _FIRST_CAP)
        is_soft = self._rates > 0
        caps = (log_loss - min(log_moved, 0)) / np.where(is_soft, self._rates, 1)
        return np.minimum(tree_duals, np.where(is_soft, caps, math.inf))

    def _promising_arcs(self, pool: Arcs) -> Arcs:
        """Keep the arcs that improve or nearly do. Most fits change the duals very little."""
        n = self.costs.n
        duals = self._duals_to_price(self.fit.duals)
        reduced = pool.cost - duals.take(pool.row) - duals[n:].take(pool.col)
        # The limit keeps about `NEAR_TIGHT` arcs for each point, as judged from 512 of them.
        sample = np.sort(reduced[:: len(reduced) // 512 | 1])
        rank = route.NEAR_TIGHT * (n + self.costs.m) * len(sample) // max(len(reduced), 1)
        limit = max(sample[rank], 0) if rank < len(sample) else math.inf
        is_kept = reduced <= limit
        if self._cap:
            is_capped = duals < self.fit.duals
            has_capped_end = is_capped.take(pool.row) | is_capped[n:].take(pool.col)
            is_kept &= (reduced < 0) | ~has_capped_end
        return take(pool, np.flatnonzero(is_kept))

    def balance(self) -> Self:
        """Alternate pivots on the pool with fits, until a fit leaves no arc that improves."""
        arcs = None
        for turn in range(route.REBALANCES):
            if not self._is_fitted:
                self.fit, self.masses, self.tree = self._fit_tree(self.tree)
                self._is_fitted = True
            if self.pool is None or self._budget.expired():
                break
            if arcs is None or self._cap or turn % (route.REBALANCES // 2) == 0:
                arcs = self._promising_arcs(self.pool)
            if not simplex.count_improving(self.tree, arcs):
                break
            # As in an assignment, most pivots move no flow: they join what the fit has cut.
            optimise(self.tree, arcs, self._budget, assignment=True)
            self._is_fitted = False
        return self

    def improve(self, draw: Draw) -> None:
        if self._cap:
            self._widen_pool()
        else:
            super().improve(Draw(draw.keys))
            self._is_fitted = self._adopt_pivoted_plan()
            if self._is_fitted:
                return
        self.balance()

    def _adopt_pivoted_plan(self) -> bool:
        """Take the pivots' plan as the fit, if their duals ask for the same marginals. Tell if so.

        That happens under a large ρ, where a fit would only add its rounding to the duals.
        """
        arcs, log_flow, fit_duals = self.fit
        tree_duals = np.append(self.tree.potential[: self.costs.n], column_duals(self.tree))
        delta_duals = tree_duals - fit_duals
        delta_log_mass = self._rates * delta_duals
        units = np.append(self.masses.supply, self.masses.demand)
        if not (np.abs(delta_log_mass).max() < _SAME_MARGINALS and units.min() > FEW_UNITS):
            return False
        flow = np.exp(log_flow - log_flow.max())
        added_gap = (delta_log_mass * delta_duals) @ units / self.masses.total
        if added_gap > PROVED_GAP * flow @ np.abs(arcs.cost) / flow.sum():
            return False
        plan, cost, _ = tree_arcs(self.tree, 1)
        log_unit = log_flow.max() + math.log(flow.sum() / self.masses.total)
        new_arcs = Arcs(plan.row, plan.col, cost)
        self.fit = ForestFit(new_arcs, np.log(plan.mass) + log_unit, fit_duals)
        return True

    def _measure_fit(self) -> _Quality:
        """Compute the value and the gap.

        The gap is the arcs' flows times their reduced costs, plus ρ KL(mass, wanted mass) at each
        point, where the wanted mass is that of its feasible dual. Masses are divided by the largest
        flow, so that they stay in range.
        """
        (row, col, cost), log_flow, fit_duals = self.fit
        log_scale = max(log_flow.max(), _UNDERFLOW)
        flow = np.exp(log_flow - log_scale)
        is_soft = self._rates > 0
        rates = self._rates[is_soft]
        rho = 1 / rates
        log_weights = self._terms.log_weights[is_soft]
        fit_duals = fit_duals[is_soft]
        feasible_duals = np.append(self.u, self.v)[is_soft]
        z = rates * (feasible_duals - fit_duals)  # The logarithm of mass over wanted mass.
        with np.errstate(over="ignore", invalid="ignore"):
            # KL is mass (e^-z - 1 + z). Where e^-z is huge, that is the wanted mass itself. Where z
            # is tiny, the first term of its series is more accurate.
            mass = np.exp(np.minimum(log_weights - rates * fit_duals - log_scale, 40))
            wanted = np.exp(log_weights - rates * feasible_duals - log_scale)
            kl = np.where(z > -30, mass * (np.expm1(-z) + z), wanted)
            kl = np.where(abs(z) < 1e-5, mass * z * z / 2, kl)
            gap = max(float(flow @ (cost - self.v[col] - self.u[row]) + rho @ kl), 0.0)
            log_ratios = -(rates * fit_duals)
            if not cost.any() and np.abs(log_ratios).max() <= _SAME_MASS:
                log_ratios[:] = 0  # The measures are equal. A root would magnify their rounding.
            kl_to_weights = divergence(log_weights, log_ratios)
            scale = float(np.exp(log_scale))
            value = weighted_sum(flow, cost) * scale + weighted_sum(rho, kl_to_weights)
            size = float(flow @ np.abs(cost) + mass @ np.minimum(rho, np.abs(fit_duals)))
            masses_agree = bool(kl.sum() <= MASS_DIVERGENCE * flow.sum())
        is_close = gap <= _CLOSE * size
        gap = gap * scale if gap < math.inf else math.inf
        is_proved = gap <= PROVED_GAP * max(abs(value), size * scale)
        return _Quality(value, gap, masses_agree, is_close, is_proved)

    def bound(self) -> Bound:
        """Judge the fit, and cap the duals further if light points keep it from ending."""
        is_feasible = super().bound().optimal
        value, gap, masses_agree, is_close, is_proved = self._measure_fit()
        has_improved = value < self._best_value or gap < self._best_gap
        self._idle_passes = 0 if has_improved else self._idle_passes + 1
        self._best_value = min(value, self._best_value)
        self._best_gap = min(gap, self._best_gap)
        is_stalled = self._idle_passes > route.IDLE_PASSES
        is_settled = is_feasible and (self._is_fitted or masses_agree)
        ends_under_cap = self._cap > 0 and (is_close or is_stalled)
        is_optimal = is_proved and (is_settled or ends_under_cap)
        needs_cap = is_stalled or (is_close and not self._cap)
        if not is_optimal and needs_cap and (self._cap < 2 or self._is_capped_early):
            self._cap = 0 if self._is_capped_early else self._cap + 1
            self._is_capped_early = False
            self._idle_passes = 0
            self._best_value = value
            self._best_gap = math.inf
            is_stalled = False
        return Bound(value, gap, is_optimal, is_stalled)

    def has_low_dual(self) -> NDArray[np.bool_]:
        """Tell for each node whether a cap has left its dual so low that its slope may be wrong."""
        duals = np.append(self.u, self.v)
        is_faint = self._terms.log_weights - self._rates * duals < -_FIRST_CAP / 2
        return (
            (self._cap > 0) & is_faint & (self._rates > 0) & (self._rates * duals < _FIRST_CAP - 1)
        )

    def health(self) -> tuple[float, int]:
        return 0.0, len(self.fit.log_flow)
