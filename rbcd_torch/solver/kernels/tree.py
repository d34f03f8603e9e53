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

#: An arc counts as improving only if it beats this share of its two potentials.
SLACK = 2.0**-47
_EPSILON = 2.0**-52


class Tree(NamedTuple):
    n: int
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
    return SLACK * abs(tree.potential[node]) + tree.noise[node]


@routine
def link_tree(tree: Tree, plan: Plan, cost: Floats, v: Floats, roots: Ids, links: Ints) -> None:
    """Fill `tree` from a plan's arcs, leaving out any that would close a cycle.

    Each part hangs by its first column in `roots`, which keeps its dual from `v`. An arc without
    flow joins two parts if it can do so from a column down to a row. `links` is work space for each
    node and each end of an arc. The potentials are not derived.
    """
    (row, col, flow), n, root = plan, unsigned(tree.n), len(tree.order)
    first, following = links[:root], links[root:]
    for node in range(root):
        first[node], tree.size[node] = -1, 0
    for arc in range(len(row)):
        following[2 * arc], first[n + col[arc]] = first[n + col[arc]], 2 * arc
        if flow[arc] > 0:
            following[2 * arc + 1], first[row[arc]] = first[row[arc]], 2 * arc + 1
    tree.parent[root], tree.size[root] = root, 1
    pending, done = tree.mark, 0
    for j in roots:
        top = n + j
        if tree.size[top] > 0:
            continue
        tree.parent[top], tree.size[top], tree.flow[top], tree.signed_cost[top] = root, 1, 0, -v[j]
        pending[0], count = top, 1
        while count > 0:
            count -= 1
            above = tree.order[done] = pending[count]
            end, done = signed(first[above]), done + 1
            while end >= 0:
                arc = unsigned(end >> 1)
                child = n + col[arc] if end & 1 else unsigned(row[arc])
                if tree.size[child] == 0:
                    tree.parent[child], tree.size[child], tree.flow[child] = above, 1, flow[arc]
                    tree.signed_cost[child] = -cost[arc] if end & 1 else cost[arc]
                    pending[count], count = child, count + 1
                end = signed(following[unsigned(end)])
    for at in range(done - 1, -1, -1):
        tree.size[tree.parent[tree.order[at]]] += tree.size[tree.order[at]]


@step
def derive_potentials(tree: Tree) -> None:
    for node in tree.order:
        above = tree.parent[node]
        tree.potential[node], tree.residue[node] = add_exactly(
            tree.potential[above], tree.residue[above], tree.signed_cost[node], 0.0
        )
        # The only rounding is where the old residue meets the new one.
        old = abs(tree.residue[above])
        rounding = min(old, _EPSILON * (old + _EPSILON * abs(tree.potential[node])))
        tree.noise[node] = tree.noise[above] + 4 * rounding


@kernel
def build_tree(tree: Tree, plan: Plan, cost: Floats, v: Floats, roots: Ids, links: Ints) -> None:
    """Fill `tree` as `link_tree` does, and derive its potentials."""
    link_tree(tree, plan, cost, v, roots, links)
    derive_potentials(tree)


@kernel
def reprice(tree: Tree, below: Ids, cost: Floats) -> None:
    """Give new costs to the arcs above the nodes `below`, and derive the potentials afresh."""
    for arc in range(len(below)):
        tree.signed_cost[below[arc]] = cost[arc] if below[arc] < tree.n else -cost[arc]
    derive_potentials(tree)


@kernel
def list_arcs(tree: Tree, least: int, out: Plan, cost: Floats, below: Ids) -> int:
    """Write to the plan `out` the tree's arcs with at least `least` flow, and count them."""
    n, root, count = tree.n, len(tree.order), 0
    for node in range(root):
        above, is_row, at = signed(tree.parent[node]), node < n, unsigned(count)
        out.row[at], out.col[at] = node if is_row else above, (above if is_row else node) - n
        out.mass[at], below[at] = tree.flow[node], node
        cost[at] = tree.signed_cost[node] if is_row else -tree.signed_cost[node]
        count += (above != root) & (tree.flow[node] >= least)
    return count


@kernel
def read_duals(tree: Tree, duals: Floats, partner: Ids) -> bool:
    """Write u and then v, each less its slack, and for each column a row that sends it mass.

    An arc that violates these duals is worth a pivot. Returns whether the potentials are inflated:
    larger than paths over the plan's own costs can explain, so that their slack hides improvements.
    Both the mean and a head count are tested, because one outlier's cost dominates any mean.
    """
    n, ratio = tree.n, max(16.0 * len(tree.parent), 1e5)
    costs = potentials = 0.0
    arcs = blurred = 0
    for node in range(len(duals)):
        own, above = slack(tree, unsigned(node)), unsigned(tree.parent[node])
        duals[node] = (tree.potential[node] if node < n else -tree.potential[node]) - 2 * own
        if tree.flow[node] > 0:
            partner[(signed(above) if node < n else node) - n] = node if node < n else signed(above)
            cost, size = abs(tree.signed_cost[node]), (own + slack(tree, above)) / SLACK
            costs += tree.flow[node] * 2.0**-62 * cost
            potentials += tree.flow[node] * 2.0**-62 * size
            arcs, blurred = arcs + (cost > 0), blurred + (size > ratio * cost > 0)
    return potentials > ratio * costs or 8 * blurred > arcs
