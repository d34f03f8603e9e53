"""The optimal cost near a solved problem, as an expression that autograd can differentiate.

While the optimal plan keeps its support, the cost is bilinear in the arcs' costs c and the scaled
weights w. By the envelope theorem its slopes are the plan and the duals:

    cost(c, w)  =  plan · c  +  duals · (w - w₀)  +  (c - c₀) · flow(w - w₀)

`flow` is the linear map of `support.py`, and only second derivatives see that last term.
`staying.py` has the terms that take the place of the last two under a penalty.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .solved import Solved, Weighing
from .staying import penalty_terms
from .support import Support, flow
from .tensors import selected, sums
from .transforms import arrays_of


def envelope(solved: Solved, tensors: Sequence[Any], twice: bool = True) -> Tensor:
    """Give float64 values, one for each problem, that have the derivatives of its loss.

    `tensors` are x, y, a, b and the penalties. Higher terms are dropped unless it is differentiated
    `twice`.
    Under the user's own metric, x is the costs of the arcs.
    """
    (x, y, a, b, penalties), optima, size = tensors, solved.optima, solved.spans.size
    costs, cost = _arc_costs(solved, x, y), torch.from_numpy(np.zeros(size))
    terms = costs * torch.from_numpy(optima.plan.mass)
    if penalties is not None:
        cost = penalty_terms(solved, costs, a, b, penalties, twice)
    elif len(optima.duals):
        sides = [solved.weighing(side, given) for side, given in enumerate(arrays_of(a, b))]
        (row_term, row_change), (col_term, col_change) = map(_in_weights, sides, (a, b))
        cost = row_term + col_term
        if twice:
            moved = _moved_mass(solved, sides, torch.cat([row_change, col_change]))
            terms = terms + (costs - costs.detach()) * moved
    cost = cost + sums(terms, optima.problem.astype(np.int64), size)
    if not solved.settings.root:
        return cost
    values, exponent = torch.from_numpy(solved.values()), solved.settings.degree / solved.settings.p
    # In its units the cost is 1. W_p has a kink at zero, where this gives the subgradient zero.
    return (1 + (cost - cost.detach())) ** exponent * values


def _moved_mass(solved: Solved, sides: list[Weighing], change: Tensor) -> Tensor:
    """Give `flow(w - w₀)`, from that change for all rows and then all columns."""
    order = np.argsort(np.append(sides[0].node, sides[1].node))
    shares = np.append(sides[0].shares, sides[1].shares)[order]
    support = Support(solved.optima, solved.spans, solved.settings, shares)
    return flow(change[torch.from_numpy(order)], support)


def _arc_costs(solved: Solved, x: Tensor, y: Tensor | None) -> Tensor:
    """Give the cost of each arc, in its problem's `cost_units`."""
    ground, spans = solved.settings.ground, solved.spans
    if ground is None or y is None:
        return x if solved.settings.metric else selected(x.reshape(-1), solved.entries())
    (plan, problem, arcs), d = solved.own_arcs(), x.shape[-1]
    sources = selected(x.reshape(-1, d), np.add(spans.x[problem], plan.row))
    targets = selected(y.reshape(-1, d), np.add(spans.y[problem], plan.col))
    units = torch.from_numpy(solved.cost_units()[problem])
    costs = ground.tensor_costs(sources, targets, units)
    # The costs of other ranks' arcs are constants here, so zero will do.
    return costs if arcs is None else sums(costs, arcs, len(solved.optima.problem))


def _in_weights(side: Weighing, given: Tensor | None) -> tuple[Tensor, Tensor]:
    """Give one side's `duals · (w - w₀)` for each problem, and its `w - w₀`."""
    weights = (
        torch.from_numpy(side.shares) if given is None else selected(given.reshape(-1), side.place)
    )
    weights = weights.index_fill(0, torch.from_numpy(side.fixed), 0)
    totals = sums(weights, side.problem, len(side.totals))
    gains = (weights - weights.detach()) * torch.from_numpy(side.centred)
    shares = weights / totals[torch.from_numpy(side.problem)]
    return sums(gains, side.problem, len(totals)) / totals, shares - shares.detach()
