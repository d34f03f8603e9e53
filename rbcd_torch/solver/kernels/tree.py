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
from .jit import kernel, signed, step, unsigned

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
def add_exactly(high: float, low: float, other: float, other_low: float) -> tuple[float, float]:
    """Add two numbers that are each a float and its residue (Knuth's two-sum)."""
    rough = high + other
    taken = rough - high
    lost = (high - (rough - taken)) + (other - taken) + (low + other_low)
    result = rough + lost
    return result, lost - (result - rough)


@step
def slack(tree: Tree, node: int) -> float:
    return SLACK * abs(tree.potential[node]) + tree.noise[node]


@kernel
def build_tree(
    tree: Tree, row: Ids, col: Ids, flow: Ints, cost: Floats, v: Floats, roots: Ids
) -> None:
    """Fill `tree` from a plan's arcs, leaving out any that would close a cycle.

    Each part hangs by its first column in `roots`, which keeps its dual from `v`. An arc without
    flow joins two parts if it can do so from a column down to a row.
    """
    n, root = unsigned(tree.n), len(tree.order)
    first, following = np.empty(root, np.int32), np.empty(2 * len(row), np.int32)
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
def compute_potentials(tree: Tree) -> None:
    """Derive every potential afresh from the costs of the tree's arcs."""
    derive_potentials(tree)


@kernel
def lowered_duals(tree: Tree, duals: Floats) -> None:
    """Write u and then v, each less its slack. An arc that violates these is worth a pivot."""
    for node in range(len(duals)):
        dual = tree.potential[node] if node < tree.n else -tree.potential[node]
        duals[node] = dual - 2 * slack(tree, node)


@kernel
def list_arcs(tree: Tree, least: int, out: Arcs, below: Ids) -> int:
    """Write the tree's arcs with at least `least` flow, and the lower node of each."""
    n, root = tree.n, len(tree.order)
    count = 0
    for node in range(root):
        above = signed(tree.parent[node])
        if above != root and tree.flow[node] >= least:
            out.row[count], out.col[count] = min(node, above), max(node, above) - n
            out.cost[count], below[count] = tree.signed_cost[node] * (1 if node < n else -1), node
            count += 1
    return count


@kernel
def find_partners(tree: Tree, partner: Ids) -> None:
    """Find for each column a row that sends it mass."""
    n, root = tree.n, len(tree.parent) - 1
    for node in range(root):
        if tree.flow[node] > 0:
            above = signed(tree.parent[node])
            partner[max(node, above) - n] = min(node, above)


@kernel
def is_inflated(tree: Tree) -> bool:
    """Tell whether the potentials are larger than paths over the plan's own costs can explain.

    Their slack then hides real improvements. Both the mean and a head count are tested, because
    one outlier's cost dominates any mean.
    """
    ratio = max(16.0 * len(tree.parent), 1e5)
    costs = potentials = 0.0
    arcs = blurred = 0
    for node in range(len(tree.parent) - 1):
        if tree.flow[node] > 0:
            cost = abs(tree.signed_cost[node])
            size = (slack(tree, node) + slack(tree, signed(tree.parent[node]))) / SLACK
            costs += tree.flow[node] * 2.0**-62 * cost
            potentials += tree.flow[node] * 2.0**-62 * size
            arcs += cost > 0
            blurred += cost > 0 and size > ratio * cost
    return potentials > ratio * costs or 8 * blurred > arcs
