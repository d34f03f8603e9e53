"""The optimal cost near a solved problem in which mass may stay at a penalty.

The weights w are not scaled here. To first order, the cost moves with the plan in the arcs' costs,
and with `Penalised.slopes` in the weights and the penalties. Each kind adds its own higher terms,
which are exact while the plan keeps its support.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats, Ints, sums_by
from ..solver.marginals.penalised import Penalised
from ..solver.marginals.unbalanced import Unbalanced
from .solved import Solved
from .support import Support, duals_of, flow
from .tensors import selected, sums
from .transforms import arrays_of


class Slopes(NamedTuple):
    """Each field has an entry for each point of each problem, in the order of the duals."""

    problem: Ints
    weights: Floats
    shipped: Floats
    #: The derivatives of the problem's cost, in the user's units.
    in_weights: Floats
    in_penalties: Floats


def _ends(solved: Solved) -> tuple[Ints, Ints]:
    spans, problem, plan = solved.spans, solved.optima.problem, solved.optima.plan
    return spans.u[problem] + plan.row, spans.v[problem] + plan.col


def slopes_of(solved: Solved, a: Floats | None, b: Floats | None) -> Slopes:
    spans, optima, marginals = solved.spans, solved.optima, solved.settings.marginals
    assert isinstance(marginals, Penalised)
    weights, problems = np.empty(spans.nodes), np.repeat(np.arange(spans.size), spans.n + spans.m)
    for side, (given, counts) in enumerate(((a, spans.n), (b, spans.m))):
        problem, place, node = spans.points(side)
        weights[node] = 1 / counts[problem] if given is None else given.take(place)
    shipped = sums_by(np.concatenate(_ends(solved)), np.tile(optima.plan.mass, 2), spans.nodes)
    with np.errstate(invalid="ignore"):  # A failed problem's weights may be infinite.
        in_weights, in_penalties = marginals.slopes(weights, shipped, optima.duals)
    in_weights = np.clip(in_weights, -1e300, 1e300)
    in_weights[optima.undefined] = in_penalties[optima.undefined] = 0
    in_penalties[marginals.penalties == np.inf] = 0
    return Slopes(problems, weights, shipped, in_weights, in_penalties)


def penalty_terms(
    solved: Solved,
    costs: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    penalties: Tensor,
    twice: bool,
) -> Tensor:
    """Give each problem's change beyond `plan · costs`. Both it and `costs` are in `cost_units`."""
    spans, slopes = solved.spans, slopes_of(solved, *arrays_of(a, b))
    more = torch.from_numpy(np.zeros(spans.nodes))
    for side, given in enumerate((a, b)):
        if given is not None:
            _, place, node = spans.points(side)
            own = selected(given.reshape(-1), place)
            more = more.index_add(0, torch.from_numpy(node), own - own.detach())
    more = more.index_fill(0, torch.from_numpy(solved.optima.undefined), 0)
    finite = penalties.masked_fill(~penalties.isfinite(), 0)
    dearer, units = finite - finite.detach(), solved.cost_units() ** solved.settings.p
    terms = more * torch.from_numpy(slopes.in_weights) + dearer * torch.from_numpy(
        slopes.in_penalties
    )
    if twice:
        support = Support(solved.optima, spans, solved.settings, slopes.weights)
        change = (costs - costs.detach()) * torch.from_numpy(units[solved.optima.problem])
        higher = _under_kl if isinstance(solved.settings.marginals, Unbalanced) else _at_prices
        terms = terms + higher(solved, support, slopes, change, more, dearer)
    return sums(terms, slopes.problem, spans.size) / torch.from_numpy(units)


def _at_prices(
    solved: Solved, support: Support, slopes: Slopes, change: Tensor, more: Tensor, dearer: Tensor
) -> Tensor:
    """The cost is `prices · w + plan · (c - both ends' prices)`, and the plan is linear in w."""
    rows, cols = _ends(solved)
    net = change - dearer[torch.from_numpy(rows)] - dearer[torch.from_numpy(cols)]
    return dearer * more + sums(net * flow(more, support), rows, len(more))


def _under_kl(
    solved: Solved, support: Support, slopes: Slopes, change: Tensor, more: Tensor, dearer: Tensor
) -> Tensor:
    """The cost is the sum of ρ w (1 - exp(-u / ρ)), and each tree's duals balance its masses."""
    marginals, spans, duals = solved.settings.marginals, solved.spans, solved.optima.duals
    assert isinstance(marginals, Unbalanced)
    soft, log_ratio = marginals.penalties < np.inf, marginals.log_ratios(duals)
    is_row = np.arange(spans.nodes) < spans.v[slopes.problem]
    tree, count, ratio = support.trees[: spans.nodes], support.trees.max() + 1, np.exp(log_ratio)
    gained, is_soft = more * torch.from_numpy(ratio), torch.from_numpy(soft)
    rho = dearer + torch.from_numpy(np.where(soft, marginals.penalties, 1))
    rate, mass = is_soft / rho, gained + torch.from_numpy(slopes.shipped)
    # Each dual moves by `moved`, and each mass falls by the factor exp(-rate * moved).
    moved = duals_of(change, support) + dearer * torch.from_numpy(log_ratio)
    totals = sums_by(tree, slopes.shipped, count) / 2
    scales = torch.from_numpy(np.where(totals > 1e-100, 1 / np.maximum(totals, 1e-100), 0))
    falls, logs, rates = mass * torch.exp(-rate * moved), [], scales * 0
    for side in (is_row, ~is_row):
        own = torch.from_numpy(side)
        logs.append((sums(falls * own, tree, count) * scales + (scales == 0)).log())
        members = torch.from_numpy(np.maximum(np.bincount(tree[side], minlength=count), 1))
        rates = rates + sums(rate * own, tree, count) / members
    shift = (logs[0] - logs[1]) / torch.where(rates > 0, rates, torch.inf)
    shift = (shift - shift.detach())[torch.from_numpy(tree)] * torch.from_numpy(2.0 * is_row - 1)
    moved = moved + shift
    bend = mass * rho * (torch.expm1(-rate * moved) + rate * moved)
    return gained * moved - bend - dearer * more * torch.from_numpy(np.expm1(log_ratio))
