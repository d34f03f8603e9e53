"""Sharing the arcs of merged points among their members, where masses are real numbers."""

from ..._common.arrays import Floats, Ids, Ints
from .jit import kernel, signed
from .plans import Plan


@kernel
def share_arcs(node: Ids, mass: Floats, bounds: Ints, quota: Floats, out: Plan) -> int:
    """Split each arc among the members of its `node`, and count the parts.

    Node k has the members from `bounds[k]` to `bounds[k + 1]`, and each takes its `quota`, which
    this uses up. Within a node, arcs and members must ascend by mass: the rounding then falls on
    the heaviest, and a light one keeps all its digits. `out` gets each part's member as its row,
    and its arc as its column.
    """
    count = 0
    member = 0
    for arc in range(len(node)):
        member = max(member, signed(bounds[node[arc]]))
        last = bounds[node[arc] + 1] - 1
        left = mass[arc]
        while left > 0:
            part = left if member == last else min(left, quota[member])
            out.row[count] = member
            out.col[count] = arc
            out.mass[count] = part
            count += 1
            left -= part
            quota[member] -= part
            if quota[member] <= 0 and member < last:
                member += 1
    return count
