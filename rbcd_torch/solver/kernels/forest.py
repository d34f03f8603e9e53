"""Turning any plan into a basic one that costs no more, by cancelling its cycles.

Nodes are numbered as in `tree.py`. A node that is its own parent is a root.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, signed, step
from .plans import Plan
from .tree import Tree


class Forest(NamedTuple):
    n: int
    parent: Ids
    flow: Ints  # On the arc to the parent.
    cost: Floats
    marked: Ints


def empty_forest(n: int, m: int) -> Forest:
    flow, marked = np.zeros((2, n + m), np.int64)
    return Forest(n, np.arange(n + m, dtype=np.uint32), flow, np.zeros(n + m), marked)


@step
def _common_ancestor(forest: Forest, i: int, j: int, mark: int) -> int:
    while True:
        forest.marked[i] = mark
        if forest.parent[i] == i:
            break
        i = signed(forest.parent[i])
    while forest.marked[j] != mark:
        if forest.parent[j] == j:
            return -1
        j = signed(forest.parent[j])
    return j


@step
def _path_cost(forest: Forest, node: int, apex: int) -> float:
    cost = 0.0
    while node != apex:
        cost += forest.cost[node] if node < forest.n else -forest.cost[node]
        node = signed(forest.parent[node])
    return cost


@step
def _narrowest(forest: Forest, node: int, apex: int, up: int, room: int) -> tuple[int, int]:
    """The node whose arc blocks flow up (1) or down (-1) the path before `room` does, or -1."""
    blocking = -1
    while node != apex:
        if (node >= forest.n) == (up > 0) and forest.flow[node] < room:
            blocking, room = node, forest.flow[node]
        node = signed(forest.parent[node])
    return blocking, room


@step
def _attach(forest: Forest, node: int, onto: int, flow: int, cost: float) -> None:
    """Make `node` the root of its tree, and hang it below `onto`."""
    while True:
        above = signed(forest.parent[node])
        forest.parent[node] = onto
        forest.flow[node], flow = flow, forest.flow[node]
        forest.cost[node], cost = cost, forest.cost[node]
        if above == node:
            return
        node, onto = above, node


@step
def push(forest: Forest | Tree, node: int, apex: int, amount: int) -> None:
    """Send `amount` up from `node` to `apex`."""
    while node != apex:
        forest.flow[node] += amount if node < forest.n else -amount
        node = signed(forest.parent[node])


@kernel
def absorb(forest: Forest, plan: Plan, cost: Floats) -> None:
    """Add the plan's arcs. Where one closes a cycle, move flow downhill until an arc is empty."""
    for node in range(len(forest.marked)):
        forest.marked[node] = -1
    for arc in range(len(plan.row)):
        i, j, flow = signed(plan.row[arc]), forest.n + plan.col[arc], plan.flow[arc]
        if flow == 0:
            continue
        apex = _common_ancestor(forest, i, j, arc)
        if apex >= 0:
            detour = _path_cost(forest, i, apex) - _path_cost(forest, j, apex)
            sign = 1 if cost[arc] < detour else -1
            on_i, room = _narrowest(forest, i, apex, -sign, flow if sign < 0 else 2**63 - 1)
            on_j, room = _narrowest(forest, j, apex, sign, room)
            push(forest, i, apex, -sign * room)
            push(forest, j, apex, sign * room)
            flow += sign * room
            if flow == 0 and on_i < 0 and on_j < 0:
                continue
            emptied = on_j if on_j >= 0 else on_i
            forest.parent[emptied] = emptied
        _attach(forest, i, j, flow, cost[arc])


def forest_plan(forest: Forest) -> Plan:
    nodes = np.arange(len(forest.parent), dtype=np.uint32)
    nodes = nodes[(forest.parent != nodes) & (forest.flow > 0)]
    above = forest.parent[nodes]
    return Plan(np.minimum(nodes, above), np.maximum(nodes, above) - forest.n, forest.flow[nodes])
