"""The nodes of a coarser problem: groups of two neighbours, or single points."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.arrays import Floats, Ids, Ints
from .jit import allocating_kernel
from .plans import Plan


class Groups(NamedTuple):
    """Each group is one point or two consecutive ones."""

    first: Ids  # Each group's first point.
    last: Ids  # Its last point, which may be the same.
    share: Floats  # The last point's share of the group's mass, or zero in a group of one.


@allocating_kernel
def form_groups(
    mass: NDArray[Any], is_single: NDArray[np.bool_]
) -> tuple[Groups, Ints, NDArray[Any]]:
    """Group the points 2 k and 2 k + 1, unless `is_single[k]`. Any further points stay alone.

    It also gives each group's first point as a signed number, and its mass.
    """
    n = len(mass)
    first = np.empty(n, np.uint32)
    last = np.empty(n, np.uint32)
    share = np.empty(n)
    first_member = np.empty(n, np.int64)
    group_mass = np.empty(n, mass.dtype)
    count = i = 0
    while i < n:
        is_pair = i % 2 == 0 and i // 2 < len(is_single) and not is_single[i // 2]
        first[count] = first_member[count] = i
        last[count] = i + is_pair
        group_mass[count] = mass[i] + mass[i + 1] if is_pair else mass[i]
        share[count] = mass[i + 1] / group_mass[count] if is_pair else 0.0
        count += 1
        i += 1 + is_pair
    groups = Groups(first[:count], last[:count], share[:count])
    return groups, first_member[:count], group_mass[:count]


@allocating_kernel
def group_means(groups: Groups, points: NDArray[Any]) -> Floats:
    """Give each group's centroid."""
    first, last, share = groups
    means = np.empty((len(first), points.shape[1]))
    for k in range(len(first)):
        for axis in range(points.shape[1]):
            means[k, axis] = points[first[k], axis] * (1 - share[k])
            means[k, axis] += points[last[k], axis] * share[k]
    return means


@allocating_kernel
def partners(plan: Plan, first_row: Ints, n: int, m: int) -> tuple[Ids, Ids]:
    """Read hints off a plan that serves all points: a column for each group, a row for each column.

    The groups of the n rows begin at `first_row`.
    """
    col_of_row = np.empty(n, np.uint32)
    row_of_col = np.empty(m, np.uint32)
    for arc in range(len(plan.row)):
        col_of_row[plan.row[arc]] = plan.col[arc]
        row_of_col[plan.col[arc]] = plan.row[arc]
    for k in range(len(first_row)):
        col_of_row[k] = col_of_row[first_row[k]]
    return col_of_row[: len(first_row)], row_of_col
