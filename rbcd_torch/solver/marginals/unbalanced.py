"""KL penalties: minimise ⟨C, P⟩ + ρ₁ KL(P1, a) + ρ₂ KL(Pᵀ1, b), with no entropy on P.

Adding t to u and taking it from v scales a by exp(-t / ρ₁), and b by exp(t / ρ₂). One such shift
makes the totals equal, and is taken out beforehand: under a large ρ it would blur the costs.
`descent/kl_basis.py` solves the rest.
"""

import functools
import math
from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids, Ints, sums_by, take, where
from ..._common.budget import Budget
from ..descent.kl_basis import KLBasis
from ..descent.loop import Outcome
from ..kernels.log_masses import divergence
from ..kernels.merged import share_arcs
from ..kernels.plans import Plan
from ..kernels.small import Shipment
from ..kernels.tolerances import DUAL_MARGIN, EQUAL_TOTALS, SUM_ROUNDING
from ..problem.base import Problem
from ..problem.layout import Layout, Side
from ..request import Options
from ..result import Result, user_duals
from ..starts.kl import kl_start
from ..starts.warm import Warm
from .base import Reduction
from .penalised import Penalised, scale_to_user

#: Masses up to e to this power leave room in float64 for their sums and their costs.
_LARGEST_LOG_MASS = 650.0
#: e to this power is just within float64's range.
LARGEST_LOG = 709.0
#: The quotient of any two positive floats is below e to this power.
_LOG_RANGE = 1500.0
#: A forbidden pair's stand-in cost lets some mass through. Up to this much, it counts as none.
_FORBIDDEN_MASS = 1e-40


class Unbalanced(Penalised):
    """All points of a side have the same penalty, ρ."""

    name = "unbalanced"

    @classmethod
    def check(cls, values: Any) -> None:
        if np.ndim(values):
            raise ValueError("unbalanced must be one number, or a tuple of two: one for each side")
        if not values > 0:
            raise ValueError(f"unbalanced must be above 0, or inf, not {values}")

    def shipment(self) -> Shipment:
        return Shipment(0.0, 0.0, 0.0, self.penalties, is_kl=True)

    def resting_duals(self) -> Floats:
        return 40 * self.penalties  # Beside its weight, what such a point ships rounds to zero.

    def slopes(self, weights: Floats, shipped: Floats, duals: Floats) -> tuple[Floats, Floats]:
        is_exact = self.penalties == math.inf
        rho = np.where(is_exact, 0, self.penalties)
        z = self.log_ratios(duals)
        with np.errstate(over="ignore", divide="ignore"):
            # The slope is ρ (1 - e^z). Under a small ρ, that is in range where e^z is not.
            growth = np.where(z < LARGEST_LOG, rho * np.expm1(z), np.exp(np.log(rho) + z))
            return is_exact * duals - growth, divergence(np.log(weights), z)

    def log_ratios(self, duals: Floats) -> Floats:
        """Give the logarithm of each point's mass over its weight. It is finite for any dual."""
        with np.errstate(over="ignore"):
            return np.clip(-duals / self.penalties, -_LOG_RANGE, _LOG_RANGE)

    def reduce(self, problem: Problem, options: Options) -> Reduction:
        rho = np.array([side[0] for side in self.scaled_penalties(problem)])
        if rho.min() == math.inf:
            return self.reduce_to_balanced(problem, options)
        if not options.pricing:
            raise ValueError(
                "unbalanced needs pricing=True: the published method keeps the marginals"
            )
        if rho.min() < 1e-250 * problem.ceiling:
            raise ValueError("unbalanced is too small beside the costs for float64")
        totals = np.array([math.fsum(side.tolist()) for side in problem.weights])
        shift, total, penalty = _equalise_totals(totals, rho)
        problem = problem.with_stand_in_above(200 * rho[rho < math.inf].sum()).with_staying_mass()
        constant = float(problem.in_user_units(penalty))
        restore = functools.partial(_undo_shift, problem, shift, total, constant)
        start = functools.partial(_start, 1 / rho)
        return Reduction(problem, options, total, constant, restore, start, _read_result)


