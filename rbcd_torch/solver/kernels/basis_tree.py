"""The spanning tree of a basic plan, and its potentials.

Rows are the nodes 0 to n - 1, columns the next m, and the last node is an artificial root.
Each part of the plan hangs from the root by one column, on an arc that never carries flow and
whose signed cost is that column's potential. So no big-M cost is needed.

Invariants:
- `order` has each node after its parent.
- The tree is strongly feasible: the arc from a column up to a row has positive flow. With the
  simplex's leaving rule, this rules out cycling.
- Flows are integers, so degeneracy is exact.
- `potential[row] - potential[col]` is the cost of each tree arc; u is `potential` on the rows and
  v is `-potential` on the columns. `potential + residue` holds it to twice float64's precision,
  so that neither long paths nor huge costs blur the small potentials behind them.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, routine, signed, step, unsigned
from .plans import Plan, add_exactly
from .tolerances import EPSILON, PIVOT_SLACK

#: Flows are scaled by this to at most 1, so that their products with costs cannot overflow.
_FLOW_SCALE = 2.0**-62


class Tree(NamedTuple):
    n: int  # The number of rows.
    parent: Ids
    size: Ids  # The number of nodes in each node's subtree.
    order: Ids  # All nodes but the root.
    flow: Ints  # The flow on each node's arc to its parent.
    signed_cost: Floats  # The cost of that arc, negated for a column.
    potential: Floats
    residue: Floats
    noise: Floats  # A bound on the error that a potential inherits from its ancestors.
    mark: Ids  # Work space.


class Arcs(NamedTuple):
    row: Ids
    col: Ids
    cost: Floats


def empty_tree(n: int, m: int) -> Tree:
    parent, size, order, mark = np.zeros((4, n + m + 1), np.uint32)
    signed_cost, potential, residue, noise = np.zeros((4, n + m + 1))
    flow = np.zeros(n + m + 1, np.int64)
    return Tree(n, parent, size, order[:-1], flow, signed_cost, potential, residue, noise, mark)


@step
def slack(tree: Tree, node: int) -> float:
    """An arc is worth a pivot only if its reduced cost is below minus the slack of both ends."""
    return PIVOT_SLACK * abs(tree.potential[node]) + tree.noise[node]


@routine
def link_tree(tree: Tree, plan: Plan, cost: Floats, v: Floats, roots: Ids, links: Ints) -> None:
    """Fill `tree` from a plan's arcs, leaving out any that would close a cycle.

    Each part hangs by its first column in `roots`, which keeps its dual from `v`. An arc without
    flow joins two parts if it can do so from a column down to a row. `links` is work space for each
    node and each end of an arc. The potentials are not derived.
    """
    row, col, flow = plan
    n = unsigned(tree.n)
    root = len(tree.order)
    # Arc k has the end 2 k at its column and 2 k + 1 at its row. A node's ends form a linked list.
    first = links[:root]
    following = links[root:]
    for node in range(root):
        first[node] = -1
        tree.size[node] = 0  # It stays zero until the node is in the tree.
    for arc in range(len(row)):
        following[2 * arc] = first[n + col[arc]]
        first[n + col[arc]] = 2 * arc
        if flow[arc] > 0:
            following[2 * arc + 1] = first[row[arc]]
            first[row[arc]] = 2 * arc + 1
    tree.parent[root] = root
    tree.size[root] = 1
    pending = tree.mark
    placed = 0
    for j in roots:
        top = n + j
        if tree.size[top] > 0:
            continue
        tree.parent[top] = root
        tree.size[top] = 1
        tree.flow[top] = 0
        tree.signed_cost[top] = -v[j]
        pending[0] = top
        count = 1
        while count > 0:
            count -= 1
            above = pending[count]
            tree.order[placed] = above
            placed += 1
            end = signed(first[above])
            while end >= 0:
                arc = unsigned(end >> 1)
                child = n + col[arc] if end & 1 else unsigned(row[arc])
                if tree.size[child] == 0:
                    tree.parent[child] = above
                    tree.size[child] = 1
                    tree.flow[child] = flow[arc]
                    tree.signed_cost[child] = -cost[arc] if end & 1 else cost[arc]
                    pending[count] = child
                    count += 1
                end = signed(following[unsigned(end)])
    for place in range(placed - 1, -1, -1):
        child = tree.order[place]
        tree.size[tree.parent[child]] += tree.size[child]


@step
def derive_potentials(tree: Tree) -> None:
    """Sum the signed costs from the root down, in twice float64's precision."""
    for node in tree.order:
        above = tree.parent[node]
        tree.potential[node], tree.residue[node] = add_exactly(
            tree.potential[above], tree.residue[above], tree.signed_cost[node], 0.0
        )
        # The only rounding is where the old residue meets the new one.
        old = abs(tree.residue[above])
        rounding = min(old, EPSILON * (old + EPSILON * abs(tree.potential[node])))
        tree.noise[node] = tree.noise[above] + 4 * rounding


