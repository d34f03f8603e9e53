"""How the plans move with the weights, for second derivatives.

While a plan's support stays the same, its masses are linear in the weights and its duals are linear
in the costs. The two maps are each other's transpose: both invert the support's incidence matrix.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._common.arrays import Floats, Ints, sums_by
from ..._common.dynamo import uncompiled
from ...solver.batch_result import BatchResult
from ..settings import Settings

#: A point keeps some mass if it ships less than its weight by this share.
_LEAST_STAYING = 1e-9


@dataclass(frozen=True)
class Support:
    """The plans' arcs form a graph whose nodes are the places of the duals.

    After those come two nodes for each problem: its dummies, which take the mass that stays.
    """

    result: BatchResult
    settings: Settings
    #: The weight of each node, with each side scaled to the total 1 unless there are penalties.
    weights: Floats

    def _arcs(self) -> tuple[Ints, Ints, Floats]:
        """Give both ends and the mass of each arc. A failed problem's have no mass.

        After the plans' arcs come those that carry what stays to the dummies.
        """
        result = self.result
        spans = result.spans
        rows, cols = result.arc_nodes()
        mass = np.where(np.isin(result.arc_problem, result.failed), 0.0, result.plan.mass)
        dummies = self.settings.marginals.dummies
        if not dummies:
            return rows, cols, mass
        staying = self.weights - sums_by(np.append(rows, cols), np.tile(mass, 2), spans.nodes)
        keepers = np.flatnonzero(staying > _LEAST_STAYING * self.weights)
        # Each dummy takes from a run of nodes: a whole problem, or one side of it.
        first_of_run = np.column_stack([spans.u, spans.v][:dummies]).ravel()
        dummy = spans.nodes + np.searchsorted(first_of_run, keepers, "right") - 1
        return np.append(rows, keepers), np.append(cols, dummy), np.append(mass, staying[keepers])

    @cached_property
    def _forest(self) -> tuple[Ints, list[Ints], Ints]:
        """Give the arcs of a spanning forest, their ends, and the tree of each node."""
        from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

        rows, cols, mass = self._arcs()
        nodes = self.result.spans.nodes + 2 * self.result.spans.size
        # The arcs of very light points can close cycles. The heavier arcs then decide.
        heaviest_first = np.argsort(-mass)[: np.count_nonzero(mass)]
        ranks = np.arange(1.0, len(heaviest_first) + 1)
        ends = rows[heaviest_first].astype(np.int32), cols[heaviest_first].astype(np.int32)
        forest = minimum_spanning_tree(scipy.sparse.csr_array((ranks, ends), shape=(nodes, nodes)))
        arcs = heaviest_first[forest.data.astype(np.int64) - 1]
        if len(arcs) < len(heaviest_first) and not self.settings.options.pricing:
            raise RuntimeError("second derivatives in the weights need a plan from pricing=True")
        _, trees = connected_components(forest, directed=False)
        return arcs, [rows[arcs], cols[arcs]], trees.astype(np.int64)

    @property
    def trees(self) -> Ints:
        """The tree of the spanning forest that each node lies in."""
        return self._forest[2]

    @cached_property
    def _factors(self) -> tuple[Ints, Ints, Any]:
        """Give the nodes and the arcs of a square part of the incidence matrix, and its factors."""
        from scipy.sparse.linalg import splu

        arcs, ends, trees = self._forest
        # One equation of each tree is redundant: that of its last node, which is a dummy if any is.
        _, from_end = np.unique(trees[::-1], return_index=True)
        nodes = np.delete(np.arange(len(trees)), len(trees) - 1 - from_end)
        if len(arcs) == 0:
            return nodes, arcs, None
        places = np.concatenate(ends), np.tile(np.arange(len(arcs)), 2)
        ones = np.ones(2 * len(arcs))
        incidence = scipy.sparse.csr_array((ones, places), (len(trees), len(arcs)))
        return nodes, arcs, splu(incidence[nodes].tocsc())

    def solve(self, given: Floats, for_duals: bool) -> Floats:
        """Map weights to masses, or costs to duals, along the first axis of `given`."""
        count = self.result.spans.nodes if for_duals else len(self.result.arc_problem)
        out = np.zeros((count, math.prod(given.shape[1:])))
        # A first derivative passes only zeros, and is spared the factorisation.
        if np.nan_to_num(given).any() and self._factors[2] is not None:
            nodes, arcs, factors = self._factors
            read, written = (arcs, nodes) if for_duals else (nodes, arcs)
            # The dummies and their arcs come last. They are read as zeros, and not written.
            is_read = read < len(given)
            is_written = written < count
            right_side = np.zeros((len(read), out.shape[1]))
            right_side[is_read] = given.reshape(len(given), -1)[read[is_read]]
            solution = factors.solve(right_side, "T" if for_duals else "N")
            out[written[is_written]] = solution[is_written]
        return out.reshape(count, *given.shape[1:])


class _Solve(torch.autograd.Function):
    """`apply(given, support, for_duals)` is `Support.solve`, which is its own derivative."""

    @staticmethod
    def forward(given: Tensor, support: Support, for_duals: bool) -> Tensor:
        return torch.from_numpy(support.solve(given.numpy(force=True), for_duals))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.support, ctx.for_duals = inputs

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return _Solve.apply(grads[0], ctx.support, not ctx.for_duals), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Solve.apply(tangents[0], ctx.support, ctx.for_duals)

    @staticmethod
    def vmap(info: Any, in_dims: Any, given: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _Solve.apply(given.movedim(in_dims[0], -1), *rest), given.ndim - 1


def change_of_flow(delta_w: Tensor, support: Support) -> Tensor:
    """Give the change of each arc's mass that goes with a change of the nodes' weights."""
    return _Solve.apply(delta_w, support, False)


def change_of_duals(delta_c: Tensor, support: Support) -> Tensor:
    """Give a change of the duals that goes with a change of the arcs' costs."""
    return _Solve.apply(delta_c, support, True)
