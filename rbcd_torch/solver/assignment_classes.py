"""Pairs within classes: only points with equal labels may pair.

The costs of all small classes are listed in one call, and solved as one batch of matrices.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._common.budget import Budget
from . import route
from .assignment import pair_by_function, pair_matrices, pair_points
from .ground.base import GroundCost
from .kernels.plans import Plan
from .problem.from_function import Distances
from .problem.from_points import PointProblem
from .spans import firsts

#: The labels of the rows, and those of the columns.
Labels = tuple[Ints, Ints]


class _Members(NamedTuple):
    """Class k has the points `order[first[k] : first[k] + size[k]]` of one side."""

    order: Ints
    first: Ints
    size: Ints

    def of(self, k: int) -> Ints:
        return self.order[self.first[k] : self.first[k] + self.size[k]]


def _list_members(labels: Ints, classes: Ints) -> _Members:
    order = np.argsort(labels, kind="stable").astype(np.int64, copy=False)
    ordered = labels[order]
    first = np.searchsorted(ordered, classes)
    return _Members(order, first, np.searchsorted(ordered, classes, "right") - first)


def _pair_classes(
    labels: Labels,
    most_listed: int,
    listed_costs: Callable[[Ints, Ints], Floats],
    pair_class: Callable[[Ints, Ints, int], Ints],
    threads: int,
) -> Ints:
    """Give the pairs of all classes, with the rows ascending.

    `listed_costs` gives the costs of single pairs, for classes of up to `most_listed` pairs.
    `pair_class` gets the rows and columns of a larger class, and its threads, and gives its pairs.
    """
    classes = np.intersect1d(*labels)
    rows, cols = (_list_members(side, classes) for side in labels)
    entries = rows.size * cols.size
    small = np.flatnonzero(entries <= most_listed)
    budget = Budget(threads)

    def pair_large(k: int, own_budget: Budget) -> Ints:
        i, j = pair_class(rows.of(k), cols.of(k), own_budget.threads)
        return np.array([rows.of(k)[i], cols.of(k)[j]])

    def points_at(group: Ints, i: Ints, j: Ints) -> Ints:
        return np.array([rows.order[rows.first[group] + i], cols.order[cols.first[group] + j]])

    found = budget.map(pair_large, np.flatnonzero(entries > most_listed).tolist())
    if len(small):
        group = np.repeat(small, entries[small])
        entry = np.arange(len(group)) - np.repeat(firsts(entries[small]), entries[small])
        listed = points_at(group, *np.divmod(entry, cols.size[group]))
        parts = np.array_split(listed, 2 * threads if threads > 1 else 1, axis=1)
        costs = np.concatenate(budget.map(lambda part, _: listed_costs(*part), parts))
        sizes = np.column_stack([rows.size[small], cols.size[small]])
        i, j = pair_matrices(costs, sizes, False, threads)
        found.append(points_at(np.repeat(small, sizes.min(1)), i, j))
    pairs = np.hstack([np.empty((2, 0), np.int64), *found])
    return pairs[:, np.argsort(pairs[0])]


def pair_points_by_class(x: Any, y: Any, ground: GroundCost, labels: Labels, threads: int) -> Ints:
    """Do what `pair_points` does, within each class."""
    if min(len(x), len(y)) == 0:
        return np.empty((2, 0), np.int64)
    problem = PointProblem(x, y, None, None, ground)  # It checks the points, and may rescale them.

    def listed_costs(row: Ints, col: Ints) -> Floats:
        ends = row.astype(np.uint32), col.astype(np.uint32)
        costs = problem.pairs(*ends)
        problem.check_value(Plan(*ends, costs), float(costs.sum()))
        return costs

    def pair_class(rows: Ints, cols: Ints, threads: int) -> Ints:
        return pair_points(problem.x[rows], problem.y[cols], problem.ground, threads)

    return _pair_classes(labels, route.listed_pairs(x.shape[1]), listed_costs, pair_class, threads)


def pair_by_function_and_class(distances: Distances, labels: Labels) -> Ints:
    """Do what `pair_by_function` does, within each class."""

    def listed_costs(row: Ints, col: Ints) -> Floats:
        return distances.costs(distances.pairs(row, col))

    def between(rows: Ints, cols: Ints, i: Ints, j: Ints) -> Floats:
        return distances.between(rows[i], cols[j])

    def pair_class(rows: Ints, cols: Ints, _: int) -> Ints:
        within = distances._replace(between=partial(between, rows, cols))
        return pair_by_function(within, len(rows), len(cols))

    return _pair_classes(labels, route.LISTED_FUNCTION_PAIRS, listed_costs, pair_class, 1)
