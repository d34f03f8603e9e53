"""The costs between two clouds in k-d order. `costs/base.py` explains the words."""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids
from ..kernels.basis_tree import Arcs, Tree, build_tree
from ..kernels.distances import pair_costs
from ..kernels.ground import Ground
from ..kernels.index import Index, build_index, fit_bounds
from ..kernels.jit import allocating_routine
from ..kernels.plans import Plan, all_ids, filled
from ..kernels.ranking import Answer, Query
from ..kernels.search import search


class Indexed(NamedTuple):
    x: Floats
    y: Floats
    boxes: Index
    #: The ground cost, or None for squared distances, whose bounds need no tangents.
    tangents: Ground | None


@allocating_routine
def with_points(costs: Indexed, x: Floats, y: Floats) -> Indexed:
    """Give the same ground cost between other clouds."""
    return Indexed(x, y, build_index(y, costs.boxes.ground), costs.tangents)


@allocating_routine
def arcs_of(costs: Indexed, row: Ids, col: Ids) -> Arcs:
    cost = np.empty(len(row))
    pair_costs(costs.boxes.ground, costs.x, costs.y, row, col, cost)
    return Arcs(row, col, cost)


@allocating_routine
def tree_of(costs: Indexed, plan: Plan, v: Floats) -> Tree:
    """Build the tree of a basic plan. The first column of each part keeps its dual from v."""
    cost = arcs_of(costs, plan.row, plan.col).cost
    return build_tree(len(costs.x), plan, cost, v, plan.col[:0])


@allocating_routine
def scan(costs: Indexed, v: Floats, partner: Ids) -> None:
    """Let the questions that follow be answered under this v."""
    fit_bounds(costs.boxes, costs.tangents, costs.x, costs.y, partner, v)


@allocating_routine
def ask(costs: Indexed, rows: Ids, limit: Floats, k: int) -> tuple[Arcs, Floats]:
    """Find for each of `rows` its best k arcs below its `limit`, and its least value."""
    row = np.empty(len(rows) * k, np.uint32)
    col = np.empty(len(row), np.uint32)
    answer = Answer(row, col, np.empty(len(rows)))
    count = search(costs.boxes, costs.tangents, costs.x, Query(rows, limit, k), answer)
    return arcs_of(costs, row[:count], col[:count]), answer.least


@allocating_routine
def best_arcs(costs: Indexed, rows: Ids, k: int) -> Arcs:
    return ask(costs, rows, filled(len(rows), np.inf), k)[0]


@allocating_routine
def row_minima(costs: Indexed, v: Floats, partner: Ids) -> Floats:
    """Give the least `cost - v` in each row."""
    scan(costs, v, partner)
    return ask(costs, all_ids(len(costs.x)), filled(len(costs.x), np.inf), 1)[1]
