"""The optimal cost near a solved problem, as an expression that autograd can differentiate.

While the optimal plan keeps its support, the cost is bilinear in the arcs' costs c and the scaled
weights w. By the envelope theorem its slopes are the plan and the duals:

    cost(c, w)  =  plan · c  +  duals · (w - w₀)  +  (c - c₀) · flow(w - w₀)

`flow` is the linear map of `support.py`, and only second derivatives see that last term.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats, Ints
from ..solver.problem.base import in_user_units
from ..solver.results import Optima
from ..solver.spans import Spans
from .settings import Settings
from .support import Support, flow
from .transforms import arrays_of


class Solved(NamedTuple):
    """This is all that the backward pass knows of a batch, beside its tensors."""

    optima: Optima
    spans: Spans
    settings: Settings

    def distances(self) -> Floats:
        return self.optima.distances(self.settings.p)

    def values(self) -> Floats:
        """Give each problem's loss."""
        return self.distances() if self.settings.root else self.optima.values(self.settings.p)

    def ends(self) -> tuple[Ints, Ints]:
        """Give the places of each arc's two points, among all of x and all of y."""
        spans, problem, (row, col, _) = self.spans, self.optima.problem, self.optima.plan
        if spans.size == 1:
            return spans.x + row, spans.y + col
        return spans.x.take(problem) + row, spans.y.take(problem) + col


def envelope(
    solved: Solved,
    tensors: Sequence[Any],
    in_costs: bool = True,
    mixed: bool = True,
) -> Tensor:
    """Give float64 values, one for each problem, that have the derivatives of its loss.

    `tensors` are x, y, a and b.
    To save work, `in_costs=False` holds the costs fixed, and `mixed=False` drops the last term.
    """
    (x, y, a, b), optima, root = tensors, solved.optima, solved.settings.root
    # A root is taken in units of itself, in which no power of a distance leaves float64's range.
    distances = solved.distances() if root else np.ones(solved.spans.size)
    unit, problem = np.where(distances == 0, 1.0, distances), optima.problem.astype(np.int64)
    cost = torch.ones(len(unit), dtype=torch.float64, device="cpu")
    if in_costs:
        costs = _arc_costs(solved, x, y, unit[problem])
        cost = _sums(costs * torch.from_numpy(optima.plan.mass), problem, len(unit))
    if len(optima.duals):
        rates = in_user_units(
            optima.duals, _per_node(solved, optima.lengths / unit), solved.settings.p
        )
        rates = np.clip(rates, -1e300, 1e300)  # A far-off point without weight must cancel.
        shares = [_Shares.of(solved.spans, side, given) for side, given in enumerate((a, b))]
        cost = cost + sum(side.change_of_cost(rates, optima.undefined) for side in shares)
        if mixed:
            moved = _moved_mass(solved, shares) * (costs - costs.detach())
            cost = cost + _sums(moved, problem, len(unit))
    if not root:
        return cost
    at_zero = torch.from_numpy(distances == 0)  # W_p has a kink there, and zero is a subgradient.
    return cost.masked_fill(at_zero, 1) ** (1 / solved.settings.p) * torch.from_numpy(distances)


def _sums(values: Tensor, problem: Ints, count: int) -> Tensor:
    return values.new_zeros(count).index_add(0, torch.from_numpy(problem), values)


def _per_node(solved: Solved, values: Floats) -> Floats:
    return np.repeat(values, solved.spans.n + solved.spans.m)


def _widened(tensor: Tensor, places: Ints) -> Tensor:
    """Give `tensor[places]` in float64, so that the gradients of repeated places add up in that."""
    if tensor.dtype == torch.float64:
        return tensor.index_select(0, torch.from_numpy(places))
    distinct, repeated = map(torch.from_numpy, np.unique(places, return_inverse=True))
    return tensor.index_select(0, distinct).double().index_select(0, repeated)


def _arc_costs(solved: Solved, x: Tensor, y: Tensor | None, unit: Floats) -> Tensor:
    """Give the cost of each arc, with its move measured in its `unit`."""
    ground, spans, optima = solved.settings.ground, solved.spans, solved.optima
    if ground is None or y is None:
        first, width = spans.x[optima.problem], spans.m[optima.problem]
        entries: Any = first + optima.plan.row * width + optima.plan.col
        return _widened(x.reshape(-1), entries)
    sources, targets = (
        _widened(points.reshape(-1, x.shape[-1]), ends)
        for points, ends in zip((x, y), solved.ends(), strict=True)
    )
    moves = ground.tensor_moves(sources, targets)
    return ground.tensor_costs(moves / torch.from_numpy(unit)[:, None])


class _Shares(NamedTuple):
    """This holds the weights of all rows or all columns, with an entry for each of their duals."""

    weights: Tensor
    #: Each problem's total weight.
    totals: Tensor
    #: The weights scaled to the total 1, as they were solved.
    fixed: Floats
    problem: Ints
    node: Ints

    @classmethod
    def of(cls, spans: Spans, side: int, given: Tensor | None) -> "_Shares":
        problem, place, node = spans.points(side)
        if given is None:
            weights = torch.ones(len(place), dtype=torch.float64, device="cpu")
        else:
            weights = _widened(given.reshape(-1), place)
        totals = _sums(weights, problem, spans.size)
        numbers: Any = arrays_of(weights, totals)
        with np.errstate(invalid="ignore"):  # A failed problem's weights may be infinite.
            return cls(weights, totals, numbers[0] / numbers[1][problem], problem, node)

    def change_of_cost(self, duals: Floats, undefined: Ints) -> Tensor:
        """Give `duals · (w - w₀)`. To centre the duals is the derivative of scaling the weights."""
        own = duals[self.node]
        centred = own - np.bincount(self.problem, own * self.fixed)[self.problem]
        if len(undefined):
            centred[np.isin(self.node, undefined)] = 0
        change = (self.weights - self.weights.detach()) * torch.from_numpy(centred)
        return _sums(change, self.problem, len(self.totals)) / self.totals

    def change(self) -> Tensor:
        """Give `w - w₀`."""
        shares = self.weights / self.totals[torch.from_numpy(self.problem)]
        return shares - shares.detach()


def _moved_mass(solved: Solved, shares: list[_Shares]) -> Tensor:
    """Give `flow(w - w₀)`."""
    order = np.argsort(np.concatenate([side.node for side in shares]))
    weights = np.concatenate([side.fixed for side in shares])[order]
    change = torch.cat([side.change() for side in shares])[torch.from_numpy(order)]
    return flow(change, Support(solved.optima, solved.spans, solved.settings, weights))
