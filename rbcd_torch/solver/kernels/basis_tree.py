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
from .jit import allocating_kernel, kernel, routine, shared, signed, step, unsigned
from .plans import Plan, add_exactly, empty_plan, first_arcs
from .tolerances import EPSILON, PIVOT_SLACK

#: Flows are scaled by this to at most 1, so that their products with costs cannot overflow.
_FLOW_SCALE = 2.0**-62
#: A float64 has so many exponents.
_EXPONENTS = 2048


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


@shared
def empty_tree(n: int, m: int) -> Tree:
    """All arrays of one dtype are rows of one block."""
    root = n + m
    ids = np.empty((4, root + 1), np.uint32)
    reals = np.empty((4, root + 1))
    return Tree(
        n=n,
        parent=ids[0],
        size=ids[1],
        order=ids[2][:root],
        flow=np.empty(root + 1, np.int64),
        signed_cost=reals[0],
        potential=reals[1],
        residue=reals[2],
        noise=reals[3],
        mark=ids[3],
    )


@step
def _plant_root(tree: Tree, size: int) -> None:
    root = len(tree.order)
    tree.parent[root] = root
    tree.size[root] = size
    tree.flow[root] = 0
    tree.signed_cost[root] = tree.potential[root] = tree.residue[root] = tree.noise[root] = 0.0


@step
def slack(tree: Tree, node: int) -> float:
    """An arc is worth a pivot only if its reduced cost is below minus the slack of both ends."""
    return PIVOT_SLACK * abs(tree.potential[node]) + tree.noise[node]


@routine
def link_tree(tree: Tree, plan: Plan, cost: Floats, v: Floats, roots: Ids, links: Ints) -> None:
    """Fill `tree` from a plan's arcs, leaving out any that would close a cycle.

    Each part hangs by its first column in `roots`, or else by its first of all. That column keeps
    its dual from `v`. An arc without flow joins two parts if it can do so from a column down to a
    row. `links` is work space for each node and each end of an arc. The potentials are not derived.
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
    _plant_root(tree, 1)
    pending = tree.mark
    placed = 0
    for turn in range(len(roots) + root - tree.n):
        j = unsigned(roots[turn]) if turn < len(roots) else unsigned(turn - len(roots))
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


@shared
def build_tree(n: int, plan: Plan, cost: Floats, v: Floats, roots: Ids) -> Tree:
    """Make the tree of n rows that `link_tree` describes, and derive its potentials."""
    tree = empty_tree(n, len(v))
    _link_and_derive(tree, plan, cost, v, roots, np.empty(n + len(v) + 2 * len(cost), np.int64))
    return tree


@kernel
def _link_and_derive(
    tree: Tree, plan: Plan, cost: Floats, v: Floats, roots: Ids, links: Ints
) -> None:
    link_tree(tree, plan, cost, v, roots, links)
    derive_potentials(tree)


def tree_without_arcs(n: int, m: int) -> Tree:
    """Hang every node from the root. Only `simplex.absorb` can go on from there."""
    tree = empty_tree(n, m)
    tree.parent.fill(n + m)
    tree.size.fill(1)
    tree.size[n + m] += n + m
    tree.flow.fill(0)
    tree.signed_cost.fill(0)
    return tree


@kernel
def copy_with_costs(old: Tree, below: Ids, cost: Floats, tree: Tree) -> None:
    """Copy a tree, with new costs on the arcs above the nodes `below`, and their potentials."""
    for node in range(len(old.order)):
        tree.parent[node] = old.parent[node]
        tree.size[node] = old.size[node]
        tree.order[node] = old.order[node]
        tree.flow[node] = old.flow[node]
        tree.signed_cost[node] = old.signed_cost[node]
    _plant_root(tree, len(old.parent))
    for arc in range(len(below)):
        tree.signed_cost[below[arc]] = cost[arc] if below[arc] < tree.n else -cost[arc]
    derive_potentials(tree)


@shared
def tree_arcs(tree: Tree, least: int) -> tuple[Plan, Floats, Ids]:
    """List the tree's arcs with at least `least` flow, their costs, and the node below each."""
    plan = empty_plan(len(tree.order))
    cost = np.empty(len(tree.order))
    below = np.empty(len(tree.order), np.uint32)
    count = _list_arcs(tree, least, plan, cost, below)
    return first_arcs(plan, count), cost[:count], below[:count]


