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

from .._common.arrays import Floats, Ints, sums_by
from .._common.dynamo import uncompiled
from ..solver.results import Optima
from ..solver.spans import Spans
from .settings import Settings


@dataclass(frozen=True)
class Support:
    """The plans' arcs form a graph whose nodes are the places of the duals."""

    optima: Optima
    spans: Spans
    settings: Settings
    #: The weight of each node, with each side scaled to the total 1 unless there are penalties.
    weights: Floats

    def _arcs(self) -> tuple[Ints, Ints, Floats]:
        """Give both ends and the mass of each arc. A failed problem's have no mass.

        After the plans' arcs come those that carry what stays, to the dummies of each problem.
        """
        spans, problem, (row, col, mass) = self.spans, self.optima.problem, self.optima.plan
        rows, cols = spans.u[problem] + row, spans.v[problem] + col
        mass = np.where(np.isin(problem, self.optima.failed), 0.0, mass)
        shipped = sums_by(np.append(rows, cols), np.tile(mass, 2), spans.nodes)
        dummies = self.settings.marginals.dummies
        keeping = np.flatnonzero((self.weights - shipped > 1e-9 * self.weights) & (dummies > 0))
        sides = np.column_stack([spans.u, spans.v][: max(dummies, 1)]).ravel()
        dummy = spans.nodes + np.searchsorted(sides, keeping, "right") - 1
        kept = (self.weights - shipped)[keeping]
        return np.append(rows, keeping), np.append(cols, dummy), np.append(mass, kept)

    @cached_property
    def _forest(self) -> tuple[Ints, list[Ints], Ints]:
        """Give the arcs of a spanning forest, their ends, and the tree of each node."""
        from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

        (*ends, mass), nodes = self._arcs(), self.spans.nodes + 2 * self.spans.size
        # The arcs of very light points can close cycles. The heavier arcs then decide.
        arcs = np.argsort(-mass)[: np.count_nonzero(mass)]
        ranked = np.arange(1.0, len(arcs) + 1), tuple(end[arcs].astype(np.int32) for end in ends)
        forest = minimum_spanning_tree(scipy.sparse.csr_array(ranked, shape=(nodes, nodes)))
        used = arcs[forest.data.astype(np.int64) - 1]
        if len(used) < len(arcs) and not self.settings.options.pricing:
            raise RuntimeError("second derivatives in the weights need a plan from pricing=True")
        trees = connected_components(forest, directed=False)[1].astype(np.int64)
        return used, [end[used] for end in ends], trees

    @property
    def trees(self) -> Ints:
        return self._forest[2]

    @cached_property
    def _factors(self) -> tuple[Ints, Ints, Any]:
        """Give the nodes and the arcs of a square part of the incidence matrix, and its factors."""
        from scipy.sparse.linalg import splu

        used, ends, trees = self._forest
        # One equation of each tree is redundant: that of its last node, which is a dummy if any is.
        nodes, last = len(trees), np.unique(trees[::-1], return_index=True)[1]
        kept = np.delete(np.arange(nodes), nodes - 1 - last)
        places = np.concatenate(ends), np.tile(np.arange(len(used)), 2)
        incidence = scipy.sparse.csr_array((np.ones(2 * len(used)), places), (nodes, len(used)))
        return kept, used, splu(incidence[kept].tocsc()) if len(used) else None

    def solve(self, given: Floats, for_duals: bool) -> Floats:
        """Map weights to masses, or costs to duals, along the first axis of `given`."""
        count = self.spans.nodes if for_duals else len(self.optima.problem)
        out = np.zeros((count, math.prod(given.shape[1:])))
        # A first derivative passes only zeros, and is spared the factorisation.
        if np.nan_to_num(given).any() and self._factors[2] is not None:
            nodes, arcs, factors = self._factors
            read, written = (arcs, nodes) if for_duals else (nodes, arcs)
            # The dummies and their arcs come last. They are read as zeros, and not written.
            known = np.zeros((len(read), out.shape[1]))
            known[read < len(given)] = given.reshape(len(given), -1)[read[read < len(given)]]
            found = factors.solve(known, "T" if for_duals else "N")
            out[written[written < count]] = found[written < count]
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


def flow(change: Tensor, support: Support) -> Tensor:
    """Give the change of each arc's mass that goes with a change of the nodes' weights."""
    return _Solve.apply(change, support, False)


def duals_of(change: Tensor, support: Support) -> Tensor:
    """Give a change of the duals that goes with a change of the arcs' costs."""
    return _Solve.apply(change, support, True)
