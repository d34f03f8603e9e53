"""The optimal cost near a solved problem, as an expression that autograd can differentiate.

While the optimal plan keeps its support, the cost is bilinear in the arcs' costs c and the scaled
weights w. By the envelope theorem its slopes are the plan and the duals:

    cost(c, w)  =  plan · c  +  duals · (w - w₀)  +  (c - c₀) · flow(w - w₀)

`flow` is the linear map of `support.py`, and only second derivatives see that last term.
"""

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Ints
from .solved import Solved, Weighing
from .support import Support, flow
from .transforms import arrays_of


def envelope(
    solved: Solved, x: Tensor, y: Tensor | None, a: Tensor | None, b: Tensor | None
) -> Tensor:
    """Give float64 values, one for each problem, that have the derivatives of its loss."""
    optima, size, costs = solved.optima, solved.spans.size, _arc_costs(solved, x, y)
    terms, cost = costs * torch.from_numpy(optima.plan.mass), torch.from_numpy(np.zeros(size))
    if len(optima.duals):
        sides = [solved.weighing(side, given) for side, given in enumerate(arrays_of(a, b))]
        (row_term, row_change), (col_term, col_change) = map(_in_weights, sides, (a, b))
        order = np.argsort(np.append(sides[0].node, sides[1].node))
        shares = np.append(sides[0].shares, sides[1].shares)[order]
        change = torch.cat([row_change, col_change])[torch.from_numpy(order)]
        moved = flow(change, Support(optima, solved.spans, solved.settings, shares))
        terms, cost = terms + (costs - costs.detach()) * moved, row_term + col_term
    cost = cost + _sums(terms, optima.problem.astype(np.int64), size)
    if not solved.settings.root:
        return cost
    distances = torch.from_numpy(solved.distances())
    # W_p has a kink at zero, where zero is a subgradient.
    return cost.masked_fill(distances == 0, 1) ** (1 / solved.settings.p) * distances


def _sums(values: Tensor, problem: Ints, count: int) -> Tensor:
    return values.new_zeros(count).index_add(0, torch.from_numpy(problem), values)


def _widened(tensor: Tensor, places: Ints) -> Tensor:
    """Give `tensor[places]` in float64, so that the gradients of repeated places add up in that."""
    if tensor.dtype == torch.float64:
        return tensor.index_select(0, torch.from_numpy(places))
    distinct, repeated = map(torch.from_numpy, np.unique(places, return_inverse=True))
    return tensor.index_select(0, distinct).double().index_select(0, repeated)


def _arc_costs(solved: Solved, x: Tensor, y: Tensor | None) -> Tensor:
    """Give the cost of each arc, in its problem's `cost_units`."""
    ground, spans, problem = solved.settings.ground, solved.spans, solved.optima.problem
    if ground is None or y is None:
        return _widened(x.reshape(-1), solved.entries())
    (row, col, _), d = solved.optima.plan, x.shape[-1]
    sources = _widened(x.reshape(-1, d), np.add(spans.x[problem], row))
    targets = _widened(y.reshape(-1, d), np.add(spans.y[problem], col))
    units = torch.from_numpy(solved.cost_units()[problem])
    return ground.tensor_costs(ground.tensor_moves(sources, targets) / units[:, None])


def _in_weights(side: Weighing, given: Tensor | None) -> tuple[Tensor, Tensor]:
    """Give one side's `duals · (w - w₀)` for each problem, and its `w - w₀`."""
    weights = (
        torch.from_numpy(side.shares) if given is None else _widened(given.reshape(-1), side.place)
    )
    totals = _sums(weights, side.problem, len(side.totals))
    gains = (weights - weights.detach()) * torch.from_numpy(side.centred)
    shares = weights / totals[torch.from_numpy(side.problem)]
    return _sums(gains, side.problem, len(totals)) / totals, shares - shares.detach()
