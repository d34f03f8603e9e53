"""A small problem under KL penalties: pivots on its matrix alternate with fits of the marginals.

These are the two steps of `descent/kl_basis.py`, without its caps for points that are too light.
Once no pair violates the duals of a fit, what remains is to check a balanced plan between the
marginals that those duals ask for.
"""

import math

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .dense_simplex import least_in_row
from .jit import allocating_routine, routine, step
from .log_masses import point_divergence, whole_units
from .plans import Plan
from .rebalance import ForestFit, KLPenalties, fit_forest
from .small_plans import DenseStart, best_tree
from .tolerances import COST_TIE

#: A problem that needs more turns of pivots and a fit is left to the driver.
_MOST_TURNS = 100
#: So is one whose ρ is further than this factor from its mean cost, or with a mass beyond e to the
#: next power. The driver takes special care of both.
_RHO_RANGE = 1e4
_LARGEST_LOG_MASS = 200.0


@step
def is_moderate(row_rho: float, col_rho: float, mean_cost: float) -> bool:
    """Tell whether the kernel takes these penalties. One of the two may be infinite."""
    least = min(row_rho, col_rho)
    largest = least if max(row_rho, col_rho) == np.inf else max(row_rho, col_rho)
    return mean_cost / _RHO_RANGE < least and largest < mean_cost * _RHO_RANGE


@allocating_routine
def _guess_units(matrix: Floats, terms: KLPenalties, v: Floats, is_warm: bool) -> Ints:
    """Give each point the mass that an old v asks for, or that suits its nearest neighbour."""
    n = len(matrix)
    nodes = len(terms.log_weights)
    duals = np.empty(nodes)
    for j in range(nodes - n):
        duals[n + j] = v[j] if is_warm else np.inf
    for i in range(n):
        duals[i] = least_in_row(matrix, i, v)
        for j in range(0 if is_warm else nodes - n):
            duals[n + j] = min(duals[n + j], matrix[i, j])
    row_rate = terms.row_rate
    col_rate = terms.col_rate
    if not is_warm:  # Two points on their own would both shrink at this rate.
        row_rate = col_rate = row_rate * col_rate / (row_rate + col_rate)
    for node in range(nodes):
        duals[node] = terms.log_weights[node] - (row_rate if node < n else col_rate) * duals[node]
    supply = whole_units(duals[:n])
    demand = whole_units(duals[n:])
    units = np.empty(nodes, np.int64)
    heaviest = surplus = 0
    for node in range(nodes):
        units[node] = supply[node] if node < n else demand[node - n]
        surplus += units[node] if node < n else -units[node]
        heaviest = node if node < n and units[node] > units[heaviest] else heaviest
    units[heaviest] -= surplus
    return units


@routine
def _is_feasible(matrix: Floats, duals: Floats, parent: Ids, v: Floats) -> bool:
    """Tell whether no pair violates the `duals`. The padded `v` gets those of the columns."""
    n = len(matrix)
    for j in range(len(duals) - n):
        v[j] = duals[n + j]
    for i in range(n):
        rounding = COST_TIE * (abs(duals[i]) + abs(v[parent[i] - n]))
        if least_in_row(matrix, i, v) < duals[i] - rounding:
            return False
    return True


@allocating_routine
def _write_fit(
    fit: ForestFit, terms: KLPenalties, a: Floats, b: Floats, out: Plan
) -> tuple[int, float]:
    """Write a fit's plan and marginals. Give the number of arcs, or 0, and the penalty."""
    count = 0
    for arc in range(len(fit.log_flow)):
        if not fit.log_flow[arc] < _LARGEST_LOG_MASS:
            return 0, 0.0
        out.row[count] = fit.arcs.row[arc]
        out.col[count] = fit.arcs.col[arc]
        out.mass[count] = math.exp(fit.log_flow[arc])
        count += out.mass[count] > 0
    penalty = 0.0
    for node in range(len(fit.duals)):
        rate = terms.row_rate if node < len(a) else terms.col_rate
        if rate:
            log_ratio = -rate * fit.duals[node]
            penalty += point_divergence(terms.log_weights[node], log_ratio) / rate
            mass = math.exp(terms.log_weights[node] + log_ratio)
            if node < len(a):
                a[node] = mass
            else:
                b[node - len(a)] = mass
    return count, penalty


@allocating_routine
def plan_under_kl(
    matrix: Floats,
    a: Floats,
    b: Floats,
    rhos: tuple[float, float],
    start: DenseStart,
    is_warm: bool,
    out: Plan,
) -> tuple[int, float]:
    """Do what `plan_by_simplex` does, and also give the plan's penalty. No arcs mean failure.

    The weights `a` and `b` are replaced by the masses that the duals ask for.
    """
    n = len(a)
    log_weights = np.empty(n + len(b))
    for node in range(len(log_weights)):
        log_weights[node] = math.log(a[node] if node < n else b[node - n])
    terms = KLPenalties(log_weights, 1 / rhos[0], 1 / rhos[1])
    units = _guess_units(matrix, terms, start.v, is_warm)
    for turn in range(_MOST_TURNS):
        tree = best_tree(matrix, units, start, is_warm or turn > 0)
        for i in range(n):  # The simplex has derived only the columns' potentials.
            tree.potential[i] = tree.signed_cost[i] + tree.potential[tree.parent[i]]
        fit, _ = fit_forest(tree, terms)
        if _is_feasible(matrix, fit.duals, start.parent, start.v):
            return _write_fit(fit, terms, a, b, out)
        flows = whole_units(fit.log_flow)
        for node in range(len(units)):
            units[node] = 0
        for arc in range(len(flows)):
            units[fit.arcs.row[arc]] += flows[arc]
            units[n + fit.arcs.col[arc]] += flows[arc]
        for node in range(len(units)):
            if not units[node]:  # Only a cost beyond float64's range leaves a point without an arc.
                return 0, 0.0
    return 0, 0.0
