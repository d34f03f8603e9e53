"""The optimal cost near a solved problem, as an expression that autograd can differentiate.

While the optimal plan keeps its support, the cost is bilinear in the arcs' costs c and the scaled
weights w. By the envelope theorem its slopes are the plan and the duals:

    cost(c, w)  =  plan · c  +  duals · Δw  +  Δc · flow(Δw)

Δc and Δw are the changes from the solved problem. `flow` is the linear map of `support.py`, and
only second derivatives see that last term. `staying.py` has the terms that take the place of the
last two under a penalty.
"""

import numpy as np
import torch
from torch import Tensor

from ...solver.batch_result import BatchResult
from ..reading.inputs import Inputs
from ..settings import Settings
from ..transforms import arrays_of
from .indexing import change_of, cost_entries, select_rows, sum_by_group
from .staying import penalty_terms
from .support import Support, change_of_flow
from .weighing import Weighing, weigh_side


def envelope(
    result: BatchResult,
    inputs: Inputs,
    settings: Settings,
    penalties: Tensor | None,
    has_higher_terms: bool = True,
) -> Tensor:
    """Give float64 values, one for each problem, that have the derivatives of its loss.

    Without the higher terms, only the first derivatives are right. Under a metric function,
    `inputs.x` must be the costs of the arcs, and `inputs.y` None.
    """
    count = result.spans.size
    costs = _arc_costs(result, inputs, settings)
    arc_terms = costs * torch.from_numpy(result.plan.mass)
    cost = torch.from_numpy(np.zeros(count))
    if penalties is not None:
        cost = penalty_terms(result, inputs, settings, costs, penalties, has_higher_terms)
    elif len(result.duals):
        a, b = arrays_of(inputs.a, inputs.b)
        rows = weigh_side(result, settings, 0, a)
        cols = weigh_side(result, settings, 1, b)
        row_term, delta_a = _weight_term(rows, inputs.a)
        col_term, delta_b = _weight_term(cols, inputs.b)
        cost = row_term + col_term
        if has_higher_terms:
            by_node = np.argsort(np.append(rows.node, cols.node))
            support = Support(result, settings, np.append(rows.shares, cols.shares)[by_node])
            delta_w = torch.cat([delta_a, delta_b])[torch.from_numpy(by_node)]
            arc_terms = arc_terms + change_of(costs) * change_of_flow(delta_w, support)
    cost = cost + sum_by_group(arc_terms, result.arc_problem.astype(np.int64), count)
    if not settings.root:
        return cost
    # In its units the cost is 1. W_p has a kink at zero, where this gives the subgradient zero.
    losses = torch.from_numpy(settings.losses(result))
    return (1 + change_of(cost)) ** (settings.degree / settings.p) * losses


def _arc_costs(result: BatchResult, inputs: Inputs, settings: Settings) -> Tensor:
    """Give the cost of each arc, in its problem's `cost_units`."""
    x = inputs.x
    y = inputs.y
    if settings.metric is None:
        return select_rows(x.reshape(-1), cost_entries(result, inputs.pattern))
    if settings.ground is None or y is None:
        return x
    plan = result.plan
    problem = result.arc_problem
    d = x.shape[-1]
    sources = select_rows(x.reshape(-1, d), np.add(result.spans.x[problem], plan.row))
    targets = select_rows(y.reshape(-1, d), np.add(result.spans.y[problem], plan.col))
    units = torch.from_numpy(settings.cost_units(result)[problem])
    return settings.ground.tensor_costs(sources, targets, units)


def _weight_term(side: Weighing, given: Tensor | None) -> tuple[Tensor, Tensor]:
    """Give one side's `duals · Δw` for each problem, and its Δw."""
    count = len(side.totals)
    if given is None:
        weights = torch.from_numpy(side.shares)
    else:
        weights = select_rows(given.reshape(-1), side.place)
    weights = weights.index_fill(0, torch.from_numpy(side.undefined), 0)
    totals = sum_by_group(weights, side.problem, count)
    terms = change_of(weights) * torch.from_numpy(side.centred_duals)
    shares = weights / totals[torch.from_numpy(side.problem)]
    return sum_by_group(terms, side.problem, count) / totals, change_of(shares)
