"""The cold start of a weighted problem: the optimal plan of a coarser one, spread out."""

import numpy as np

from ..kernels.basis_tree import Arcs, Tree, tree_arcs
from ..kernels.groups import form_groups, group_means, partners
from ..kernels.jit import allocating_routine
from ..kernels.plans import all_ids, filled, refine_plan, staircase
from ..route import INDEXED_COARSEST, first_width
from .costs import Indexed, best_arcs, row_minima, scan, tree_of, with_points
from .descent import Masses, descend, masses_of


@allocating_routine
def coarse_to_fine(costs: Indexed, masses: Masses, weighted: bool) -> tuple[Tree, Arcs]:
    """Group the rows in twos, and the columns too unless they are far fewer than the rows."""
    n = len(costs.x)
    m = len(costs.y)
    if n <= INDEXED_COARSEST:
        plan = staircase(masses.supply, masses.demand)
        v = filled(m, 0.0)
        partner = filled(m, np.uint32(n))
    else:
        rows, first_row, supply = form_groups(masses.supply, filled(n // 2, False))
        cols, first_col, demand = form_groups(masses.demand, filled(m // 2 * (2 * m > n), False))
        coarse = with_points(costs, group_means(rows, costs.x), group_means(cols, costs.y))
        coarse_masses = masses_of(supply, demand, masses.total)
        tree, pool = coarse_to_fine(coarse, coarse_masses, weighted)
        _, _, u, _ = descend(coarse, coarse_masses, tree, pool, weighted)
        coarse_plan, _, _ = tree_arcs(tree, 1)
        plan = refine_plan(coarse_plan, first_row, first_col, masses.supply, masses.demand)
        col_of_group, partner = partners(plan, first_row, n, m)
        v = row_minima(with_points(costs, costs.y, coarse.x), u, col_of_group)
    scan(costs, v, partner)
    pool = best_arcs(costs, all_ids(n), first_width(costs.boxes.ground.p, True))
    return tree_of(costs, plan, v), pool
