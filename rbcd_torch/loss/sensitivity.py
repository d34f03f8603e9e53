"""How the plan and the duals move with the inputs, for second derivatives in the weights.

While the plan's support stays the same, its masses are linear in the weights and its duals are
linear in the costs. The two maps are each other's transpose: both invert the support's
incidence matrix.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._common.arrays import Floats
from .._common.eager import uncompiled
from .job import Job


class _Support:
    """The plans' arcs. With `mass`, arcs to two more nodes of each problem carry what stays."""

    def __init__(self, job: Job) -> None:
        batch = job.batch
        spans, (problem, row, col), mass = batch.spans, batch.plans.ends.T, batch.plans.mass
        self.ends = spans.u[problem] + row, spans.v[problem] + col
        self.real = len(mass), spans.nodes
        self.nodes, self._mass, self._priced = spans.nodes, mass, batch.recipe.options.pricing
        if batch.recipe.mass < 1:
            self._add_reservoirs(job)

    def _add_reservoirs(self, job: Job) -> None:
        spans, (starts, ends) = job.batch.spans, self.ends
        owners, places = zip(spans.points(0), spans.points(1), strict=True)
        weights = [
            np.ones(len(at)) if w is None else w[at]
            for w, at in zip(job.weights, places, strict=True)
        ]
        shares = np.concatenate(
            [w / np.bincount(k, w)[k] for w, k in zip(weights, owners, strict=True)]
        )
        stays = shares - np.bincount(np.append(starts, ends), np.tile(self._mass, 2), self.nodes)
        reservoir = self.nodes + np.append(owners[0], spans.size + owners[1])
        slack = np.flatnonzero(stays > 1e-9 * shares)
        self.ends = np.append(starts, slack), np.append(ends, reservoir[slack])
        self.nodes, self._mass = self.nodes + 2 * spans.size, np.append(self._mass, stays[slack])

    def _graph(self, values: Any) -> Any:
        ends = tuple(end.astype(np.int32) for end in self.ends)
        return scipy.sparse.csr_array((values, ends), shape=(self.nodes, self.nodes))

    @cached_property
    def _factors(self) -> tuple[Any, Any, Any]:
        """The nodes and the arcs of a square part of the incidence matrix, and its factors."""
        from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
        from scipy.sparse.linalg import splu

        # The arcs of very light points can close cycles. The heavier arcs then decide.
        heavy_first = np.argsort(-self._mass)
        forest = minimum_spanning_tree(self._graph(np.argsort(heavy_first) + 1.0))
        used = heavy_first[forest.data.astype(np.int64) - 1]
        if len(used) < len(self._mass) and not self._priced:
            raise RuntimeError("second derivatives in the weights need a plan from pricing=True")
        _, roots = np.unique(connected_components(forest, directed=False)[1], return_index=True)
        kept = np.delete(np.arange(self.nodes), roots)  # One equation of each tree is redundant.
        places = np.concatenate([end[used] for end in self.ends]), np.tile(np.arange(len(used)), 2)
        shape = self.nodes, len(used)
        incidence = scipy.sparse.csr_array((np.ones(2 * len(used)), places), shape=shape)
        return kept, used, splu(incidence[kept].tocsc())

    def solve(self, given: Floats, for_duals: bool) -> Floats:
        out = np.zeros(self.nodes if for_duals else len(self._mass))
        if given.any():  # A first derivative passes only zeros, and is spared the factorisation.
            kept, used, factors = self._factors
            given = np.append(given, np.zeros(self.nodes))
            if for_duals:
                out[kept] = factors.solve(given[used], "T")
            else:
                out[used] = factors.solve(given[kept])
        return out[: self.real[for_duals]]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(given: Tensor, support: _Support, for_duals: bool) -> Tensor:
        return torch.from_numpy(support.solve(given.numpy(force=True), for_duals))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.support, ctx.for_duals = inputs

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return _Solve.apply(grads[0], ctx.support, not ctx.for_duals), None, None


def follow_inputs(
    job: Job, mass: Tensor, duals: Tensor, shares: Tensor, costs: Tensor
) -> tuple[Tensor, Tensor]:
    """`mass` and `duals`, unchanged in value, but differentiable in `shares` and `costs`."""
    if np.isnan(job.batch.values).any():
        return mass, duals
    support = _Support(job)
    mass = mass + _Solve.apply(shares - shares.detach(), support, False)
    return mass, duals + _Solve.apply(costs - costs.detach(), support, True)
