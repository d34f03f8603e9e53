"""From one problem's points and weights to its proved plan, value and duals.

Like `kernels/small.py`, this raises no error. It does not take bad input, extreme scales, or clouds
that the driver has a shortcut for. If it cannot prove its plan, the driver goes on from its tree.
"""

import math

import numpy as np

from ..._common.arrays import Floats, Ids
from ..kernels.basis_tree import Arcs, Tree, cost_and_gap, tree_arcs
from ..kernels.ground import Ground
from ..kernels.index import build_index
from ..kernels.jit import allocating_kernel, allocating_routine
from ..kernels.light import LIGHT_MASS, fit_masses
from ..kernels.masses import share_units, shares_in_order, total_mass
from ..kernels.order import sketch_of
from ..kernels.plans import Plan, all_ids, drop_roundoff, value_and_gap, weighted_sum
from ..kernels.small import (
    COARSE_TO_FINE,
    LEAST_VALUE,
    MATCHED_BY_LEVELS,
    RESUMED,
    Numbers,
    Problems,
    append_arcs,
)
from ..kernels.tolerances import EPSILON, PROVED_GAP
from ..route import has_moved_little
from .coarse import coarse_to_fine
from .costs import Indexed, arcs_of, tree_of
from .descent import Masses, descend, masses_of
from .matched import match_by_levels
from .sides import Side, has_support, largest_cost, order_points, read_side, take, write_duals
from .warm import IndexedStart, resume


@allocating_routine
def _pose(
    rows: Side, row_ids: Ids, cols: Side, col_ids: Ids, ground: Ground, tangents: Ground | None
) -> tuple[Indexed, Masses]:
    y = take(cols.points, col_ids)
    costs = Indexed(take(rows.points, row_ids), y, build_index(y, ground), tangents)
    total = total_mass(len(row_ids), len(col_ids))
    supply = share_units(rows.weights, row_ids, total)
    return costs, masses_of(supply, share_units(cols.weights, col_ids, total), total)


@allocating_routine
def _start_cold(costs: Indexed, masses: Masses, weighted: bool | None) -> tuple[Tree, Arcs]:
    if weighted is not None and not masses.is_assignment:
        return coarse_to_fine(costs, masses, weighted)
    matching, pool = match_by_levels(costs)
    plan = Plan(all_ids(len(costs.x)), matching.col, masses.supply)
    return tree_of(costs, plan, matching.v), pool


@allocating_routine
def _read_plan(tree: Tree, masses: Masses, weighted: bool | None) -> Plan:
    """Give the tree's plan, with the total mass 1."""
    plan, _, _ = tree_arcs(tree, 1)
    if weighted is not None:
        plan = drop_roundoff(plan, masses.supply, masses.demand, masses.total)
    mass = np.empty(len(plan.row))
    for arc in range(len(mass)):
        mass[arc] = plan.mass[arc] / masses.total
    return Plan(plan.row, plan.col, mass)


@allocating_kernel
def solve_indexed(
    problems: Problems,
    ground: Ground,
    tangents: Ground | None,
    weighted: bool | None,
    old: IndexedStart,
    out: Numbers,
    ends: Ids,
    arc_masses: Floats,
) -> tuple[int, IndexedStart]:
    """Solve the first of the problems, with the outputs of `solve_small`.

    It gives the number of arcs, or -1 if it does not take the problem, and a warm start. `tangents`
    is the ground cost again, or None if that is squared.
    """
    k = problems.first
    x_first, y_first, a_first, b_first, n, m, u_first, v_first = problems.spans[k]
    shape = n, m, problems.x.shape[1]
    has_plan = len(arc_masses) > 0
    rows = read_side(problems.x[x_first:], problems.a[a_first:], n, u_first, has_plan, weighted)
    cols = read_side(problems.y[y_first:], problems.b[b_first:], m, v_first, has_plan, weighted)
    swapped = len(cols.live) > len(rows.live)
    if swapped:
        rows, cols = cols, rows
    x = take(rows.points, rows.live_or_faint)
    ceiling = largest_cost(x, take(cols.points, cols.live_or_faint), ground.p)
    if len(cols.live) == 0 or math.isnan(ceiling):
        return -1, old

    # Resume in the old order, or start cold in a new one.
    row_ids = old.rows
    col_ids = old.cols
    first_sketch = old.first_sketch
    is_warm = old.shape == shape and old.swapped == swapped
    is_warm = is_warm and has_support(rows, row_ids) and has_support(cols, col_ids)
    if is_warm:
        sketch = sketch_of(rows.points, row_ids, cols.points, col_ids)
        is_warm = has_moved_little(sketch, old.last_sketch, first_sketch, n, shape[2])
    if is_warm:
        costs, masses = _pose(rows, row_ids, cols, col_ids, ground, tangents)
        is_warm, tree, pool = resume(costs, masses, old, weighted)
    if not is_warm:
        row_ids, col_ids = order_points(rows, cols, ground.p == 2 and len(ground.period) == 0)
        if len(row_ids) == 0:
            return -1, old
        sketch = first_sketch = sketch_of(rows.points, row_ids, cols.points, col_ids)
        costs, masses = _pose(rows, row_ids, cols, col_ids, ground, tangents)
        tree, pool = _start_cold(costs, masses, weighted)
    proved, pool, u, v = descend(costs, masses, tree, pool, weighted)

    # Read the result, as `refinement.py` does up to where it would solve again.
    plan = _read_plan(tree, masses, weighted)
    arc_costs = arcs_of(costs, plan.row, plan.col).cost
    value = weighted_sum(plan.mass, arc_costs)
    _, gap = cost_and_gap(tree, masses.total, u, v)
    if weighted is not None and masses.lightest < LIGHT_MASS:
        shares = shares_in_order(rows.weights, row_ids, cols.weights, col_ids)
        _, left_over = fit_masses(plan, len(row_ids), shares)
        value, gap = value_and_gap(plan, arc_costs, shares, u, v)
        proved &= left_over == 0 and gap <= PROVED_GAP * value
    faint_error = 4 * (rows.faint_share + cols.faint_share) * ceiling
    proved &= value > LEAST_VALUE and faint_error <= EPSILON * value
    if proved and len(out.duals):
        proved = write_duals(rows, row_ids, u, costs, costs.y, v, out.duals, weighted)
        proved &= write_duals(cols, col_ids, v, costs, costs.x, u, out.duals, weighted)
    origin = RESUMED if is_warm else MATCHED_BY_LEVELS if masses.is_assignment else COARSE_TO_FINE
    count = 0
    if proved:
        out.starts[k] = origin
        out.values[k] = value
        out.gaps[k] = gap
        if has_plan:
            count = append_arcs(plan, row_ids, col_ids, swapped, k, ends, arc_masses, 0)
    return count, IndexedStart(
        shape, swapped, row_ids, col_ids, masses.supply, masses.demand, tree, pool.row, pool.col,
        first_sketch, sketch, origin,
    )  # fmt: skip
