"""Putting the true weights on a plan that was found in whole units of mass.

Nodes are numbered as in `basis_tree.py`. Each part of the plan is walked from its leaves towards
about its heaviest point, so rounding errors end where they matter least.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .basis_tree import smallest_first
from .jit import allocating_kernel, signed, step
from .plans import Plan, copy_of
from .tolerances import MASS_ROUNDING, MISSED_WEIGHT

#: A point of less mass is light: rounding to whole units can change its weight by over 1e-14.
LIGHT_MASS = 1 << 46


class Links(NamedTuple):
    """Arc k has the ends 2 k and 2 k + 1. So `end >> 1` is its arc, and `end ^ 1` the other end.

    Each node's ends form a linked list, which stops at -1.
    """

    node: Ints  # The node at each end.
    first: Ints  # The first end of each node.
    following: Ints  # The next end of the same node.


@step
def _order_breadth_first(links: Links, roots: Ids, place: Ints, order: Ints) -> int:
    """List and count the nodes in `order`, each part from its last node in `roots`.

    `place` begins as -1, and gets each node's place in that order.
    """
    count = visited = 0
    for turn in range(len(roots) - 1, -1, -1):
        root = signed(roots[turn])
        if place[root] < 0:
            place[root] = count
            order[count] = root
            count += 1
        while visited < count:
            end = links.first[order[visited]]
            visited += 1
            while end >= 0:
                neighbour = links.node[end ^ 1]
                if place[neighbour] < 0:
                    place[neighbour] = count
                    order[count] = neighbour
                    count += 1
                end = links.following[end]
    return count


@step
def _ship_upwards(
    links: Links, node: int, place: Ints, weight: Floats, mass: Floats, unshipped: Floats
) -> None:
    """Share what a node has not shipped among its arcs to earlier nodes, if those have room."""
    planned = 0.0
    end = links.first[node]
    while end >= 0:
        leads_up = place[links.node[end ^ 1]] < place[node]
        planned += mass[end >> 1] * leads_up
        end = links.following[end]
    goal = unshipped[node]
    noise = MASS_ROUNDING * weight[node]
    if abs(goal - planned) <= noise:
        goal = planned
    else:
        goal *= goal > noise
    end = links.first[node]
    while end >= 0:
        neighbour = links.node[end ^ 1]
        if place[neighbour] < place[node]:
            flow = mass[end >> 1] / planned * goal
            if flow > unshipped[neighbour] + MISSED_WEIGHT * weight[neighbour]:
                flow = max(unshipped[neighbour], 0.0)
            mass[end >> 1] = flow
            unshipped[node] -= flow
            unshipped[neighbour] -= flow
        end = links.following[end]


@step
def _ship_rest(links: Links, node: int, weight: Floats, mass: Floats, unshipped: Floats) -> None:
    """Ship the rest of a node to a neighbour that can take it, to within MISSED_WEIGHT."""
    end = links.first[node]
    while end >= 0 and unshipped[node] > MISSED_WEIGHT * weight[node]:
        neighbour = links.node[end ^ 1]
        if unshipped[node] <= unshipped[neighbour] + MISSED_WEIGHT * weight[neighbour]:
            mass[end >> 1] += unshipped[node]
            unshipped[neighbour] -= unshipped[node]
            unshipped[node] = 0.0
        end = links.following[end]


@allocating_kernel
def fit_masses(plan: Plan, n: int, weight: Floats) -> tuple[Floats, int]:
    """Fit the masses of a plan with n rows to the nodes' `weight`, in place. Some may become zero.

    It gives the weight of each node that finds no room on the arcs, and how many have such.
    """
    nodes = len(weight)
    mass = plan.mass
    ends = np.empty(2 * len(mass), np.int64)
    for arc in range(len(mass)):
        ends[2 * arc] = plan.row[arc]
        ends[2 * arc + 1] = n + plan.col[arc]
    links = Links(ends, np.empty(nodes, np.int64), np.empty(len(ends), np.int64))
    place = np.empty(nodes, np.int64)
    order = np.empty(nodes, np.int64)
    unshipped = copy_of(weight)
    for node in range(nodes):
        links.first[node] = place[node] = -1
    for end in range(len(ends)):
        links.following[end] = links.first[ends[end]]
        links.first[ends[end]] = end
    count = _order_breadth_first(links, smallest_first(weight), place, order)
    for k in range(count - 1, -1, -1):
        _ship_upwards(links, signed(order[k]), place, weight, mass, unshipped)
    for node in range(nodes):
        _ship_rest(links, node, weight, mass, unshipped)
    left_over = 0
    for node in range(nodes):
        unshipped[node] *= unshipped[node] > MISSED_WEIGHT * weight[node]
        left_over += unshipped[node] > 0
    return unshipped, left_over
