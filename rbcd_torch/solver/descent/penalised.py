"""The iterate under KL penalties: a basis whose marginals move too.

It alternates two exact steps, and neither can raise the objective. Pivots find the best plan for
the marginals at hand. `kernels/rebalance.py` then finds the best marginals and flows on the arcs of
that tree. When no pair violates the duals of such a fit, it is optimal.

The pivots work in whole units of mass, and only propose a tree. The plan, its value and its gap
come from the fit, which holds any mass as a logarithm. Among points that are too light for those
units, the proposals can go round in circles. The duals are then capped: a point that has lost all
but 1e-12 of its weight gains nothing from a higher dual, and so no longer asks for pivots.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, ids, take
from ..._common.budget import Budget
from .. import route
from ..costs.base import PricedCosts
from ..kernels import rebalance, simplex
from ..kernels.plans import Plan, weighted_sum
from ..kernels.rebalance import KLPenalties
from ..kernels.tree import Arcs, Tree
from .basis import Basis
from .loop import Bound
from .pivoting import optimise
from .plans import Masses, marginals
from .spanning import column_duals, tree_arcs, tree_with_costs
from .working_sets import Draw

#: The pivots share out about 2⁶⁰ units. Flows of fewer than `_FEW` keep only their order.
_UNITS, _FEW = 60 * math.log(2), 256.0
#: Duals are capped once the gap is this small beside what moves, so light points cannot delay it.
_CLOSE = 1e-12
#: A capped point keeps e to minus this of its weight, or at the last resort, of all mass.
_CAP, _LAST_CAP = 27.0, 39.0
#: A fit cannot tell a mass from its weight if their logarithms are this close.
_SAME_MASS = 2.0**-41
#: Below this logarithm, float64 holds no mass.
_UNDERFLOW = -745.0


class Fitted(NamedTuple):
    """A forest with the best flows on it, and the duals that give each point its mass."""

    arcs: Arcs
    log_flow: Floats
    duals: Floats


class _Measures(NamedTuple):
    """These say how good a fit is under the duals that pricing has made feasible."""

    value: float
    gap: float
    #: Each point has the mass that its dual asks for, up to rounding.
    masses_agree: bool
    #: The gap is within `_CLOSE` of what moves.
    is_close: bool
    #: The gap is small enough to serve as a certificate.
    is_proved: bool


def divergence(log_ratio: Floats) -> Floats:
    """Give KL(e^z, 1) = z e^z - e^z + 1, by its series where that would cancel."""
    z, series = np.maximum(log_ratio, -800.0), 0.0
    small = np.clip(z, -0.02, 0.02)
    for k in range(9, 1, -1):
        series = series * small + (k - 1) / math.factorial(k)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(z == small, series * small * small, z * np.exp(z) - np.expm1(z))


def in_units(log_mass: Floats) -> np.ndarray:
    """Turn masses into whole units, each at least 2, so that a pair of points can share one."""
    top = log_mass.max()
    levels = log_mass - top
    levels += _UNITS - math.log(np.exp(levels).sum() * _FEW)
    units = _FEW * np.where(levels > 0, np.exp(levels), 1 / (1 - np.minimum(levels, 0)))
    return np.maximum(units, 2).astype(np.int64)


class PenalisedBasis(Basis):
    """The weights in `rule` total about 1 on each side."""

    fitted: Fitted

    def __init__(
        self, costs: PricedCosts, rule: KLPenalties, tree: Tree, pool: Arcs | None, budget: Budget
    ) -> None:
        """Only the arcs of `tree` matter, and its potentials among ties."""
        self.rule, self._work = rule, rebalance.empty_work(costs.n + costs.m)
        self.rates = np.repeat([rule.row_rate, rule.col_rate], [costs.n, costs.m])
        self.fitted, masses, tree = self._fit(tree)
        super().__init__(costs, masses, tree, pool, budget)
        self._settled = (2, -math.inf)  # The penalties set the levels of the duals.
        self._is_fitted = True
        self._best, self._idle, self._capping = (math.inf, math.inf), 0, 0

    def _fit(self, tree: Tree) -> tuple[Fitted, Masses, Tree]:
        n, nodes = tree.n, len(tree.order)
        out = rebalance.Fit(np.empty(nodes), np.empty(nodes), np.empty(nodes, np.uint32))
        parts = rebalance.rebalance(tree, self.rule, self._work, out)
        (row, col, _), cost, below = tree_arcs(tree, 0)
        used = np.flatnonzero((log_flow := out.log_flow.take(below)) > -math.inf)
        arcs, log_flow = take(Arcs(row, col, cost), used), log_flow.take(used)
        plan = Plan(arcs.row, arcs.col, in_units(log_flow))
        roots: Ids = np.append(out.roots[:parts], ids(nodes - n))
        masses = Masses(*marginals(plan, n, nodes - n), int(plan.mass.sum()))
        tree = tree_with_costs(n, plan, arcs.cost, out.duals[n:], roots)
        return Fitted(arcs, log_flow, out.duals), masses, tree

    def _caps(self) -> Floats:
        moved = max(np.logaddexp.reduce(self.fitted.log_flow), _UNDERFLOW)
        lost = _CAP if self._capping == 1 else np.minimum(self.rule.log_weights + _LAST_CAP, _CAP)
        soft = self.rates > 0
        return np.where(soft, (lost - min(moved, 0)) / np.where(soft, self.rates, 1), math.inf)

    def _offered(self, duals: Floats) -> Floats:
        return np.minimum(duals, self._caps()) if self._capping else duals

    def _promising(self, pool: Arcs) -> Arcs:
        """Keep the arcs that improve or nearly do. Most fits change the duals very little."""
        n, duals = self.costs.n, self.fitted.duals
        offered = self._offered(duals)
        reduced = pool.cost - offered.take(pool.row) - offered[n:].take(pool.col)
        sample = np.sort(reduced[:: len(reduced) // 512 | 1])
        rank = route.NEAR_TIGHT * (n + self.costs.m) * len(sample) // max(len(reduced), 1)
        kept = reduced <= (max(sample[rank], 0) if rank < len(sample) else math.inf)
        if self._capping:
            capped = offered < duals
            kept &= (reduced < 0) | ~(capped.take(pool.row) | capped[n:].take(pool.col))
        return take(pool, np.flatnonzero(kept))

    def balance(self) -> "PenalisedBasis":
        """Alternate pivots on the pool with fits, until a fit leaves no arc that improves."""
        arcs = None
        for turn in range(route.REBALANCES):
            if not self._is_fitted:
                self.fitted, self.masses, self.tree = self._fit(self.tree)
                self._is_fitted = True
            if self.pool is None or self._budget.expired():
                break
            if arcs is None or self._capping or turn % (route.REBALANCES // 2) == 0:
                arcs = self._promising(self.pool)
            if not simplex.count_improving(self.tree, arcs):
                break
            # As in an assignment, most pivots move no flow: they join what the fit has cut.
            optimise(self.tree, arcs, self._budget, assignment=True)
            self._is_fitted = False
        return self

    def improve(self, draw: Draw) -> None:
        if self._capping:
            self._widen_pool()
        else:
            super().improve(Draw(draw.keys))
            self._is_fitted = self._keeps_marginals()
            if self._is_fitted:
                return
        self.balance()

    def _keeps_marginals(self) -> bool:
        """Take over the pivots' plan, if ρ is so large that their duals ask for the same marginals.

        A fit would then only stir the duals with its rounding.
        """
        (_, _, cost), log_flow, own = self.fitted
        moved = np.append(self.tree.potential[: self.costs.n], column_duals(self.tree)) - own
        apart, flow = self.rates * moved, np.exp(log_flow - log_flow.max())
        units = np.append(self.masses.supply, self.masses.demand)
        if not (np.abs(apart).max() < 1e-9 and units.min() > _FEW):
            return False
        if (apart * moved) @ units / self.masses.total > 1e-10 * flow @ np.abs(cost) / flow.sum():
            return False
        plan, cost, _ = tree_arcs(self.tree, 1)
        scale = log_flow.max() + math.log(flow.sum() / self.masses.total)
        self.fitted = Fitted(Arcs(plan.row, plan.col, cost), np.log(plan.mass) + scale, own)
        return True

    def _measure(self) -> _Measures:
        """The gap is what the arcs' reduced costs pay, and how far each mass is from its dual's."""
        (row, col, cost), log_flow, own = self.fitted
        top = max(log_flow.max(), _UNDERFLOW)
        duals, soft = np.append(self.u, self.v), self.rates > 0
        flow, rho = np.exp(log_flow - top), 1 / self.rates[soft]
        levels = (self.rule.log_weights - self.rates * own)[soft] - top
        apart = (self.rates * (duals - own))[soft]
        with np.errstate(over="ignore", invalid="ignore"):
            mass = np.exp(np.minimum(levels, 40))
            wanted = np.exp((self.rule.log_weights - self.rates * duals)[soft] - top)
            errors = np.where(apart > -30, mass * (np.expm1(-apart) + apart), wanted)
            errors = np.where(abs(apart) < 1e-5, mass * apart * apart / 2, errors)
            gap = max(float(flow @ (cost - self.v[col] - self.u[row]) + rho @ errors), 0.0)
            log_ratios = -(self.rates * own)[soft]
            if not cost.any() and np.abs(log_ratios).max() <= _SAME_MASS:
                log_ratios[:] = 0  # The measures are equal. A root would magnify their rounding.
            paid = np.exp(self.rule.log_weights[soft]) * divergence(log_ratios)
            scale = float(np.exp(top))
            value = weighted_sum(flow, cost) * scale + weighted_sum(rho, paid)
            size = float(flow @ np.abs(cost) + mass @ np.minimum(rho, np.abs(own[soft])))
            masses_agree = bool(errors.sum() <= 2.0**-88 * flow.sum())
        is_close = gap <= _CLOSE * size
        gap = gap * scale if gap < math.inf else math.inf
        is_proved = gap <= 1e-10 * max(abs(value), size * scale)
        return _Measures(value, gap, masses_agree, is_close, is_proved)

    def bound(self) -> Bound:
        """Judge the fit, and cap the duals further if light points keep it from ending."""
        is_priced = super().bound().optimal
        value, gap, masses_agree, close, proved = self._measure()
        settled = is_priced and (self._is_fitted or masses_agree)
        self._idle = 0 if value < self._best[0] or gap < self._best[1] else self._idle + 1
        self._best = min(value, self._best[0]), min(gap, self._best[1])
        stalled = self._idle > route.IDLE_PASSES
        optimal = proved and (settled or (self._capping > 0 and (close or stalled)))
        if not optimal and (stalled or (close and not self._capping)) and self._capping < 2:
            self._capping += 1
            self._idle, self._best, stalled = 0, (value, math.inf), False
        return Bound(value, gap, optimal, stalled)

    def health(self) -> tuple[float, int]:
        return 0.0, len(self.fitted.log_flow)