def _equalise_totals(totals: Floats, rho: Floats) -> tuple[float, float, float]:
    """Give the shift that makes the totals equal, their total then, and the penalty for that."""
    rates = 1 / rho
    log_quotient = math.log(totals[0]) - math.log(totals[1])
    if abs(log_quotient) < 0.1:  # The difference of the logarithms has lost digits.
        log_quotient = math.log1p((totals[0] - totals[1]) / totals[1])
    shift = 0.0 if abs(log_quotient) <= EQUAL_TOTALS else log_quotient / rates.sum()
    log_ratios = np.array([-shift, shift]) * rates
    is_soft = rates > 0
    penalty = rho[is_soft] @ divergence(np.log(totals[is_soft]), log_ratios[is_soft])
    # The side that shrinks gives the total, since the other's factor could overflow.
    total = float(totals.max()) * math.exp(log_ratios[totals.argmax()])
    return shift, total, float(penalty)


def _undo_shift(
    problem: Problem, shift: float, total: float, constant: float, result: Result
) -> Result:
    margin = SUM_ROUNDING * abs(shift)
    shifted = result._replace(
        u=result.u + (shift - margin), v=result.v - (shift + margin), gap=result.gap + 2 * margin
    )
    scaled = scale_to_user(problem, shifted, total)
    return scaled._replace(value=scaled.value + constant)


def _start(
    rates: Floats, reduction: Reduction, budget: Budget, warm: Warm | None, sketch: Floats | None
) -> tuple[Layout, KLBasis]:
    return kl_start(reduction.problem, rates, reduction.options, budget, warm, sketch)


def _read_result(
    problem: Problem, layout: Layout, basis: KLBasis, outcome: Outcome, budget: Budget
) -> Result:
    """Undo the layout. Drop the arcs whose mass underflows, and forbidden ones with hardly any."""
    arcs, log_flow, _ = basis.fit
    if log_flow.max() > _LARGEST_LOG_MASS:
        raise ValueError(
            "the plan's mass overflows float64: some costs are too negative for unbalanced"
        )
    row_weights, col_weights = layout.orient(*problem.weights)
    row, parents, mass = _split_merged(layout.rows, row_weights, arcs.row, np.exp(log_flow))
    col, parents, mass = _split_merged(layout.cols, col_weights, arcs.col[parents], mass)
    plan = Plan(*layout.orient(row[parents], col), mass)
    plan = take(plan, mass > np.where(problem.forbidden_arcs(plan), _FORBIDDEN_MASS, 0))
    u, v = user_duals(problem, layout, basis.u, basis.v)
    is_capped = np.split(basis.has_low_dual().astype(np.float64), [len(basis.u)])
    capped_rows, capped_cols = map(where, user_duals(problem, layout, *is_capped))
    u = _lift_duals(problem, 0, capped_rows, u, problem.live_cols, v)
    v = _lift_duals(problem, 1, capped_cols, v, problem.live_rows, u)
    return Result(plan, outcome.bound.cost, outcome.bound.gap, u, v, outcome)


def _lift_duals(
    problem: Problem, side: int, points: Ids, duals: Floats, others: Ids, other_duals: Floats
) -> Floats:
    """Raise the duals of some rows (side 0) or columns (1) as far as the other side's allow.

    A cap changes no digit of the value, but a point's dual also gives the gradient in its weight.
    """
    if len(points) == 0:
        return duals
    partners, least = problem.nearest(side, points, others, other_duals)
    margins = DUAL_MARGIN * (np.abs(least) + np.abs(other_duals[partners]))
    lifted = duals.copy()
    lifted[points] = np.maximum(duals[points], least - margins)
    return lifted


def _split_merged(
    side: Side, weights: Floats, nodes: Ids, mass: Floats
) -> tuple[Ids, Ints, Floats]:
    """Share the arcs of merged points among their members, in turn and by weight.

    For each new arc it gives the user's point, the old arc that it is a part of, and its mass.
    """
    if side.first is None:
        return side.atoms[nodes], np.arange(len(nodes)), mass
    node_of_atom = side.node_of_atom
    atom_weights = weights[side.atoms]
    node_weights = sums_by(node_of_atom, atom_weights, 0)
    node_masses = sums_by(nodes, mass, len(side.first))
    quota = atom_weights / node_weights[node_of_atom] * node_masses[node_of_atom]
    arc_order = np.lexsort((mass, nodes))
    atom_order = np.lexsort((quota, node_of_atom))
    bounds = np.append(side.first, len(atom_order))
    size = len(arc_order) + len(atom_order)
    parts = Plan(np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size))
    count = share_arcs(nodes[arc_order], mass[arc_order], bounds, quota[atom_order], parts)
    atom, arc, part_mass = take(parts, slice(count))
    return side.atoms[atom_order[atom]], arc_order[arc], part_mass
