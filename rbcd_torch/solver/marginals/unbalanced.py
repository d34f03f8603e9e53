"""KL penalties: minimise ⟨C, P⟩ + ρ₁ KL(P1, a) + ρ₂ KL(Pᵀ1, b), with no entropy on P.

Adding t to u and taking it from v scales a by exp(-t / ρ₁), and b by exp(t / ρ₂). One such shift
makes the totals equal, and is taken out beforehand: under a large ρ it would blur the costs.
`descent/penalised.py` solves the rest.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse

from ..._common.arrays import Floats, Ids, sums_by, take
from ..._common.budget import Budget
from .. import route
from ..descent.basis import Basis
from ..descent.loop import Outcome, Units, descend
from ..descent.penalised import PenalisedBasis, divergence
from ..descent.working_sets import WorkingSets
from ..kernels.merged import share_arcs
from ..kernels.plans import Plan
from ..kernels.rebalance import KLPenalties
from ..kernels.simplex import count_improving
from ..options import Options, Request
from ..problem.base import Problem, masses_of
from ..problem.layout import Layout, Side
from ..problem.result import Result, checked, user_duals, with_all_duals
from ..problem.user_plans import check_plan
from ..route import Route
from ..run import Run
from ..solution import Solution
from ..starts.given import given_start
from ..starts.penalised import fitted_start, penalised_start
from ..starts.warm import Warm, has_old_samples, has_old_support, recognise, remember, repriced
from .penalised import EQUAL, Penalised


class Unbalanced(Penalised):
    """All points of a side have the same penalty, ρ."""

    name = "unbalanced"

    @classmethod
    def check(cls, values: Any) -> None:
        if np.ndim(values):
            raise ValueError("unbalanced must be one number, or a tuple of two: one for each side")
        if not values > 0:
            raise ValueError(f"unbalanced must be above 0, or inf, not {values}")

    def shipment(self) -> None:
        return None

    def resting_duals(self) -> Floats:
        return 40 * self.penalties  # Beside its weight, what such a point ships rounds to zero.

    def slopes(self, weights: Floats, shipped: Floats, duals: Floats) -> tuple[Floats, Floats]:
        exact, log_ratio = self.penalties == math.inf, self.log_ratios(duals)
        in_weights = np.where(exact, 0, self.penalties) * -np.expm1(log_ratio) + exact * duals
        return in_weights, weights * divergence(log_ratio)

    def log_ratios(self, duals: Floats) -> Floats:
        """Give the logarithm of each point's mass over its weight, within a safe range."""
        with np.errstate(over="ignore"):
            return np.clip(-duals / self.penalties, -800, 300)

    def solve(self, problem: Problem, request: Request, budget: Budget, warm: Warm | None) -> Run:
        rho = self.in_own_units(problem)[[0, -1]]
        totals = [math.fsum(side.tolist()) for side in problem.weights]
        if rho.min() == math.inf:
            return self.balanced(problem, request, budget, warm)
        options = request.options
        if not options.pricing:
            raise ValueError(
                "unbalanced needs pricing=True: the published method keeps the marginals"
            )
        if rho.min() < 1e-250 * problem.ceiling:
            raise ValueError("unbalanced is too small beside the costs for float64")
        problem = problem.with_stand_in_above(200 * rho[rho < math.inf].sum()).with_staying_mass()
        budget = budget.limited(options.time_limit, options.table_memory)
        warm = warm or (options.init._warm if isinstance(options.init, Solution) else None)
        seen = recognise(problem, warm)
        layout, basis = _start(problem, 1 / rho, options, budget, warm, seen)
        shift, total, paid = _equalised(totals, rho)
        watched = request.history or options.callback or options.progress
        units = Units(problem.in_user_units, total, float(problem.in_user_units(paid)))
        if problem.forbids:
            options = dataclasses.replace(options, rtol=0.0)
        rule = WorkingSets(basis.costs.n, basis.costs.m, options, basis)
        basis.solved_by(options.backend)
        outcome = descend(basis, rule, options, budget, units if watched else None)
        result = _result(problem, layout, basis, outcome)
        result = with_all_duals(problem, result) if request.duals else result
        result = _in_user_units(problem, result, total, shift)
        way = Route(basis.start, basis.costs.kind, route.rule(options.method, True, basis.swept))
        start = remember(problem, layout, basis, warm, seen) if request.keeps_starts else None
        return Run(result._replace(value=result.value + units.paid), way, start)


def _equalised(totals: list[float], rho: Floats) -> tuple[float, float, float]:
    """Give the shift that makes the totals equal, their total then, and what that costs."""
    rates, apart = 1 / rho, math.log(totals[0]) - math.log(totals[1])
    apart = math.log1p((totals[0] - totals[1]) / totals[1]) if abs(apart) < 0.1 else apart
    shift = 0.0 if abs(apart) <= EQUAL else apart / rates.sum()
    log_ratios, soft = np.array([-shift, shift]) * rates, rates > 0
    paid = (rho[soft] * np.array(totals)[soft]) @ divergence(log_ratios[soft])
    return shift, totals[0] * math.exp(log_ratios[0]), float(paid)