@kernel
def build_tree(tree: Tree, plan: Plan, cost: Floats, v: Floats, roots: Ids, links: Ints) -> None:
    """Fill `tree` as `link_tree` does, and derive its potentials."""
    link_tree(tree, plan, cost, v, roots, links)
    derive_potentials(tree)


@kernel
def set_costs(tree: Tree, below: Ids, cost: Floats) -> None:
    """Give new costs to the arcs above the nodes `below`, and derive the potentials afresh."""
    for arc in range(len(below)):
        tree.signed_cost[below[arc]] = cost[arc] if below[arc] < tree.n else -cost[arc]
    derive_potentials(tree)


@kernel
def list_arcs(tree: Tree, least: int, out: Plan, cost: Floats, below: Ids) -> int:
    """Write to the plan `out` the tree's arcs with at least `least` flow, and count them.

    `cost` gets each arc's cost, and `below` its lower node.
    """
    n = tree.n
    root = len(tree.order)
    count = 0
    for node in range(root):
        above = signed(tree.parent[node])
        is_row = node < n
        arc = unsigned(count)
        out.row[arc] = node if is_row else above
        out.col[arc] = (above if is_row else node) - n
        out.mass[arc] = tree.flow[node]
        below[arc] = node
        cost[arc] = tree.signed_cost[node] if is_row else -tree.signed_cost[node]
        count += (above != root) & (tree.flow[node] >= least)
    return count


@kernel
def read_duals(tree: Tree, duals: Floats, partner: Ids) -> bool:
    """Write u and then v, each less twice its slack, and for each column a row that sends it mass.

    An arc that violates these duals is worth a pivot. Returns whether the potentials are inflated:
    larger than paths over the plan's own costs can explain, so that their slack hides improvements.
    This is tested in the mean and arc by arc, because one outlier's cost dominates any mean.
    """
    n = tree.n
    ratio = max(16.0 * len(tree.parent), 1e5)  # Potentials over this times the costs are inflated.
    cost_sum = potential_sum = 0.0
    paying_arcs = inflated_arcs = 0
    for node in range(len(duals)):
        node_slack = slack(tree, unsigned(node))
        above = unsigned(tree.parent[node])
        is_row = node < n
        duals[node] = (tree.potential[node] if is_row else -tree.potential[node]) - 2 * node_slack
        if tree.flow[node] > 0:
            col = (signed(above) if is_row else node) - n
            partner[col] = node if is_row else signed(above)
            cost = abs(tree.signed_cost[node])
            potentials = (node_slack + slack(tree, above)) / PIVOT_SLACK
            cost_sum += tree.flow[node] * _FLOW_SCALE * cost
            potential_sum += tree.flow[node] * _FLOW_SCALE * potentials
            paying_arcs += cost > 0
            inflated_arcs += potentials > ratio * cost > 0
    return potential_sum > ratio * cost_sum or 8 * inflated_arcs > paying_arcs