@kernel
def _list_arcs(tree: Tree, least: int, out: Plan, cost: Floats, below: Ids) -> int:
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


@allocating_kernel
def columns_of_rows(tree: Tree) -> Ids:
    """Give each row a column that it ships to."""
    col = np.empty(tree.n, np.uint32)
    for node in range(len(tree.order)):
        if tree.flow[node] > 0:
            above = signed(tree.parent[node])
            col[min(node, above)] = max(node, above) - tree.n
    return col


@kernel
def cost_and_gap(tree: Tree, total: int, u: Floats, v: Floats) -> tuple[float, float]:
    """Give the plan's cost per unit of mass, and its excess over the dual value of `u` and `v`."""
    value = residue = gap = 0.0
    for node in range(len(tree.order)):
        if tree.flow[node] > 0:
            above = signed(tree.parent[node])
            cost = tree.signed_cost[node] if node < tree.n else -tree.signed_cost[node]
            share = tree.flow[node] / total
            value, residue = add_exactly(value, residue, share * cost, 0.0)
            gap += share * (cost - v[max(node, above) - tree.n] - u[min(node, above)])
    return value, max(gap, 0.0)


@allocating_kernel
def arcs_from_leaves(parent: Ids, n: int) -> tuple[Ids, Ids]:
    """List the rows and the columns of a tree's arcs, each after all that lie below it.

    To fill them in this order gives the tree's plan, or one close to it if the masses have changed.
    """
    root = len(parent)
    row = np.empty(root, np.uint32)
    col = np.empty(root, np.uint32)
    children = np.empty(root + 1, np.uint32)
    for node in range(root + 1):
        children[node] = 0
    for node in range(root):
        children[parent[node]] += 1
    count = 0
    for leaf in range(root):
        node = leaf
        while node <= leaf and not children[node] and parent[node] != root:
            above = signed(parent[node])
            row[count] = min(node, above)
            col[count] = max(node, above) - n
            count += 1
            children[above] -= 1
            node = above
    return row[:count], col[:count]


@shared
def read_duals(tree: Tree) -> tuple[Floats, Ids, bool]:
    """Give u and then v, each less twice its slack, and for each column a row that sends it mass.

    An arc that violates these duals is worth a pivot. It also tells if the potentials are inflated:
    larger than paths over the plan's own costs can explain, so that their slack hides improvements.
    This is tested in the mean and arc by arc, because one outlier's cost dominates any mean.
    """
    duals = np.empty(len(tree.order))
    partner = np.empty(len(duals) - tree.n, np.uint32)
    return duals, partner, _write_duals(tree, duals, partner)


@kernel
def _write_duals(tree: Tree, duals: Floats, partner: Ids) -> bool:
    n = tree.n
    for j in range(len(partner)):
        partner[j] = 0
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


@step
def _exponent_of(number: float) -> int:
    return signed(np.float64(number).view(np.int64)) >> 52 & (_EXPONENTS - 1)


@allocating_kernel
def smallest_first(v: Floats) -> Ids:
    """Choose roots that hang each part by about its smallest dual. A huge one rounds off the rest.

    This is a counting sort by the exponent.
    """
    ends = np.empty(_EXPONENTS + 1, np.int64)
    for k in range(len(ends)):
        ends[k] = 0
    for dual in v:
        ends[_exponent_of(dual) + 1] += 1
    for k in range(_EXPONENTS):
        ends[k + 1] += ends[k]
    roots = np.empty(len(v), np.uint32)
    for j in range(len(v)):
        roots[ends[_exponent_of(v[j])]] = j
        ends[_exponent_of(v[j])] += 1
    return roots