def _start(
    problem: Problem,
    rates: Floats,
    options: Options,
    budget: Budget,
    warm: Warm | None,
    seen: Floats | None,
) -> tuple[Layout, PenalisedBasis]:
    """Take the first start that applies: a warm one, then the user's, then a cold one."""
    if warm and (
        seen is None
        or not (has_old_samples(problem, warm, seen) and has_old_support(problem, warm.layout))
    ):
        warm = None
    layout = warm.layout if warm else problem.layout(budget)
    costs = problem.costs(layout, budget.room)
    sides = zip(layout.sides, layout.orient(*problem.shares), strict=True)
    weights = np.concatenate(
        [sums_by(side.node_of_atom, own[side.atoms], 0) for side, own in sides]
    )
    rule = KLPenalties(np.log(np.maximum(weights, 1e-320)), *map(float, layout.orient(*rates)))
    if warm and warm.pool is not None:
        tree, pool = repriced(warm.tree, costs), costs.arcs(*warm.pool)
        if count_improving(tree, pool) <= route.STALE * len(pool.row):
            old = Basis(costs, warm.layout.masses, tree, pool, budget).begun_by("warm")
            return layout, fitted_start(old, rule, budget)
    if not options.names_start or isinstance(options.init, Solution | str):
        return layout, penalised_start(costs, rule, budget)
    plan = scipy.sparse.coo_array(check_plan("init", options.init, (problem.n, problem.m)))
    if not (total := plan.sum()):
        return layout, penalised_start(costs, rule, budget)
    # The plan's own marginals make it feasible. Each point with weight needs some mass.
    a, b = (
        (plan.sum(axis=1 - k) + 1e-9 * total * own) * (own > 0)
        for k, own in enumerate(problem.shares)
    )
    rows, cols = (
        side._replace(mass=masses_of(own, side.atoms, layout.total))
        for side, own in zip(layout.sides, layout.orient(a, b), strict=True)
    )
    moved = layout._replace(rows=rows, cols=cols)
    given = given_start(problem.with_weights(a, b), moved, costs, plan, total, budget)
    return layout, fitted_start(given, rule, budget)


def _result(problem: Problem, layout: Layout, basis: PenalisedBasis, outcome: Outcome) -> Result:
    """Undo the layout. Drop the arcs whose mass underflows, and forbidden ones with hardly any."""
    (row, col, _), log_flow, _ = basis.fitted
    if log_flow.max() > 650.0:
        raise ValueError(
            "the plan's mass overflows float64: some costs are too negative for unbalanced"
        )
    shares = layout.orient(*problem.shares)
    row, arcs, mass = _unmerged(layout.rows, shares[0], row, np.exp(log_flow))
    col, arcs, mass = _unmerged(layout.cols, shares[1], col[arcs], mass)
    plan = Plan(*layout.orient(row[arcs], col), mass)
    plan = take(plan, mass > np.where(problem.forbidden_arcs(plan), 1e-40, 0))
    cost, gap = outcome.bound[:2]
    u, v = user_duals(problem, layout, basis.u, basis.v)
    return checked(problem, Result(plan, cost, gap, u, v, outcome))


def _unmerged(side: Side, weights: Floats, nodes: Ids, mass: Floats) -> tuple[Ids, Any, Floats]:
    """Share the arcs of merged points among their members, in turn and by weight.

    It gives the user's point, the old arc and the mass of each new arc.
    """
    if side.first is None:
        return side.atoms[nodes], np.arange(len(nodes)), mass
    owners = side.node_of_atom
    own = weights[side.atoms]
    totals = sums_by(nodes, mass, len(side.first))
    quota = own / sums_by(owners, own, 0)[owners] * totals[owners]
    arcs = np.lexsort((mass, nodes))
    members = np.lexsort((quota, owners))
    bounds = np.append(side.first, len(members))
    size = len(arcs) + len(members)
    parts = Plan(np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size))
    count = share_arcs(nodes[arcs], mass[arcs], bounds, quota[members], parts)
    member, arc, part = take(parts, slice(count))
    return side.atoms[members[member]], arcs[arc], part


def _in_user_units(problem: Problem, result: Result, total: float, shift: float) -> Result:
    """Scale a result for the mass 1 to `total`, and put the shift back into its duals."""
    plan, value, gap, u, v, outcome = result
    lost = 2.0**-51 * abs(shift)
    value, gap = (float(problem.in_user_units(part)) * total for part in (value, gap + 2 * lost))
    u, v = problem.in_user_units(u + (shift - lost)), problem.in_user_units(v - (shift + lost))
    return Result(plan._replace(mass=plan.mass * total), value, gap, u, v, outcome)
